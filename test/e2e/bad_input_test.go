package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/pcscd"
	"goifd/test/internal/suite"
)

func TestBadEntryCostsOnlyItsOwnReader(t *testing.T) {
	busy, busyEntry := newSerialReader(t, "Bad")
	holder, err := os.OpenFile(busy.Path(), os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	forbidden, forbiddenEntry := newSerialReader(t, "Bad")
	plainFile := filepath.Join(t.TempDir(), "file")
	for _, err := range []error{
		unix.IoctlSetInt(int(holder.Fd()), unix.TIOCEXCL, 0),
		os.Chmod(forbidden.Path(), 0),
		os.WriteFile(plainFile, nil, 0o644),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	causes := map[string]string{
		"seriel:/dev/ttyS0":   "serial:PATH",
		"serial:ttyS0":        "absolute path",
		"virtual:cards":       "absolute path",
		"tcp:door":            "HOST:PORT",
		"tcp:gate:65536":      "1 to 65535",
		"ble:AA:BB":           "address",
		"usb:072f/2224":       "usb",
		"serial:" + plainFile: "serial port",
		busyEntry.Device:      "another program",
		forbiddenEntry.Device: "permission",
	}
	before, beforeEntry := newSerialReader(t, "Before")
	after, afterEntry := newSerialReader(t, "After")
	entries := []pcscd.Entry{beforeEntry}
	for device := range causes {
		entries = append(entries, pcscd.Entry{Name: "Bad", Device: device})
	}
	d := pcscd.Start(t, pcscd.Options{Readers: append(entries, afterEntry)})

	for device, cause := range causes {
		ours := d.LogLines("goifd: " + device)
		if len(ours) != 1 || !slices.Equal(ours, d.LogLines("goifd: "+device, cause)) {
			t.Errorf("%s: want one line with %q, got %q", device, cause, ours)
		}
	}
	if names := pcscd.Readers(t, "Bad"); len(names) != 0 {
		t.Errorf("pcscd lists %q", names)
	}
	suite.Find(t, "Before", before.Faults().Firmware()).EverySlot(t)
	suite.Find(t, "After", after.Faults().Firmware()).EverySlot(t)
}

func TestBrokenSettingsOpenNoReader(t *testing.T) {
	for name, settings := range map[string]string{
		"syntax":      "allow_escape = true\n\nguards = \n",
		"unknown key": "allow_escape = true\n\ngaurds = true\n",
		"wrong type":  "allow_escape = true\n\nmax_baud = true\n",
	} {
		t.Run(name, func(t *testing.T) {
			port, entry := newSerialReader(t, "Gate")
			d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{entry}, Settings: settings})
			if lines := d.LogLines(d.SettingsPath, "line 3"); len(lines) != 1 {
				t.Errorf("want one line that names the file and line 3, got %q", lines)
			}
			if names, sent := pcscd.Readers(t, ""), port.Faults().Stats().Commands; len(names) != 0 || sent != 0 {
				t.Errorf("pcscd lists %q, and the reader got %d commands", names, sent)
			}

			if err := os.WriteFile(d.SettingsPath, nil, 0o644); err != nil {
				t.Fatal(err)
			}
			d.Restart(t)
			pcscd.WaitReaders(t, "Gate", 3)
		})
	}
}
