package setup

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
	"goifd/readers"
)

func TestEditsKeepTheListsComments(t *testing.T) {
	const door = "\n# ask the caretaker\n[[reader]] # by the lift\nname = \"Door #1\"\ndevice = 'serial:/dev/ttyS0'   # COM1\n"
	const token, desk = "\n[[reader]]\nname = 'Token'\ndevice = 'usb:08e6:4433'\n", "\n[[reader]]\nname = 'Desk'\ndevice = 'virtual:/desk'\n"
	s := installed(t)
	put(t, s, ListFile, "# T\xFCr\nversion = 1\n"+door+token)
	testutil.Must(t, add(s, Reader{"Desk", "virtual:/desk"}))
	if got := content(s, ListFile); got != "# Tür\nversion = 1\n"+door+token+desk {
		t.Errorf("after adding:\n%s", got)
	}
	_, err := s.Remove("ttyS0")
	if got := content(s, ListFile); got != "# Tür\nversion = 1\n\n# ask the caretaker\n# by the lift\n# COM1"+token+desk {
		t.Errorf("after removing: %v\n%s", err, got)
	}

	put(t, s, ListFile, "reader = [ # inline\n{name = 'Token', device = 'usb:08e6:4433'}]")
	testutil.Must(t, add(s, Reader{"Desk", "virtual:/desk"}))
	if got := content(s, ListFile); got != "# inline\nversion = 1\n"+token+desk {
		t.Errorf("an inline list became:\n%s", got)
	}
}

func TestAReaderIsFoundByWhatWasTypedToAddIt(t *testing.T) {
	known := []Entry{
		{Reader: Reader{"Virtual reader #2", "virtual:" + VirtualFolder + "/desk"}},
		{Reader: Reader{"Gate", "tcp:[::1]:4001"}},
		{Reader: Reader{"Door", "serial:/dev/ttyS0"}},
	}
	for which, want := range map[string]int{"desk": 0, "virtual reader": 0, VirtualFolder + "/desk/": 0, "[0::1]:4001": 1, "ttyS0": 2} {
		if e, err := (System{}).find(known, which); e.Reader != known[want].Reader {
			t.Errorf("%q: %v, %v", which, e, err)
		}
	}
	known = append(known, Entry{Reader: Reader{"Other", "virtual:/home/desk"}})
	if _, err := (System{}).find(known, "desk"); err == nil || !strings.Contains(err.Error(), "fits both") {
		t.Error(err)
	}
}

func TestABundledReaderTakesAnotherName(t *testing.T) {
	const name = "ACS ACR1281 1S Dual Reader"
	s := installed(t)
	shipped := content(s, testPlist)
	testutil.Must(t, add(s, Reader{name, "usb:072f:2224"}))
	testutil.Must(t, os.Remove(s.Path(testPlist))) // as an upgrade replaces it
	testutil.Must(t, s.Sync())
	b := s.Bundles()[0]
	if got, _ := b.Lists(readers.ID{Vendor: 0x072F, Product: 0x2224}); got != name || len(b.Readers) != len(bundle.Shipped()) {
		t.Errorf("%v", b)
	}
	if _, err := s.Remove(name); err != nil || content(s, testPlist) != shipped {
		t.Errorf("the name did not go back: %v", err)
	}
}

func TestTheLibraryIsSpeltAsPCSCDSpellsIt(t *testing.T) {
	const want = "LIBPATH      /usr/lib/pcsc/drivers//ifd-goifd.bundle/Contents/Linux/libgoifd.so\n"
	for path, setting := range map[string]string{
		"/etc/default/pcscd": "#PCSCLITE_HP_DROPDIR=/a\nPCSCLITE_HP_DROPDIR=/b\nPCSCLITE_HP_DROPDIR='/usr/lib/pcsc/drivers/'\n",
		"/etc/systemd/system/pcscd.service.d/override.conf": "[Service]\nEnvironment=A=1 \"PCSCLITE_HP_DROPDIR=/usr/lib/pcsc/drivers/\"\n",
	} {
		s := installed(t)
		put(t, s, path, setting)
		testutil.Must(t, add(s, Reader{"Desk", "virtual:/desk"}))
		if got := content(s, ConfFile); !strings.HasSuffix(got, want) || len(s.Bundles()) != 1 {
			t.Errorf("with %s:\n%s", path, got)
		}
	}
}

func TestRootNeedsACapabilityToOverrideAMode(t *testing.T) {
	folder := t.TempDir()
	testutil.Must(t, errors.Join(os.Chmod(filepath.Dir(folder), 0o755), os.Chmod(folder, 0o111)))
	defer os.Chmod(folder, 0o700) //nolint:errcheck // the removal would fail
	for capabilities, want := range map[uint64][2]bool{0: {false, false}, 1 << unix.CAP_DAC_READ_SEARCH: {true, false}, 1 << unix.CAP_DAC_OVERRIDE: {true, true}} {
		d := Daemon{capabilities: capabilities}
		if got := [2]bool{d.Can(Read, folder) == nil, d.Can(Fill, folder) == nil}; got != want {
			t.Errorf("with capabilities %#x, reading and filling: %v", capabilities, got)
		}
	}
	s := System{t.TempDir()}
	put(t, s, "/usr/lib/systemd/system/pcscd.service", "[Service]\nCapabilityBoundingSet=\n")
	if s.Daemon().Can(Read, folder) == nil {
		t.Error("a stopped pcscd is taken to have capabilities that its unit drops")
	}
}
