//go:build vm

package vm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/vm"
	"goifd/internal/tool/setup"
)

const testPackages = "build/test-packages"

var buildPackages = sync.OnceValue(func() error {
	if err := os.RemoveAll(filepath.Join(pcscd.Root(), testPackages)); err != nil {
		return err
	}
	for _, version := range []string{"1.0", "1.1"} {
		build := exec.Command("make", "-s", "-C", pcscd.Root(), "deb", "rpm", "PACKAGE_VERSION="+version, "DIST="+testPackages+"/"+version)
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("%w\n%s", err, out)
		}
	}
	return nil
})

func init() {
	vm.BeforeBoot("TestDebKeepsReadersThroughUpgradeAndRemoval", buildPackages)
	vm.BeforeBoot("TestRPMKeepsReadersThroughUpgradeAndRemoval", buildPackages)
}

func packageFile(t *testing.T, version, format string) string {
	t.Helper()
	files, _ := filepath.Glob(filepath.Join(pcscd.Root(), testPackages, version, "*."+format))
	if len(files) != 1 {
		t.Fatalf("want one %s of version %s; there are %q", format, version, files)
	}
	return files[0]
}

// usePackagedTool also leaves the machine without goifd for the next test.
func usePackagedTool(t *testing.T, remove ...string) {
	t.Setenv("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
	forgetAddedReaders(t)
	// dpkg would spend most of the test reading the file lists of unrelated packages.
	database := t.TempDir()
	pcscd.Run(t, "sh", "-ec", `cd "$0"; mkdir info updates triggers; cp /var/lib/dpkg/info/format info
		dpkg-query --status "$@" >status
		for name; do cp /var/lib/dpkg/info/$name[.:]*list info; done`, database, "libc6", "libpcsclite1", "pcscd", "libccid")
	t.Setenv("DPKG_ADMINDIR", database)
	t.Cleanup(func() {
		if _, err := os.Stat("/usr/bin/goifd"); err == nil {
			noError(t, exec.Command(remove[0], remove[1:]...).Run())
		}
		noError(t, errors.Join(os.RemoveAll("/etc/goifd.toml"), os.RemoveAll("/etc/goifd.toml.rpmsave"), os.RemoveAll(pcscd.ConfDir+"/by-hand")))
	})
}

func fileText(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	noError(t, err)
	return string(content)
}

func TestDebKeepsReadersThroughUpgradeAndRemoval(t *testing.T) {
	const (
		settings = "timeout = \"42s\"\n"
		byHand   = "FRIENDLYNAME Old\nDEVICENAME virtual:/run/tmp\nLIBPATH " + pcscd.Library + "\n"
		card     = setup.VirtualFolder + "/desk/contactless.card"
	)
	usePackagedTool(t, "dpkg", "--purge", "goifd")
	dpkg := func(args ...string) {
		if out := pcscd.Run(t, "dpkg", args...); strings.Contains(out, "goifd: ") {
			t.Errorf("dpkg %q complains:\n%s", args, out)
		}
	}
	d := pcscd.Prepare(t, pcscd.Options{Installed: true})
	allWork := func() {
		t.Helper()
		d.Restart(t)
		pcscd.WaitReaders(t, "Old", 3)
		desk, token := pcscd.WaitReaders(t, "Desk", 3)[1], pcscd.WaitReaders(t, "R&D token", 1)[0]
		pcscd.WaitCard(t, desk)
		says(t, "(SW1=0x90, SW2=0x00):\n00 00 00 00", "opensc-tool", "--reader", desk, "--card-driver", "default", "--send-apdu",
			"FF 82 00 20 06 FF FF FF FF FF FF", "-s", "FF 86 00 00 05 01 00 04 60 20", "-s", "FF B0 00 04 10")
		pcscd.Expect(t, pcscd.Connect(t, token), "00 A4 04 00 07 A0 00 00 00 79 01 00", "61 0D")
		if list := pcscd.Run(t, "goifd", "list"); strings.Count(list, "driver    goifd") != 3 || fileText(t, "/etc/goifd.toml") != settings {
			t.Fatalf("%s\nsettings: %s", list, fileText(t, "/etc/goifd.toml"))
		}
	}

	dpkg("--install", packageFile(t, "1.0", "deb"))
	d.Start(t)
	says(t, "driver    libccid", "goifd", "list") // installing takes no reader from it
	says(t, "Added", "goifd", "add", "usb", "--name", "R&D token")
	says(t, "Added", "goifd", "add", "virtual", "desk", "--name", "Desk")
	pcscd.Run(t, "goifd", "card", "new", "mifare1k", card)
	noError(t, errors.Join(os.WriteFile("/etc/goifd.toml", []byte(settings), 0o644), os.WriteFile(pcscd.ConfDir+"/by-hand", []byte(byHand), 0o644)))
	allWork()
	cardText := fileText(t, card)

	dpkg("--install", packageFile(t, "1.1", "deb"))
	allWork()

	dpkg("--remove", "goifd")
	d.Restart(t)
	pcscd.WaitReaders(t, "Gemalto", 1) // libccid has QEMU's reader back
	pcscd.WaitReaders(t, "", 1)

	dpkg("--install", packageFile(t, "1.1", "deb"))
	allWork()

	dpkg("--purge", "goifd")
	d.Restart(t)
	for _, path := range []string{"/etc/goifd", "/etc/goifd.toml", setup.ConfFile, setup.RulesFile, pcscd.DriversDir + "/ifd-goifd.bundle"} {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s outlasts a purge", path)
		}
	}
	if fileText(t, card) != cardText {
		t.Error("the card changed")
	}
}

// The machine is Debian, so pcscd does not look for USB drivers where the rpm puts them; reader.conf works.
func TestRPMKeepsReadersThroughUpgradeAndRemoval(t *testing.T) {
	rpm := []string{"rpm", "--dbpath", t.TempDir(), "--nodeps"}
	usePackagedTool(t, append(rpm, "--erase", "goifd")...)
	d := pcscd.Prepare(t, pcscd.Options{Installed: true})
	after := func(slots int, args ...string) {
		t.Helper()
		pcscd.Run(t, "rpm", append(rpm[1:], args...)...)
		d.Start(t)
		pcscd.WaitReaders(t, "Desk", slots)
		d.Stop(t, syscall.SIGKILL)
	}
	after(0, "--install", packageFile(t, "1.0", "rpm"))
	says(t, "Added", "goifd", "add", "virtual", "--name", "Desk")
	after(3, "--upgrade", packageFile(t, "1.1", "rpm"))
	noError(t, os.WriteFile("/etc/goifd.toml", []byte("guards = false\n"), 0o644))
	after(0, "--erase", "goifd")
	after(3, "--install", packageFile(t, "1.1", "rpm"))
	if settings := fileText(t, "/etc/goifd.toml"); settings != "guards = false\n" {
		t.Errorf("the settings became %q", settings)
	}
}
