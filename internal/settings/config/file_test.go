package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"goifd/readers"
)

func load(t *testing.T, content string) (*File, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "goifd.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv(PathVariable, path)
	return Load()
}

func TestVersion1KeepsItsMeaning(t *testing.T) {
	f, err := LoadFrom("testdata/version1.toml")
	if err != nil {
		t.Fatal(err)
	}
	model := func(s *Settings) { s.Timeout, s.Portable, s.Guards = 15*time.Second, true, false }
	for names, change := range map[string]func(*Settings){
		"":                                     func(*Settings) {},
		"usb:072f:2220 usb:072f:22":            func(*Settings) {},
		"ACR1281U-C1":                          model,
		"usb:1234:5678@1-1.4":                  func(s *Settings) { s.Model, s.WatchRemoval = readers.Jinmuyu, true },
		"acr1281s-c1 /dev/ttyUSB0":             func(s *Settings) { s.Events, s.MaxBaud = false, 115200 },
		"ble:aa:bb:cc:dd:ee:ff":                func(s *Settings) { s.Adapter, s.KeyFile = "hci1", "/etc/goifd/door.key" },
		"virtual:/var/lib/goifd/virtual/desk/": func(s *Settings) { s.Trace = false },
		"acr1281u-c1 usb:072f:2224 usb:072f:2224:RR171-0001": func(s *Settings) {
			model(s)
			s.Level, s.MaxRate, s.DetachKernelDriver = readers.LevelShortAPDU, 115200, true
			s.Timeout, s.AllowEscape = 500*time.Millisecond, true
		},
	} {
		want := Default()
		want.Timeout, want.MaxCommandTime, want.Trace = 20*time.Second, 90*time.Minute, true
		want.TimeoutSet = true
		change(&want)
		if got := f.For(strings.Split(names, " ")...); got != want {
			t.Errorf("For(%s):\n got %+v\nwant %+v", names, got, want)
		}
	}
}

func TestTheShippedFileShowsEveryKeyWithItsDefault(t *testing.T) {
	shipped, err := os.ReadFile("../../../packaging/goifd.toml")
	if err != nil {
		t.Fatal(err)
	}
	f, err := parse(regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(string(shipped), "$1"))
	want := Default()
	want.TimeoutSet = true
	if err != nil || len(f.entries) != len(keys) || f.For() != want {
		t.Errorf("%+v, %v", f, err)
	}
}

func TestAllSpellingsOfATableAgree(t *testing.T) {
	for _, content := range []string{
		"[reader.jinmuyu]\ntimeout = '5s'",
		"\uFEFF[Reader.\"JINMUYU\"]\r\nTimeout = \"5 S\" # short\r\n",
		"reader.jinmuyu.timeout = '5s'",
		"[reader]\njinmuyu = {timeout = '5s'}",
		"reader = {jinmuyu = {timeout = '5s'}}",
		"[reader]\njinmuyu = { # the desk\n  timeout = '5s', # short\n}",
	} {
		f, err := load(t, content)
		if err != nil || f.For("jinmuyu").Timeout != 5*time.Second || f.For() != Default() {
			t.Errorf("%q: %+v, %v", content, f, err)
		}
	}
}

func TestMistakesAreNamedWithFileAndLine(t *testing.T) {
	for content, want := range map[string]string{
		"\n\ntimout = '1s'":              `line 3: unknown key "timout"; did you mean "timeout"?`,
		"timeout = 30":                   `line 1: timeout: must be a time with its unit`,
		"timeout = '0s'":                 `line 1: timeout: must be a time`,
		"#\ntimeout = 30s\n":             `line 2: `,
		"#\n\ndialect = portable\n#\n":   `line 3: `,
		"#\ndialect = \"portable":        `line 2: `,
		"#\ntrace =":                     `line 2: `,
		"trace = 'true'":                 `trace: must be true or false`,
		"trace = [true]":                 `trace: must be true or false`,
		"trace = true\nTRACE = false":    `line 2: trace is already set on line 1`,
		"\ntimeout = “1s”":               `line 2: “ is a curly quote`,
		"[reader.“acr1281u-c1”]":         `line 1: “ is a curly quote`,
		"timeout = \"1s”\ntrace = true":  `line 1: ” is a curly quote`,
		"trace\u00A0= true":              `U+00A0`,
		"colour = 1":                     `unknown key "colour". The choices are: timeout,`,
		"[reader.'tcp:door']":            "tcp:HOST:PORT",
		"dialect = 'portible'":           `did you mean "portable"?`,
		"model = 'acr1281u'":             `did you mean "acr1281u-c1"?`,
		"max_baud = 300":                 `from 9600 up`,
		"max_rate = -1":                  `from 0 up`,
		"adapter = 'eth0'":               `such as "hci0"`,
		"key_file = 'door.key'":          `must be a full path`,
		"version = 2":                    `only version = 1`,
		"[reader.jinmuyu]\nversion = 1":  `top of the file`,
		"[readers.jinmuyu]":              `unknown table "readers.jinmuyu"`,
		"[[reader]]":                     `single brackets`,
		"[reader]\ntrace = true":         `line 2: trace is for no reader`,
		"\n[reader.usb:072f:2224]":       `a table looks like`,
		"[reader.acr3901]":               `did you mean "acr3901u-s1"?`,
		"[reader.'']":                    `unknown reader`,
		"[reader.'usb:72f:2224']":        `no reader can be called "usb:72f:2224"`,
		"[reader.'usb:072f:2224@front']": `no reader can be called`,
		"[reader.'serial:ttyUSB0']":      `write it as serial:/dev/ttyUSB0`,
		"[reader.'ble:AA:BB']":           `write it as ble:AA:BB:CC:DD:EE:FF`,
		"[reader.'seriel:/dev/ttyS0']":   `did you mean "serial"?`,
	} {
		f, err := load(t, content)
		if f != nil || err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "goifd.toml: line ") {
			t.Errorf("%q: %v, want %q", content, err, want)
		}
	}
}

func TestANamedFileMustExist(t *testing.T) {
	path := filepath.Join(t.TempDir(), "none.toml")
	if _, err := LoadFrom(path); err == nil || !strings.Contains(err.Error(), path) {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	sample, err := os.ReadFile("testdata/version1.toml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(sample))
	f.Add("reader = {jinmuyu = {timeout = '5s'}}\n[[a]]")
	f.Fuzz(func(t *testing.T, content string) {
		file, err := parse(content)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "line ") {
				t.Errorf("no line in %q", err)
			}
			return
		}
		if s := file.For(file.Readers()...); s.Timeout <= 0 || s.MaxCommandTime <= 0 || s.MaxBaud < 9600 || s.MaxRate < 0 {
			t.Errorf("accepted %+v", s)
		}
	})
}

func TestSetKeepsEveryOtherLine(t *testing.T) {
	const reader, table, line = "ble:AA:BB:CC:DD:EE:FF", "[reader.\"ble:AA:BB:CC:DD:EE:FF\"]\n", "key_file = \"/k\"\n"
	for before, want := range map[string]string{
		"":                                       table + line,
		"# mine\ntrace = true":                   "# mine\ntrace = true\n\n" + table + line,
		table + "trace = true # why\n":           table + line + "trace = true # why\n",
		table + "key_file = '/old'\n# the end\n": table + line + "# the end\n",
		"reader.'" + reader + "'.trace = true\n": "",
		"trace = maybe\n":                        "",
	} {
		if got, err := set(before, reader, "key_file", "/k"); got != want || (err == nil) != (want != "") {
			t.Errorf("%q became %q, %v", before, got, err)
		}
	}
}
