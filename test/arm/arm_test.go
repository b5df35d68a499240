//go:build arm_packages

// Package arm runs the ARM packages under qemu-user, in Debian's pcscd for each processor.
package arm

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
	"goifd/virtual"
)

func TestMain(m *testing.M) { pcscd.Main(m) }

func TestPackagesRunOnTheirProcessors(t *testing.T) {
	for arch, qemu := range map[string]string{"arm64": "qemu-aarch64", "armhf": "qemu-arm"} {
		t.Run(arch, func(t *testing.T) {
			unpacked := unpack(t, arch)
			root := strings.TrimSpace(pcscd.Run(t, filepath.Join(pcscd.Root(), "scripts/need-sysroot"), arch))
			goifd := func(args ...string) string {
				t.Helper()
				return pcscd.Run(t, qemu, append([]string{"-L", root, unpacked + "/usr/bin/goifd"}, args...)...)
			}

			dip, tap := t.TempDir(), t.TempDir()
			goifd("card", "new", "sle4442", dip+"/contact.card")
			goifd("card", "new", "mifare1k", "--uid", "04A1B2C3", tap+"/contactless.card")
			door := virtual.New(virtual.ACR1281S())
			testutil.Must(t, door.Insert(1, isocard.New(nil)))
			port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), door.Interface(0), serialport.Options{})
			testutil.Must(t, err)
			t.Cleanup(port.Close)

			d := pcscd.Prepare(t, pcscd.Options{
				Program: []string{qemu, "-L", root, root + "/usr/sbin/pcscd"},
				Readers: []pcscd.Entry{{Name: "Dip", Device: "virtual:" + dip}, {Name: "Tap", Device: "virtual:" + tap}, {Name: "Door", Device: "serial:" + port.Path()}},
			})
			installed := filepath.Join(pcscd.DriversDir, bundle.Folder)
			testutil.Must(t, os.RemoveAll(installed))
			testutil.Must(t, os.CopyFS(installed, os.DirFS(unpacked+installed)))
			d.Start(t)

			// The clients are this machine's, and the tool is the package's.
			memory := pcscd.Connect(t, pcscd.WaitReaders(t, "Dip", 3)[0])
			pcscd.Expect(t, memory, "FF A4 00 00 01 06", "90 00")
			pcscd.Expect(t, memory, "FF 20 00 00 03 FF FF FF", "90 07")
			pcscd.Expect(t, memory, "FF D0 00 40 03 C0 FF EE", "90 00")
			testutil.Eventually(t, "the card's file has the write", func() bool {
				return strings.Contains(goifd("card", "show", dip+"/contact.card"), "C0 FF EE")
			})
			pcscd.Expect(t, pcscd.Connect(t, pcscd.WaitReaders(t, "Tap", 3)[1]), "FF CA 00 00 00", "04 A1 B2 C3 90 00")
			pcscd.Expect(t, pcscd.Connect(t, pcscd.WaitReaders(t, "Door", 3)[1]), "80 D2 00 00 01 55", "55 90 00")
			if list := goifd("list"); strings.Count(list, "driver    goifd") != 3 {
				t.Errorf("goifd list:\n%s", list)
			}
		})
	}
}

// unpack builds a package and returns the folder of its files.
func unpack(t *testing.T, arch string) string {
	t.Helper()
	dist, files := t.TempDir(), t.TempDir()
	pcscd.Make(t, pcscd.Root(), "deb", "ARCH="+arch, "DIST="+dist, "PACKAGE_VERSION=1.0")
	deb := fmt.Sprintf("%s/goifd_1.0_%s.deb", dist, arch)
	if got := pcscd.Run(t, "dpkg-deb", "--field", deb, "Architecture"); got != arch+"\n" {
		t.Fatalf("the package is for %s", got)
	}
	pcscd.Run(t, "dpkg-deb", "--extract", deb, files)
	return files
}
