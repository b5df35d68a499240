package e2e

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/pcscd"
)

// cardCommand runs "goifd card" with no answer to any question, and checks that it prints each part.
func cardCommand(t *testing.T, succeeds bool, line string, parts ...string) {
	t.Helper()
	out, err := pcscd.Try(t, "", pcscd.Tool(), append([]string{"card"}, strings.Fields(line)...)...)
	for _, part := range append(parts, "") {
		if (err == nil) != succeeds || !strings.Contains(out, part) {
			t.Fatalf("%s: %v, want %q in\n%s", line, err, part, out)
		}
	}
}

func TestCopyingChoosesTheCardThatFitsAndLeavesNothingOpen(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	t.Chdir(t.TempDir())
	d.insert(t, 0, family.ByName("sle4442"))
	d.insert(t, 1, family.ByName("mifare1k")).play("FF 88 00 3F 60 20 > 90 00", "FF D6 00 3F 10 01*6 FF 07 80 69 02*6 > 90 00")

	cardCommand(t, false, "dump a.card", "(contact): SLE4432 or SLE4442", "(contactless): MIFARE")
	cardCommand(t, true, "dump --code FFFFFF member.card", "Saved the sle4442")
	connectScripted(t, d.slots[0]).play("FF B1 00 00 04 > 07 00 00 00 90 00")
	cardCommand(t, true, "dump -k FFFFFFFFFFFF -k 010101010101 ticket.nfc", "Saved the mifare1k")
	connectScripted(t, d.slots[1]).play("FF 88 00 3F 60 20 > 63 00", "FF 88 00 03 60 20 > 90 00")

	read := family.ByName("mifare1k").New().Parts[family.Memory]
	for at := 0x30; at < len(read); at += 0x40 {
		clear(read[at:][:family.KeySize])
	}
	read[0x10], read[0x3FA] = 0x5A, 0x02
	noError(t, os.WriteFile("read.mfd", read, 0o600))
	cardCommand(t, false, "restore --keys ticket.nfc read.mfd", "as type mifare1k", "change 1 of the card's 32 keys", "nothing was written")
	cardCommand(t, true, "restore --yes --keys ticket.nfc read.mfd", "16 keys are zeros")
	cardCommand(t, true, "show "+d.path(1), "0010  5A 00", "0030  FF FF FF FF FF FF FF 07", "03F0  01 01 01 01 01 01 FF 07 80 69 02 FF")
}

func TestCopyingFindsAWrongI2CType(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	t.Chdir(t.TempDir())
	d.insert(t, 0, family.ByName("at24c16")).play("FF A4 00 00 01 01 > 90 00", "FF D0 00 10 02 11 22 > 90 00", "FF D0 07 10 01 33 > 90 00")
	cardCommand(t, false, "dump --type at24c256 a.card", "likely an at24c16")
	cardCommand(t, true, "dump --type at24c16 a.card")
	d.insert(t, 0, family.ByName("at24c02"))
	cardCommand(t, false, "restore --yes a.card", "likely an at24c02", "nothing was written")
	d.insert(t, 0, family.ByName("at24c16"))
	cardCommand(t, true, "restore a.card")
	cardCommand(t, true, "show "+d.path(0), "0010  11 22", "0710  33")
}

func TestCopyingATag(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	t.Chdir(t.TempDir())
	d.insert(t, 1, family.ByName("ntag215")).play("FF D6 00 81 04 01 02 03 04 > 90 00", "FF D6 00 82 04 01 00 00 00 > 90 00")
	cardCommand(t, true, "dump tag.json", "Saved the ntag215")
	d.insert(t, 1, family.ByName("ntag213"))
	cardCommand(t, false, "restore --yes tag.json", "likely of type ntag213", "nothing was written")
	d.insert(t, 1, family.ByName("ntag215"))
	cardCommand(t, false, "restore tag.json", "set the dynamic lock bits", "nothing was written")
	cardCommand(t, true, "restore --yes tag.json")
	cardCommand(t, true, "show "+d.path(1), "0204  01 02 03 04", "0208  01 00 00", "0214  FF FF FF FF")
}

// The daemon's system call filter would kill it for a chown.
func TestSavingAnotherUsersCardLeavesItTheirsToUse(t *testing.T) {
	const user = 1234
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	for _, mode := range []os.FileMode{0o666, 0o644} {
		card := d.insert(t, 0, family.ByName("sle4432"))
		noError(t, errors.Join(os.Chown(d.path(0), user, user), os.Chmod(d.path(0), mode)))
		card.play("FF D0 00 30 01 5A > 90 00", "FF D0 00 31 01 A5 > 90 00")
		folder, err := os.Open(d.dir) // the user could not reach it by its path
		noError(t, err)
		use := exec.Command("sh", "-c", "grep -q '5A A5' /proc/self/fd/3/contact.card && test -w /proc/self/fd/3/contact.card")
		use.Dir, use.ExtraFiles = "/", []*os.File{folder}
		use.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
		if out, err := use.CombinedOutput(); err != nil {
			t.Errorf("mode %o: the owner cannot read and write the card: %v %s", mode, err, out)
		}
		noError(t, folder.Close())
	}
}
