package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/setup"
	"goifd/readers"
	"goifd/usb"
)

func TestATRsInWords(t *testing.T) {
	for atr, want := range map[string]string{
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A": "MIFARE Classic 1K",
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 03 00 00 00 00 68": "MIFARE Ultralight",
		"3B 04 A2 13 10 91": "SLE4432 or SLE4442 memory card",
		"3B 04 1B F4 3F 54": "memory card",
		"3B 81 80 01 80 80": "processor card; T=0, T=1; F=372, D=1; historical bytes 80",
		"3B 6E 00 00 45 73 74 45 49 44 20 76 65 72 20 31 2E 30": `processor card; T=0; F=372, D=1; historical bytes "EstEID ver 1.0"`,
		"3B 90 96 81 1F 03 9B": "processor card; T=1; F=512, D=32; 5 V, 3 V",
	} {
		card := describeATR(testutil.Hex(atr))
		if got := strings.Join(append([]string{card.Kind}, card.details()...), "; "); got != want {
			t.Errorf("%s: %q, want %q", atr, got, want)
		}
	}
}

func FuzzATRsInWords(f *testing.F) {
	f.Add(testutil.Hex("3B 88 80 01 80 4F 0C A0 00 00 03 06"))
	f.Fuzz(func(t *testing.T, atr []byte) {
		if card := describeATR(atr); card.Kind == "" || strings.ContainsAny(strings.Join(card.details(), ""), "\x1b\n") {
			t.Errorf("%+v", card)
		}
	})
}

func FuzzAnyDeviceStringsMakeAValidName(f *testing.F) {
	f.Add("ACS", "ACS <Reader>\n\"1\"\\")
	f.Fuzz(func(t *testing.T, maker, product string) {
		r := setup.Reader{Name: usbName(&usb.Interface{Maker: maker, Product: product, Model: readers.Unknown}), Device: "usb:1:2"}
		if err := r.Check(); err != nil {
			t.Error(err)
		}
	})
}

func TestAnAdapterIsNamedByItsSerialNumberOrElseItsSocket(t *testing.T) {
	defer func(s setup.System) { system = s }(system)
	system = setup.System{Root: t.TempDir()}
	link := func(path, target string) error {
		return errors.Join(os.MkdirAll(filepath.Dir(system.Path(path)), 0o755), os.Symlink(target, system.Path(path)))
	}
	for _, n := range []string{"0", "1"} {
		port := system.Path("/sys/devices/1-" + n + "/1.0/ttyUSB" + n)
		if err := errors.Join(
			os.MkdirAll(port, 0o755), link("/sys/class/tty/ttyUSB"+n+"/device", port),
			link("/dev/serial/by-id/id"+n, "../../ttyUSB"+n), link("/dev/serial/by-path/pci:"+n, "../../ttyUSB"+n),
			os.WriteFile(system.Path("/dev/ttyUSB"+n), nil, 0o600),
		); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.WriteFile(system.Path("/sys/devices/1-1/serial"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for port, want := range map[string]string{
		"/dev/ttyUSB0": "/dev/serial/by-path/pci:0", "/dev/ttyUSB1": "/dev/serial/by-id/id1", "/dev/ttyUSB2": "/dev/ttyUSB2", "/dev/ttyS0": "/dev/ttyS0",
	} {
		if got := lastingPort(port); got != want {
			t.Errorf("%s became %s, want %s", port, got, want)
		}
	}
}

func TestTheManPageHasEveryCommand(t *testing.T) {
	var page strings.Builder
	if status := run([]string{"man"}, nil, &page, &page); status != 0 {
		t.Fatal(page.String())
	}
	for commands := newRoot().Commands(); len(commands) > 0; commands = slices.Concat(commands[1:], commands[0].Commands()) {
		if cmd := commands[0]; !cmd.Hidden && (cmd.Short == "" || !strings.Contains(page.String(), `.SS "`+roff(cmd.CommandPath()))) {
			t.Errorf("%s is missing, or has no summary", cmd.CommandPath())
		}
	}
}

func TestOnlyAYesGoesAhead(t *testing.T) {
	for answer, goesAhead := range map[string]bool{"y\n": true, " YES\r\n": true, "\n": false, "": false, "no\n": false} {
		cmd := &cobra.Command{}
		cmd.SetIn(strings.NewReader(answer))
		cmd.SetErr(new(strings.Builder))
		if err := yesFlag(cmd)(cmd, "?"); (err == nil) != goesAhead {
			t.Errorf("%q: %v", answer, err)
		}
	}
}
