package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/pcscd"
	"goifd/internal/settings/blekey"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/setup"
)

// doctorFinds runs the doctor, whose findings must be exactly those given as "ID" or "ID: a part of its text".
func doctorFinds(t *testing.T, want ...string) {
	t.Helper()
	type finding struct{ ID, Severity, What, Remedy string }
	findings, succeeded := toolJSON[[]finding](t, "doctor")
	if !slices.EqualFunc(findings, want, func(f finding, want string) bool {
		id, part, _ := strings.Cut(want, ": ")
		return f.ID == id && strings.Contains(f.What+" "+f.Remedy, part) && f.Remedy != ""
	}) {
		t.Fatalf("want %q\n got %+v", want, findings)
	}
	if succeeded == slices.ContainsFunc(findings, func(f finding) bool { return f.Severity == "problem" }) {
		t.Fatalf("the exit status does not fit %+v", findings)
	}
}

func writeText(t *testing.T, path, content string) {
	t.Helper()
	noError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	noError(t, os.WriteFile(path, []byte(content), 0o644))
}

func TestDoctorOnPCSCD(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	doctorFinds(t, "pcscd-stopped: systemctl enable")
	d.Start(t)
	doctorFinds(t, "no-reader: goifd add")

	d.Signal(t, unix.SIGSTOP)
	doctorFinds(t, "pcscd-stuck")
	d.Signal(t, unix.SIGCONT)

	noError(t, os.Chmod("/run/pcscd/pcscd.comm", 0))
	out, err := pcscd.Try(t, "", pcscd.Unprivileged[0], append(pcscd.Unprivileged[1:], "goifd", "doctor")...)
	if err == nil || !strings.Contains(out, "problem (pcscd-denied)") {
		t.Errorf("%v: %s", err, out)
	}
}

func TestDoctorOnFiles(t *testing.T) {
	d := freshMachine(t, pcscd.Options{Bundles: []pcscd.Bundle{pcscd.Goifd, pcscd.Libccid}})
	d.Start(t)
	ours := filepath.Join(pcscd.DriversDir, bundle.Folder, bundle.Plist)

	writeText(t, pcscd.ConfDir+"/mine", "# a door\nFRIENDLYNAM Door\n")
	doctorFinds(t, `reader-conf: mine: line 2: unknown key "FRIENDLYNAM"; did you mean "FRIENDLYNAME"?`)
	toolRefuses(t, []string{"sync"}, "pcscd was not restarted")
	noError(t, os.Chmod(pcscd.ConfDir+"/mine", 0))
	if out, _ := pcscd.Try(t, "", pcscd.Unprivileged[0], append(pcscd.Unprivileged[1:], "goifd", "doctor")...); !strings.Contains(out, "note (not-checked)") {
		t.Error(out)
	}
	noError(t, os.Remove(pcscd.ConfDir+"/mine"))

	writeText(t, d.SettingsPath, "\ntimout = '1s'")
	doctorFinds(t, `settings: line 2: unknown key "timout"; did you mean "timeout"?`)
	writeText(t, d.SettingsPath, "[reader.'serial:/dev/ttyS9']")
	noError(t, os.Chtimes(d.SettingsPath, time.Time{}, time.Now().Add(time.Second)))
	doctorFinds(t, "settings-newer", "settings-unused: ttys9", "no-reader")
	writeText(t, d.SettingsPath, "")
	noError(t, os.Chtimes(d.SettingsPath, time.Time{}, time.Unix(1, 0)))

	writeText(t, setup.ListFile, "[[reader]")
	doctorFinds(t, "list-broken: line 1")
	writeText(t, setup.ListFile, "[[reader]]\nname = 'A'\ndevice = 'usb:1234:5678'")
	doctorFinds(t, "out-of-sync: Info.plist")
	writeText(t, ours, "")
	doctorFinds(t, "bundle-broken: goifd sync", "out-of-sync")
	toolSays(t, []string{"sync"})
	doctorFinds(t, "no-reader")

	theirs := filepath.Join(pcscd.DriversDir, "ifd-ccid.bundle", bundle.Plist)
	plist, err := os.ReadFile(theirs)
	noError(t, err)
	writeText(t, theirs, strings.Replace(string(plist), "<string>0x072F</string>", "", 1))
	doctorFinds(t, "bundle-broken: install libccid again")
	writeText(t, theirs, string(plist))

	noError(t, os.Remove(pcscd.Library))
	doctorFinds(t, "bundle-missing: make install")
}

func TestDoctorOnSerialReaders(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	_, port := serialReaderForTool(t)
	d.Start(t)
	toolSays(t, []string{"add", "serial", port.Path()}, "Restart pcscd")
	doctorFinds(t, "not-loaded: restart pcscd")

	other, err := os.OpenFile(port.Path(), os.O_RDWR|unix.O_NOCTTY, 0)
	noError(t, err)
	noError(t, unix.Flock(int(other.Fd()), unix.LOCK_EX))
	doctorFinds(t, "serial-unusable: busy")
	other.Close()

	port.PowerOff()
	d.Restart(t)
	doctorFinds(t, "serial-silent: power and cable")
	port.Unplug()
	doctorFinds(t, "serial-missing")
}

func TestDoctorOnEntriesThatPCSCDLeavesOut(t *testing.T) {
	entries := []pcscd.Entry{{Name: "Wrong", Device: "udp:door"}, {Name: "No port", Device: "tcp:door"}}
	for n := range 5 {
		entries = append(entries, pcscd.Entry{Name: fmt.Sprint("Desk ", n), Device: "virtual:" + t.TempDir()})
	}
	freshMachine(t, pcscd.Options{Readers: entries}).Start(t)
	toolSays(t, []string{"add", "virtual", "sixth"})
	doctorFinds(t, "too-many-slots", "device-name: serial:PATH", "device-name: not HOST:PORT")
}

func TestDoctorOnAVirtualReader(t *testing.T) {
	// pcscd gets a view in which the folder is read-only, as under ProtectSystem=strict.
	const sandbox = `mount --bind -o ro ` + setup.StateFolder + ` ` + setup.StateFolder + ` && exec "$@"`
	d := freshMachine(t, pcscd.Options{Wrapper: []string{"unshare", "--mount", "sh", "-c", sandbox, "sandbox"}})
	toolSays(t, []string{"add", "virtual", "desk"})
	giveToPCSCD(t, setup.StateFolder)
	d.Start(t)
	doctorFinds(t, "permissions: sandbox")
	noError(t, os.RemoveAll(setup.VirtualFolder+"/desk"))
	doctorFinds(t, "folder-missing")
}

func TestDoctorOnBluetooth(t *testing.T) {
	const address = "AA:BB:CC:DD:EE:FF"
	d := freshMachine(t, pcscd.Options{})
	keyFile := filepath.Join(t.TempDir(), "key")
	noError(t, os.WriteFile(keyFile, []byte("\uFEFF00:11:22:33:44:55:66:77 8899aabb CCDDEEFF\r\n"), 0o600))
	toolSays(t, []string{"add", "ble", "ble:" + strings.ToLower(address), "--no-probe", "--key-file", keyFile}, "ble:"+address)
	giveToPCSCD(t, setup.StateFolder)
	giveToPCSCD(t, keyFile)
	d.Start(t)
	doctorFinds(t, "bluetooth-off: systemctl enable --now bluetooth")

	key, err := blekey.Load(keyFile)
	noError(t, err)
	record, err := blekey.ReadRecord(address)
	noError(t, err)
	noError(t, record.Begin(key, time.Now()))
	noError(t, record.Refuse())
	doctorFinds(t, "bluetooth-off", "bluetooth-key: "+blekey.RecordPath(address))

	noError(t, os.Chmod(keyFile, 0o644))
	doctorFinds(t, "bluetooth-off", "bluetooth-key: chmod o-rwx")
}

func TestDoctorOnAReaderThatAsksForPairing(t *testing.T) {
	const address = "AA:BB:CC:DD:EE:FF"
	d := freshMachine(t, pcscd.Options{})
	toolSays(t, []string{"add", "bluetooth", address, "--no-probe"})
	giveToPCSCD(t, setup.StateFolder)
	d.Start(t)
	noError(t, blekey.SetWantsPairing(address, true))
	doctorFinds(t, "bluetooth-off", "bluetooth-unpaired: goifd add bluetooth "+address)
}
