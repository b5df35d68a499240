package setup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
)

const (
	testLibrary = "/usr/lib/pcsc/drivers/ifd-goifd.bundle/Contents/Linux/libgoifd.so"
	testPlist   = "/usr/lib/pcsc/drivers/ifd-goifd.bundle/Contents/Info.plist"
)

func installed(t testing.TB) System {
	t.Helper()
	s := System{t.TempDir()}
	put(t, s, testLibrary, "")
	testutil.Must(t, s.Sync())
	return s
}

func put(t testing.TB, s System, path, content string) {
	t.Helper()
	testutil.Must(t, os.MkdirAll(filepath.Dir(s.Path(path)), 0o755))
	testutil.Must(t, os.WriteFile(s.Path(path), []byte(content), 0o644))
}

func add(s System, r Reader) error {
	_, err := s.Add(r, "")
	return err
}

func content(s System, path string) string {
	b, _ := os.ReadFile(s.Path(path))
	return string(b)
}

func TestAddWritesEachKindWhereItBelongs(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	s := installed(t)
	testutil.Must(t, add(s, Reader{"Door & gate", "serial:/dev/serial/by-id/usb-A+B-if00"}))
	testutil.Must(t, add(s, Reader{"Desk", "ble:AA:BB:CC:DD:EE:FF"}))
	testutil.Must(t, add(s, Reader{"Gate", "tcp:[::1]:4001"}))
	testutil.Must(t, add(s, Reader{"R&D", "usb:08e6:4433"}))
	for path, parts := range map[string][]string{
		ConfFile: {
			"FRIENDLYNAME \"Door & gate\"\nDEVICENAME   \"serial:/dev/serial/by-id/usb-A+B-if00\"\nLIBPATH      " + testLibrary + "\n",
			"DEVICENAME   \"tcp:[::1]:4001\"\n",
			"DEVICENAME   ble:AA:BB:CC:DD:EE:FF\n",
		},
		testPlist: {"<string>R&amp;D</string>", "<string>0x4433</string>", "<string>0x2224</string>"},
		RulesFile: {`SYMLINK=="serial/by-id/usb-A+B-if00", ENV{GOIFD_READER}="1"`, `ATTR{idProduct}=="4433"`},
	} {
		for _, part := range parts {
			if !strings.Contains(content(s, path), part) {
				t.Errorf("%s lacks %q:\n%s", path, part, content(s, path))
			}
		}
		file, _ := os.Stat(s.Path(path))
		folder, _ := os.Stat(s.Path(filepath.Dir(path)))
		if file.Mode() != 0o644 || path == ConfFile && folder.Mode().Perm() != 0o755 {
			t.Errorf("%s has mode %v in a folder of mode %v", path, file.Mode(), folder.Mode())
		}
	}
	for _, which := range []string{"door & GATE", "aa:bb:cc:dd:ee:ff", "08E6:4433", "gate"} {
		_, err := s.Remove(which)
		testutil.Must(t, err)
	}
	shipped, err := bundle.InfoPlist(bundle.Shipped())
	testutil.Must(t, err)
	if content(s, ConfFile)+content(s, RulesFile) != "" || content(s, testPlist) != string(shipped) {
		t.Error("removing every reader left something behind")
	}
}

func TestARefusedReaderChangesNothing(t *testing.T) {
	s := installed(t)
	put(t, s, "/dev/ttyUSB0", "")
	testutil.Must(t, os.Symlink("ttyUSB0", s.Path("/dev/door")))
	put(t, s, ConfFolder+"/mine", "FRIENDLYNAME Old\nDEVICENAME virtual:/old\nLIBPATH "+testLibrary+"\n")
	testutil.Must(t, add(s, Reader{"Door", "serial:/dev/door"}))
	files := func() string {
		return content(s, ListFile) + content(s, ConfFile) + content(s, testPlist) + content(s, RulesFile)
	}
	before := files()
	for r, want := range map[Reader]string{
		{`a"b`, "virtual:/a"}:                 "double quote",
		{"a<b", "usb:1234:5678"}:              "'<'",
		{"a\nLIBPATH /x", "virtual:/a"}:       "line break",
		{strings.Repeat("a", 122), "usb:1:2"}: "longer",
		{"a", "virtual:/a\nb"}:                "unprintable",
		{"a", "virtual:a"}:                    "full path",
		{"a", `serial:/dev/a", RUN+="/bin/x`}: "cannot read",
		{"a", "serial:/dev/tty*"}:             "cannot read",
		{"a", "ble:AA"}:                       "no Bluetooth address",
		{"a", "usb:12345:1"}:                  "no USB ID",
		{"a", "udp:host:1"}:                   "none of",
		{"a", "tcp:host"}:                     "not HOST:PORT",
		{"", "usb:072f:2224"}:                 "as installed",
		{"door", "virtual:/a"}:                "is taken",
		{"a", "serial:/dev/ttyUSB0"}:          `already set up as "Door"`,
		{"a", "virtual:/old/"}:                "reader.conf.d/mine",
	} {
		if err := add(s, r); err == nil || !strings.Contains(err.Error(), want) || files() != before {
			t.Errorf("%q: %v, want %q and no change", r, err, want)
		}
	}
	for which, want := range map[string]string{"Dor": `did you mean "Door"?`, "Old": "delete its entry from /etc/reader.conf.d/mine"} {
		if _, err := s.Remove(which); err == nil || !strings.Contains(err.Error(), want) || files() != before {
			t.Errorf("removing %q: %v, want %q", which, err, want)
		}
	}
}

func TestAFailedWriteIsUndone(t *testing.T) {
	s := installed(t)
	testutil.Must(t, os.MkdirAll(s.Path(ConfFile+"/in-the-way"), 0o755))
	if err := add(s, Reader{"Door", "serial:/dev/ttyS0"}); err == nil {
		t.Fatal("no error")
	}
	if list, err := s.Added(); len(list) > 0 || err != nil || content(s, RulesFile) != "" {
		t.Errorf("left %v, %v and %q", list, err, content(s, RulesFile))
	}
}

func TestNoEntryIsWrittenWithoutTheLibrary(t *testing.T) {
	s := System{t.TempDir()}
	if err := add(s, Reader{"Door", "serial:/dev/ttyS0"}); !errors.Is(err, ErrNotInstalled) || content(s, ConfFile) != "" {
		t.Error(err)
	}
}

func TestAddsAtOnceAreAllKept(t *testing.T) {
	s := installed(t)
	var adding sync.WaitGroup
	for n := range 8 {
		adding.Go(func() {
			if _, err := s.Add(Reader{Device: fmt.Sprint("virtual:/", n)}, "Same"); err != nil {
				t.Error(err)
			}
		})
	}
	adding.Wait()
	if entries, faults := s.Entries(); len(entries) != 8 || faults != nil {
		t.Errorf("%v, %v", entries, faults)
	}
}

func TestReadersComeBackAfterRemovalAndReinstallation(t *testing.T) {
	s := installed(t)
	const theirs = "FRIENDLYNAME Theirs\nDEVICENAME /dev/ttyS1:Twin\nLIBPATH /lib/theirs.so\n"
	const mine = "# by hand\nFRIENDLYNAME \"My own\"\nDEVICENAME virtual:/own\nLIBPATH /lib/link.so\nCHANNELID 0\n" + theirs + "LIBPATH " + testLibrary + "\n"
	put(t, s, "/lib/theirs.so", "")
	testutil.Must(t, os.Symlink(s.Path(testLibrary), s.Path("/lib/link.so")))
	put(t, s, ConfFolder+"/mine", mine)
	testutil.Must(t, add(s, Reader{"Door", "serial:/dev/ttyS0"}))
	testutil.Must(t, add(s, Reader{"Token", "usb:08e6:4433"}))
	conf, plist := content(s, ConfFile), content(s, testPlist)

	testutil.Must(t, errors.Join(s.Retire(), s.Retire(), os.RemoveAll(s.Path("/usr"))))
	if entries, faults := s.Entries(); len(entries) != 1 || entries[0].Name != "Theirs" || faults != nil {
		t.Fatalf("with the driver gone: %v, %v", entries, faults)
	}
	if err := s.Sync(); !errors.Is(err, ErrNotInstalled) {
		t.Errorf("syncing with the driver gone: %v", err)
	}
	if _, faults := s.Entries(); faults != nil {
		t.Fatal(faults)
	}

	put(t, s, testLibrary, "")
	if stale, err := s.Stale(); len(stale) != 3 || err != nil {
		t.Errorf("stale: %v, %v", stale, err)
	}
	testutil.Must(t, s.Sync())
	if content(s, ConfFile) != conf || content(s, testPlist) != plist || content(s, ConfFolder+"/mine") != mine {
		t.Errorf("after reinstallation:\n%s\n%s", content(s, ConfFile), content(s, ConfFolder+"/mine"))
	}
}

const listVersion1 = `version = 1

[[reader]]
name = 'Front door'
device = 'serial:/dev/ttyS0'

[[reader]]
name = "Token"
device = "usb:08e6:4433"
`

func TestListVersion1KeepsItsMeaning(t *testing.T) {
	s := installed(t)
	put(t, s, ListFile, "\uFEFF"+strings.ReplaceAll(listVersion1, "\n", "\r\n"))
	if list, err := s.Added(); !slices.Equal(list, []Reader{{"Front door", "serial:/dev/ttyS0"}, {"Token", "usb:08e6:4433"}}) {
		t.Errorf("%v, %v", list, err)
	}
}

func TestABrokenListIsNeverOverwritten(t *testing.T) {
	s := installed(t)
	for broken, want := range map[string]string{
		"[[reader]]\nnme = 'a'":       `line 2: unknown key "nme"; did you mean "name"?`,
		"version = 2":                 "only version = 1",
		`version = "1"`:               "line 1: write version = 1, without quotes",
		"[[reader]]\nname = 5":        "line 2: the name must be text in quotes",
		"[[reader]]\nname = “a”":      "line 2: “ is a curly quote",
		"[[reader]]\nname = \"a”":     "line 2: ” is a curly quote",
		"[[reader]]\nname\u00A0= 'a'": "U+00A0",
		"reader = 'a'":                "[[reader]] table",
		"[[version]]":                 "[[reader]] table",
		"[[reader]]\n[reader.name]":   "[[reader]] table",
		"\n[[reader":                  "line 2",
		"[[reader]]\nname='a'":        "reader 1",
	} {
		put(t, s, ListFile, broken)
		if err := add(s, Reader{"a", "virtual:/a"}); err == nil || !strings.Contains(err.Error(), want) || content(s, ListFile) != broken {
			t.Errorf("%q: %v, want %q", broken, err, want)
		}
	}
}

func FuzzAcceptedReadersAreReadBackExactly(f *testing.F) {
	f.Add("A & 'B' #1 &amp; é", "virtual:/a b/'c'#d")
	f.Add("# x", "usb:1:2")
	f.Add(`a\b`, "serial:/dev/a,b")
	s := installed(f)
	f.Fuzz(func(t *testing.T, name, device string) {
		list := []Reader{{name, device}}
		if list[0].Check() != nil {
			return
		}
		if _, err := s.render(list); err != nil {
			t.Errorf("%q passed the check, but: %v", list, err)
		}
		saved, err := formatList("", list)
		testutil.Must(t, err)
		if again, err := parseList(saved); !slices.Equal(again, list) {
			t.Errorf("%q came back as %q, %v", list, again, err)
		}
	})
}

func FuzzRetiringAndRevivingChangesNothing(f *testing.F) {
	f.Add("FRIENDLYNAME a\nDEVICENAME a:b\nLIBPATH " + testLibrary + "\nCHANNELID 1")
	f.Add(listVersion1)
	f.Add("<key>ifdVendorID</key>\n<string>0x1</string>")
	s := installed(f)
	f.Fuzz(func(t *testing.T, text string) {
		if list, err := parseList(text); err != nil && strings.Contains(err.Error(), "setup.") && !strings.Contains(text, "setup.") {
			t.Errorf("the error names a Go type: %v", err)
		} else if err == nil {
			list = append(list[min(1, len(list)):], Reader{"new", "virtual:/new"})
			saved, _ := formatList(text, list)
			if again, err := parseList(saved); !slices.Equal(again, list) {
				t.Errorf("%q became %q: %v", text, saved, err)
			}
		}
		_ = new(Bundle).parse(text)
		if _, fault := s.parseConf("", text); fault != nil || strings.Contains(text, retired) {
			return
		}
		gone, _ := s.retire("", text)
		if back, err := s.revive("", gone); back != text {
			t.Errorf("%q came back as %q, %v", text, back, err)
		}
	})
}
