package e2e

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"goifd/cards/chips"
	"goifd/internal/base/atomicfile"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/cardtest"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// cardDesk is a virtual reader under pcscd.
type cardDesk struct {
	*pcscd.Daemon
	dir   string
	slots []string
}

var cardFiles = [...]string{"contact.card", "contactless.card", "sam.card"}

func startCardDesk(t *testing.T, dir string, o pcscd.Options) *cardDesk {
	o.Readers = append(o.Readers, pcscd.Entry{Name: "Desk", Device: "virtual:" + dir})
	return &cardDesk{pcscd.Start(t, o), dir, pcscd.WaitReaders(t, "Desk", 3)}
}

func (d *cardDesk) path(slot int) string { return filepath.Join(d.dir, cardFiles[slot]) }

// insert takes the old card out first, so that the new one cannot be mistaken for it.
func (d *cardDesk) insert(t *testing.T, slot int, chip *family.Chip) scriptedCard {
	t.Helper()
	noError(t, os.RemoveAll(d.path(slot)))
	pcscd.WaitEmpty(t, d.slots[slot])
	noError(t, atomicfile.Write(d.path(slot), cardfile.Format(chip.New()), cardfile.Mode))
	return connectScripted(t, d.slots[slot])
}

func (d *cardDesk) playAll(t *testing.T, scripts string) {
	for _, script := range cardtest.Scripts(scripts) {
		t.Run(script.Name, func(t *testing.T) {
			slot := 0
			if script.Chip.Family.Contactless {
				slot = 1
			}
			script.Run(t, d.insert(t, slot, script.Chip))
		})
	}
}

// scriptedCard is a cardtest.Target.
type scriptedCard struct {
	*pcsc.Card
	t *testing.T
}

func connectScripted(t *testing.T, reader string) scriptedCard {
	return scriptedCard{pcscd.Connect(t, reader), t}
}

func (c scriptedCard) Reset() []byte {
	noError(c.t, c.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset))
	status, err := c.Status()
	noError(c.t, err)
	return status.ATR
}

func (c scriptedCard) play(lines ...string) {
	c.t.Helper()
	cardtest.Play(c.t, c, lines...)
}

// serialCardReader returns an ACR1281S-C1, whose slots are contactless, contact and SAM.
func serialCardReader(t *testing.T, settings string) (*pcscd.Daemon, *virtual.Firmware, *fault.Injector, []string) {
	firmware := virtual.New(virtual.ACR1281S())
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), firmware.Interface(0), serialport.Options{})
	noError(t, err)
	t.Cleanup(port.Close)
	d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Gate", Device: "serial:" + port.Path()}}, Settings: settings})
	return d, firmware, port.Faults(), pcscd.WaitReaders(t, "Gate", 3)
}

func TestWholeLifeOfEachCardFamily(t *testing.T) {
	startCardDesk(t, t.TempDir(), pcscd.Options{}).playAll(t, "life")
}

func TestWholeLifeOfEachTag(t *testing.T) {
	startCardDesk(t, t.TempDir(), pcscd.Options{}).playAll(t, "tags")
}

func TestTheTraceShowsNoCode(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{Settings: "trace = true"})
	d.insert(t, 0, family.ByName("sle4428")).play(
		"FF 20 00 00 02 FF FF > 90 FF", "FF D6 03 FE 02 C0 DE > 90 00", "FF D6 03 FC 04 11 FF C0 DE > 90 00",
		"FF B1 00 00 03 > FF C0 DE 90 00", "FF D0 00 20 02 AB CD > 90 00", "FF B0 00 20 02 > AB CD 90 00")
	if d.WaitLog(t, "< AB CD"); strings.Contains(d.Log(), "C0 DE") {
		t.Errorf("the log has the code:\n%s", d.Log())
	}
}

func TestPortableCardCommandsOnTheVirtualReader(t *testing.T) {
	startCardDesk(t, t.TempDir(), pcscd.Options{Settings: `dialect = "portable"`}).playAll(t, "portable")
}

func TestPortableCardCommandsOnTheSerialReader(t *testing.T) {
	_, firmware, _, slots := serialCardReader(t, `dialect = "portable"`)
	for _, script := range cardtest.Scripts("portable") {
		t.Run(script.Name, func(t *testing.T) {
			slot := 1
			if script.Chip.Family.Contactless {
				slot = 0
			}
			noError(t, firmware.Insert(slot, chips.New(script.Chip.New(), nil)))
			script.Run(t, connectScripted(t, slots[slot]))
			firmware.Remove(slot)
			pcscd.WaitEmpty(t, slots[slot])
		})
	}
}

func TestThreeVirtualCardsWorkAtOnce(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	tag, sam := d.insert(t, 1, family.ByName("mifare1k")), d.insert(t, 2, family.ByName("iso7816"))
	tag.play("FF 88 00 04 60 20 > 90 00")
	d.insert(t, 0, family.ByName("sle4442")).play("FF 20 00 00 03 FF FF FF > 90 07", "FF 20 00 00 01 FF > 67 00")
	sam.play("80 40 00 00 00 > 00 00 00 01 90 00")
	tag.play("FF B0 00 04 10 > 00*16 90 00")
	d.WaitLog(t, "67 00", "no try was used")

	noError(t, atomicfile.Write(d.path(2), cardfile.Format(family.ByName("iso7816").New()), cardfile.Mode))
	pcscd.WaitState(t, d.slots[2], "the SAM is swapped", func(s pcsc.State) bool { return s.Events() >= 3 })
	connectScripted(t, d.slots[2]).play("80 42 00 00 00 > 00 00 00 00 90 00")
	noError(t, os.Remove(d.path(2)))
	pcscd.WaitEmpty(t, d.slots[2])
}

func TestOneAPDUMoves64KB(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	card, data := d.insert(t, 0, family.ByName("at24c512")), isocard.Pattern(0xFFFF)
	pcscd.ExpectBytes(t, card.Card, slices.Concat(cardtest.Hex("FF D6 00 01 00 FF FF"), data), cardtest.Hex("90 00"))
	pcscd.ExpectBytes(t, card.Card, cardtest.Hex("FF B0 00 00 00 00 00"), slices.Concat([]byte{0xFF}, data, cardtest.Hex("90 00")))

	// The manual's two echo examples, of 263 and 775 bytes.
	tag := d.insert(t, 1, family.ByName("iso14443a"))
	for _, n := range []int{0x100, 0x300} {
		counting := make([]byte, n)
		for i := range counting {
			counting[i] = byte(i)
		}
		pcscd.ExpectBytes(t, tag.Card, slices.Concat([]byte{0x80, 0xD2, 0, 0, 0, byte(n >> 8), 0}, counting), append(counting, 0x90, 0))
	}
}

func TestAKilledPcscdLosesNoTry(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	d.insert(t, 0, family.ByName("sle4442")).play(
		"FF 20 00 00 03 FF FF FF > 90 07", "FF D6 00 20 02 11 22 > 90 00", "FF 20 00 00 03 00 00 00 > 90 03")
	d.Stop(t, syscall.SIGKILL)
	d.Start(t)
	connectScripted(t, d.slots[0]).play("FF B1 00 00 04 > 03 00 00 00 90 00", "FF B0 00 20 02 > 11 22 30 FF 1F F8 90 00")
}

func TestAFullOrReadOnlyDiskKeepsTheOldCard(t *testing.T) {
	dir := t.TempDir()
	noError(t, syscall.Mount("cards", dir, "tmpfs", 0, "size=64k"))
	t.Cleanup(func() { noError(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	d := startCardDesk(t, dir, pcscd.Options{})
	card := d.insert(t, 0, family.ByName("sle4442"))
	card.play("FF 20 00 00 03 FF FF FF > 90 07")
	refused := func(why string) {
		t.Helper()
		card.play("FF D0 00 20 01 11 > 65 81", "FF D6 00 20 01 11 > 65 81", "FF B0 00 20 01 > FF 30 FF 1F F8 90 00")
		d.WaitLog(t, "cannot save", why)
		litter, _ := filepath.Glob(filepath.Join(dir, ".*"))
		if text, _ := os.ReadFile(d.path(0)); !bytes.Equal(text, cardfile.Format(family.ByName("sle4442").New())) || litter != nil {
			t.Errorf("%s: %q is left, and the file is\n%s", why, litter, text)
		}
	}
	if err := os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	refused("no space left")
	noError(t, errors.Join(os.Remove(filepath.Join(dir, "filler")), syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, "")))
	refused("read-only file system")
	noError(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT, ""))
	card.play("FF D6 00 20 01 11 > 90 00")
}

func TestABrokenCardFileIsMuteAndALostFolderComesBack(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	noError(t, os.WriteFile(d.path(0), []byte("format = 1\ntype = sle4442\nnonsense\n"), 0o644))
	pcscd.WaitState(t, d.slots[0], "a mute card", func(s pcsc.State) bool { return s.Has(pcsc.StateMute) })
	d.WaitLog(t, "contact.card: line 3")

	noError(t, os.RemoveAll(d.dir))
	d.WaitLog(t, "the card folder was moved or removed")
	noError(t, os.Mkdir(d.dir, 0o755))
	pcscd.Run(t, pcscd.Tool(), "card", "new", "mifare1k", "--uid", "01020304", d.path(1))
	connectScripted(t, d.slots[1]).play("FF CA 00 00 00 > 01 02 03 04 90 00")
}

func TestALostReplyToAWrongCodeCostsOneTry(t *testing.T) {
	_, firmware, faults, slots := serialCardReader(t, "dialect = \"portable\"\ntimeout = \"1s\"")
	noError(t, firmware.Insert(1, chips.New(family.ByName("sle4442").New(), nil)))
	wrong := cardtest.Hex("FF 20 00 00 03 00 00 00")
	faults.Script(fault.Fault{Kind: fault.Swallow, Match: func(m []byte) bool { return bytes.HasSuffix(m, wrong) }})
	card := connectScripted(t, slots[1])
	if reply, err := card.Transmit(wrong); err == nil {
		t.Fatalf("got % X", reply)
	}
	noError(t, card.Disconnect(pcsc.Leave))
	connectScripted(t, slots[1]).play("FF B1 00 00 04 > 03 00 00 00 90 00")
}

// Some firmware fails the command, or gives it no status word.
func TestAMIFAREKeyWithADESFirePresentSpoilsNothing(t *testing.T) {
	d, firmware, faults, slots := serialCardReader(t, "")
	image := family.ByName("desfire").New()
	image.Parts[family.ATS] = cardtest.Hex("0E 75 77 81 02 D0 05 00 03 00 5E BB 00 00")
	noError(t, firmware.Insert(0, chips.New(image, nil)))
	card := connectScripted(t, slots[0])
	card.play("reset > 3B 89 80 01 D0 05 00 03 00 5E BB 00 00 3B")
	for _, f := range []fault.Fault{{Kind: fault.Fail, Code: 0xC3}, {Kind: fault.ShortData}, {Kind: fault.ShortData, N: 1}} {
		f.On = fwmsg.XfrBlock
		faults.Script(f)
		if reply, err := card.Transmit(cardtest.Hex("FF 82 00 20 06 FF*6")); err == nil {
			t.Errorf("%v: success with % X", f.Kind, reply)
		}
		card.play("90 60 00 00 00 > 04 01 01 00 02 18 05 91 AF")
	}
	d.WaitLog(t, "C3")
}

func TestCardDumpAndRestore(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	t.Chdir(t.TempDir())
	tool := func(answer, line string, succeeds bool, parts ...string) {
		t.Helper()
		out, err := pcscd.Try(t, answer, pcscd.Tool(), append([]string{"card"}, strings.Fields(line)...)...)
		if (err == nil) != succeeds || slices.ContainsFunc(parts, func(p string) bool { return !strings.Contains(out, p) }) {
			t.Fatalf("%s: %v, want %q in\n%s", line, err, parts, out)
		}
	}
	d.insert(t, 0, family.ByName("sle4442")).play(
		"FF 20 00 00 03 FF FF FF > 90 07", "FF D6 00 10 02 11 22 > 90 00", "FF D1 00 10 01 11 > 90 00", "FF D2 00 01 03 01 02 03 > 90 00")
	tool("", "dump blind.card", true, "100%", "01-03 of [security]", "Saved the sle4442")
	tool("", "dump --code 01:02:03 member.card", true)

	d.insert(t, 0, family.ByName("sle4442"))
	tool("", "restore member.card", false, "--code", "nothing was written")
	tool("", "restore --code 000000 member.card", false, "tries left: 2")
	tool("", "restore --yes --code 000000 member.card", false, "tries left: 1")
	tool("", "restore --yes --code 000000 member.card", false, "one try left", "--last-try")
	tool("y\nn\n", "restore --code FFFFFF member.card", false, "protection bits of 10", "nothing was written")
	tool("Y\r\n", "restore --code FFFFFF member.card", true, "reading back", "Wrote member.card")
	connectScripted(t, d.slots[0]).play(
		"FF D6 00 20 01 00 > 69 82", // the tool leaves no card open
		"FF B0 00 10 02 > 11 22 30 FF 1E F8 90 00", "FF 20 00 00 03 01 02 03 > 90 07")

	d.insert(t, 1, family.ByName("mifare4k")).play(
		"FF 88 00 80 60 20 > 90 00", "FF D6 00 80 F0 5A*240 > 90 00", "FF D6 00 8F 10 01*6 78 77 88 00 02*6 > 90 00")
	tool("", "dump ticket.card", false, "choose one with --reader")
	tool("", "dump -r contactless ticket.card", false, "--key")
	tool("", "dump -r contactless -k FFFFFFFFFFFF -k 010101010101 -k 020202020202 ticket.card", true)
	d.insert(t, 1, family.ByName("mifare4k"))
	tool("", "restore --yes -r contactless ticket.card", true)
	if got, want := pcscd.Run(t, pcscd.Tool(), "card", "show", d.path(1)), pcscd.Run(t, pcscd.Tool(), "card", "show", "ticket.card"); got != want || !strings.Contains(got, "5A up to 08EF") {
		t.Errorf("the card is\n%s", got)
	}
}
