//go:build vm

package vm

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/gatt"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/vm"
	"goifd/internal/tool/setup"
	"goifd/virtual"
)

func init() { vm.BeforeBoot("TestPackageWorksInPCSCDsSandbox", buildPackages) }

// startSystemd runs a systemd that knows only pcscd's units and the packages' additions to them. It
// returns what to put before a command to run it on that system.
func startSystemd(t *testing.T) (enter []string) {
	t.Helper()
	units := t.TempDir()
	for name, content := range map[string]string{
		"pcscd.service":  fileText(t, "testdata/pcscd.service") + "Environment=DBUS_SYSTEM_BUS_ADDRESS=" + os.Getenv("DBUS_SYSTEM_BUS_ADDRESS") + "\n",
		"pcscd.socket":   "[Socket]\nListenStream=/run/pcscd/pcscd.comm\nSocketMode=0666\n",
		"default.target": "[Unit]\nWants=pcscd.socket\n",
		"sysinit.target": "[Unit]\n",
	} {
		noError(t, os.WriteFile(filepath.Join(units, name), []byte(content), 0o644))
	}
	noError(t, os.Symlink("/usr/lib/systemd/system/pcscd.service.d", filepath.Join(units, "pcscd.service.d")))
	systemd := exec.Command("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--uts", "/lib/systemd/systemd")
	systemd.Env = append(os.Environ(), "container=test", "SYSTEMD_UNIT_PATH="+units, "SYSTEMD_GENERATOR_PATH=/none", "SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/none")
	log, err := os.OpenFile("/run/pcscd.log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	noError(t, err)
	defer log.Close()
	systemd.Stdout, systemd.Stderr = log, log
	noError(t, systemd.Start())
	t.Cleanup(func() {
		if log, _ := os.ReadFile("/run/pcscd.log"); t.Failed() {
			t.Logf("pcscd's log:\n%s", log)
		}
		_ = systemd.Process.Kill()
		_ = systemd.Wait() // the signal is its error
		noError(t, errors.Join(os.RemoveAll("/run/systemd/system"), os.RemoveAll("/run/pcscd"), os.Mkdir("/run/pcscd", 0o755)))
	})
	testutil.Eventually(t, "systemd listens for pcscd", func() bool {
		_, err := os.Stat("/run/pcscd/pcscd.comm")
		return err == nil
	})
	namespaces := fmt.Sprintf("/proc/%d/ns/", systemd.Process.Pid)
	return []string{"--mount=" + namespaces + "mnt", "--pid=" + namespaces + "pid_for_children"}
}

// openToAll lets every user reach a path in a test's folder.
func openToAll(t *testing.T, path string) {
	t.Helper()
	for folder := filepath.Dir(path); folder != filepath.Clean(os.TempDir()); folder = filepath.Dir(folder) {
		noError(t, os.Chmod(folder, 0o755))
	}
}

func TestPackageWorksInPCSCDsSandbox(t *testing.T) {
	const card = setup.VirtualFolder + "/desk/contact.card"
	usePackagedTool(t, "dpkg", "--purge", "goifd")
	pcscd.Run(t, "useradd", "--system", "--user-group", "--no-log-init", "pcscd")
	t.Cleanup(func() { noError(t, exec.Command("userdel", "--force", "pcscd").Run()) })

	server, radio := gatt.Start(t).Serve(t), virtual.New(blefront.Profile("V1.20"))
	front := blefront.New(radio.Interface(0), blefront.Options{})
	t.Cleanup(front.Close)
	server.Attach(t, front)
	openToAll(t, strings.TrimPrefix(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), "unix:path="))
	wired := virtual.New(virtual.ACR1281S())
	port, err := serialport.New("/run/door", wired.Interface(0), serialport.Options{})
	noError(t, err)
	t.Cleanup(port.Close)
	noError(t, errors.Join(radio.Insert(0, isocard.New(nil)), wired.Insert(1, isocard.New(nil))))

	enter := startSystemd(t)
	inside := func(want, command string) {
		t.Helper()
		says(t, want, "nsenter", append(enter, strings.Fields(command)...)...)
	}
	inside("Setting up goifd", "dpkg --install "+packageFile(t, "1.0", "deb"))
	inside("Added", "goifd add usb --name Token")
	inside("Added", "goifd add virtual desk --name Desk")
	inside("Added", "goifd add bluetooth --no-probe --name Radio "+server.Address)
	inside("Added", "goifd add serial /run/door --name Door")
	inside("", "goifd card new sle4442 "+card)

	// udev knows no pseudo-terminal, so this one shows the doctor's finding, and a port of the kernel's shows the rule.
	out, _ := pcscd.Try(t, "", "nsenter", append(enter, "goifd", "doctor")...)
	if !strings.Contains(out, `problem (permissions): pcscd cannot use the port of "Door"`) {
		t.Fatal(out)
	}
	pcscd.Run(t, "chown", "pcscd", "/run/door")
	inside("Restarted pcscd", "goifd add serial /dev/ttyS1 --no-probe")
	if out := pcscd.Run(t, "stat", "--format=%G %a", "/dev/ttyS1", "/dev/ttyS2"); !strings.HasPrefix(out, "pcscd 660\n") || strings.Count(out, "pcscd") != 1 {
		t.Errorf("the added port and its neighbour have:\n%s", out)
	}
	inside("Restarted pcscd", "goifd remove /dev/ttyS1")

	pcscd.Expect(t, pcscd.Connect(t, pcscd.WaitReaders(t, "Token", 1)[0]), "00 A4 04 00 07 A0 00 00 00 79 01 00", "61 0D")
	pcscd.Expect(t, pcscd.Connect(t, pcscd.WaitReaders(t, "Door", 3)[1]), "80 30 00 00", "90 00")
	pcscd.Expect(t, pcscd.Connect(t, pcscd.WaitReaders(t, "Radio", 1)[0]), "80 30 00 00", "90 00")
	memory := pcscd.Connect(t, pcscd.WaitReaders(t, "Desk", 3)[0])
	pcscd.Expect(t, memory, "FF A4 00 00 01 06", "90 00")
	pcscd.Expect(t, memory, "FF 20 00 00 03 FF FF FF", "90 07")
	pcscd.Expect(t, memory, "FF D0 00 40 03 C0 FF EE", "90 00")
	testutil.Eventually(t, "the card's file has the write", func() bool { return strings.Contains(fileText(t, card), "C0 FF EE") })
	inside("of which goifd drives 8", "goifd doctor")

	var owner unix.Stat_t
	if noError(t, unix.Stat("/run/pcscd/pcscd.pid", &owner)); owner.Uid == 0 {
		t.Error("pcscd ran as root")
	}
}
