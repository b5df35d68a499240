package e2e

import (
	"os"
	"testing"

	"goifd/internal/base/atomicfile"
	"goifd/internal/card/cardfile"
	"goifd/internal/rig/pcscd"
)

func TestWholeLifeOfAType4Tag(t *testing.T) {
	const application, container, file = "00 A4 04 00 07 D2 76 00 00 85 01 01 00 > 90 00", "00 A4 00 0C 02 E1 03 > ", "00 A4 00 0C 02 E1 04 > 90 00"
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	cardCommand(t, true, "new type4 --uid 04010203040506 "+d.path(1))
	tag := connectScripted(t, d.slots[1])
	tag.play("FF CA 00 00 00 > 04 01 02 03 04 05 06 90 00", container+"6A 82", application, "00 B0 00 00 02 > 69 86",
		container+"90 00", "00 B0 00 00 0F > 00 0F 20 00 3B 00 34 04 06 E1 04 20 00 00 00 90 00", "00 D6 00 0E 01 FF > 69 82",
		file, "00 B0 00 00 02 > 00 00 90 00", "00 B0 00 00 3C > 67 00", "00 D6 00 02 35 00*53 > 67 00", "00 D6 1F FF 02 01 02 > 6A 84",
		"00 B0 1F FF 02 > 00 62 82", "00 B0 20 00 01 > 6B 00", "00 D6 00 02 06 D1 01 02 55 04 61 > 90 00", "00 D6 00 00 02 00 06 > 90 00",
		"reset > 3B 81 80 01 80 80", "00 B0 00 00 02 > 69 86")
	ndefCommand(t, true, "", "read", "url: https://a\n")
	ndefCommand(t, true, "", "write --text hi", "Wrote 9 of the card's 8190 bytes")

	away := d.path(1) + "~"
	noError(t, os.Rename(d.path(1), away))
	pcscd.WaitEmpty(t, d.slots[1])
	noError(t, os.Rename(away, d.path(1)))
	connectScripted(t, d.slots[1]).play(application, file, "00 B0 00 00 0B > 00 09 D1 01 05 54 02 65 6E 68 69 90 00")
}

func TestWholeLifeOfAScriptedCardInEachSlot(t *testing.T) {
	const getData, contactATR = "00 CA 01 02 00 > ", "3B 95 18 81 31 FE 45 67 6F 69 66 64 E5"
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	for slot, atr := range []string{contactATR, "3B 85 80 01 67 6F 69 66 64 67", contactATR} {
		cardCommand(t, true, "new scripted "+d.path(slot))
		connectScripted(t, d.slots[slot]).play(getData+"69 85", "00 A4 04 00 01 F0 > 6A 82", "00 A4 04 00 06 F0 67 6F 69 66 64 00 > 90 00",
			getData+"68 65 6C 6C 6F 90 00", "00 B0 00 00 00 > 6D 00", "reset > "+atr, getData+"69 85")
	}
	cardCommand(t, true, "show "+d.path(0), "[script]\n00 A4 04 00 06 F0 67 6F 69 66 64 * = 90 00 (selected)\n")

	describe := func(slot int, rest string) scriptedCard {
		noError(t, os.Remove(d.path(slot)))
		pcscd.WaitEmpty(t, d.slots[slot])
		noError(t, atomicfile.Write(d.path(slot), []byte("format = 1\ntype = scripted\n"+rest), cardfile.Mode))
		return connectScripted(t, d.slots[slot])
	}
	describe(0, "atr = 3B 02 14 50\n[script]\nA0 A4 00 00 02 3F 00 = 9F 02\nA0 C0 00 00 02 = 12 34 90 00\n00 A4 * = 61 02\n").play(
		"A0 A4 00 00 02 3F 00 > 9F 02", "A0 C0 00 00 02 > 12 34 90 00", "00 A4 00 04 02 3F 00 > 61 02")
	describe(1, "uid = 08 01 02 03\nats = 05 78 80 70 02\n[script]\n* = 6A 82\n").play(
		"reset > 3B 80 80 01 01", "FF CA 00 00 00 > 08 01 02 03 90 00", "FF CA 01 00 00 > 05 78 80 70 02 90 00", "80 00 00 00 > 6A 82")
}
