package cards_test

import (
	"bytes"
	"strings"
	"testing"

	"goifd/cards"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/readers"
	"goifd/virtual"
)

// These tests pin the bytes that the manuals print in their card chapters.

// playUnchanged also checks that each command, and nothing else, reached the reader.
func playUnchanged(t *testing.T, s *cardtest.Slot, lines ...string) {
	t.Helper()
	for _, line := range lines {
		s.Sent = nil
		play(t, s, line)
		if command, _, _ := strings.Cut(line, ">"); !strings.HasPrefix(command, "reset") {
			expectSent(t, s, command)
		}
	}
}

func onACSAntennas(t *testing.T, test func(*testing.T, virtual.Profile)) {
	for _, p := range []virtual.Profile{acr1281(), virtual.ACR1281S(), virtual.ACM1281U()} {
		t.Run(p.Model.Key, func(t *testing.T) { test(t, p) })
	}
}

// withValues returns a card with parts that a manual's example had.
func withValues(name string, values map[family.Part]string) *family.Image {
	image := family.ByName(name).New()
	for part, value := range values {
		image.Parts[part] = hex(value)
	}
	return image
}

func TestManualATRs(t *testing.T) {
	const storage = "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 "
	type values = map[family.Part]string
	for _, c := range []struct {
		reader virtual.Profile
		card   string
		values values
		atr    string
	}{
		{acr1281(), "mifare1k", nil, storage + "00 01 00 00 00 00 6A"},
		{acr1281(), "mifare4k", nil, storage + "00 02 00 00 00 00 69"},
		{acr1281(), "mifaremini", nil, storage + "00 26 00 00 00 00 4D"},
		{jinmuyu(), "mifare1k", nil, storage + "00 01 00 00 00 00 6A"},
		{jinmuyu(), "ultralight", nil, storage + "00 03 00 00 00 00 68"},
		{acr1281(), "desfire", nil, "3B 81 80 01 80 80"},
		{acr1281(), "iso14443b", nil, "3B 88 80 01 00 00 00 00 33 81 81 00 3A"},
		{acr1281(), "iso14443b", values{family.ATQB: "1C 2D 94 11 F7 71 85"}, "3B 88 80 01 1C 2D 94 11 F7 71 85 00 BE"},
		{
			jinmuyu(), "iso14443a", values{family.ATS: "10 78 80 90 02 20 90 00 00 00 00 00 26 1E 9A A6"},
			"3B 8B 80 01 20 90 00 00 00 00 00 26 1E 9A A6 BE",
		},
		{
			jinmuyu(), "iso14443b", values{family.UID: "20 16 21 EE", family.ATQB: "55 55 55 55 00 81 C1"},
			"3B 8C 80 01 50 20 16 21 EE 55 55 55 55 00 81 C1 E4",
		},
	} {
		play(t, cardtest.NewSlot(c.reader, withValues(c.card, c.values), defaults), "reset > "+c.atr)
	}
}

func TestManualMIFAREOnACS(t *testing.T) {
	onACSAntennas(t, func(t *testing.T, p virtual.Profile) {
		s, _ := newCard(p, "mifare4k", defaults)
		playUnchanged(t, s,
			"FF CA 00 00 00 > 67 6F 69 66 90 00",
			"FF 82 20 05 06 FF FF FF FF FF FF > 90 00",
			"FF 82 00 20 06 FF FF FF FF FF FF > 90 00",
			"FF 88 00 04 60 00 > 90 00",
			"FF 86 00 00 05 01 00 04 60 00 > 90 00",
			"FF D6 00 04 10 00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F > 90 00",
			"FF B0 00 04 10 > 00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F 90 00",
			"FF D7 00 05 05 00 00 00 00 01 > 90 00",
			"FF B1 00 05 00 > 00 00 00 01 90 00",
			"FF D7 00 05 02 03 06 > 90 00",
			"FF D7 00 05 05 01 00 00 00 05 > 90 00",
			"FF B1 00 05 00 > 00 00 00 06 90 00",
			"FF B1 00 06 00 > 00 00 00 01 90 00",
			"FF D7 00 06 05 00 FF FF FF FC > 90 00",
			"FF B1 00 06 00 > FF FF FF FC 90 00",
			"FF 88 00 80 60 05 > 90 00",
			"FF B0 00 80 F0 > 00*240 90 00",
			"FF B0 00 80 40 > 00*64 90 00")
		s, _ = newCard(p, "ultralight", defaults)
		playUnchanged(t, s, "FF D6 00 04 04 00 01 02 03 > 90 00", "FF B0 00 04 04 > 00 01 02 03 90 00")
	})
}

func TestManualDESFire(t *testing.T) {
	onACSAntennas(t, func(t *testing.T, p virtual.Profile) {
		playUnchanged(t, cardtest.NewSlot(p, withValues("desfire", map[family.Part]string{family.UID: "04 52 5A 19 B2 1B 80"}), defaults),
			"FF CA 01 00 00 > 06 75 77 81 02 80 90 00",
			"90 60 00 00 00 > 04 01 01 00 02 18 05 91 AF",
			"90 AF 00 00 00 > 04 01 01 00 06 18 05 91 AF",
			"90 AF 00 00 00 > 04 52 5A 19 B2 1B 80 8E 36 54 4D 40 26 04 91 00",
			"reset",
			"60 > AF 04 01 01 00 02 18 05",
			"AF > AF 04 01 01 00 06 18 05",
			"AF > 00 04 52 5A 19 B2 1B 80 8E 36 54 4D 40 26 04")
	})
}

// recorded is a contactless card that gave one answer.
type recorded struct{ command, answer []byte }

func (recorded) Reset(bool) []byte { return hex("3B 81 80 01 80 80") }
func (recorded) PowerOff()         {}
func (recorded) UID() []byte       { return hex("01 02 03 04") }
func (recorded) ATS() []byte       { return nil }
func (recorded) TypeB() bool       { return false }
func (r recorded) Transmit(command, response []byte) []byte {
	if !bytes.Equal(command, r.command) {
		return response
	}
	return append(response, r.answer...)
}

// The answers are random numbers or one card's data, so no emulation can give them.
func TestManualAnswersOfRealCardsPass(t *testing.T) {
	for _, line := range []string{
		"00 84 00 00 08 > 1A F7 F3 1B CD 2B A9 58 90 00",
		"80 B2 80 00 08 > 00 01 02 03 04 05 06 07 90 00",
		"90 0A 00 00 01 00 00 > 7B 18 92 9D 9A 25 05 21 91 AF",
		"0A 00 > AF 25 9C 65 0C 87 65 1D D7",
	} {
		command, answer, _ := strings.Cut(line, ">")
		for _, p := range cardtest.Models(family.DESFire) {
			o := cards.Options{Role: readers.Contactless, Guards: true, Portable: true}
			playUnchanged(t, cardtest.NewSlotWith(p, recorded{hex(command), hex(answer)}, o), line)
		}
	}
}

func TestManualJinmuyuClassic(t *testing.T) {
	s, image := newCard(jinmuyu(), "mifare1k", defaults)
	image.Set(family.Memory, 0x40, hex("F6 FF FF FF 09 00 00 00 F6 FF FF FF 04 FB 04 FB"))
	playUnchanged(t, s,
		"FF CA 00 00 00 > 67 6F 69 66 90 00",
		"FF 82 00 00 06 FF FF FF FF FF FF > 90 00",
		"FF 88 00 04 60 00 > 90 00",
		"FF 86 00 00 05 01 00 04 60 00 > 90 00",
		"FF B0 00 04 10 > F6 FF FF FF 09 00 00 00 F6 FF FF FF 04 FB 04 FB 90 00",
		"FF D6 00 04 10 00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF > 90 00",
		"FF D7 00 04 05 00 00 00 00 00 > 90 00",
		"FF D7 00 04 05 01 05 00 00 00 > 90 00",
		"FF D7 00 04 05 02 0A 00 00 00 > 90 00",
		"FF D7 00 04 02 03 05 > 90 00",
		// The manual prints F6 here, which its own steps cannot give: 0 + 5 - 10 is -5.
		"FF B1 00 05 04 > FB FF FF FF 90 00",
		"FF D7 00 04 05 02 05 00 00 00 > 90 00",
		"FF D7 00 04 02 03 05 > 90 00",
		"FF B1 00 05 04 > F6 FF FF FF 90 00",
		"FF B0 00 04 10 > F6 FF FF FF 09 00 00 00 F6 FF FF FF 04 FB 04 FB 90 00",

		"FF D6 00 04 10 00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F > 90 00",
		"FF D7 00 04 05 00 01 00 00 00 > 90 00",
		"FF B1 00 04 00 > 01 00 00 00 90 00",
		"FF D7 00 04 02 03 05 > 90 00",
		"FF D7 00 05 05 01 05 00 00 00 > 90 00",
		"FF B1 00 05 00 > 06 00 00 00 90 00",

		"FF B0 00 04 20 > 63 00",
		"FF 82 00 20 06 FF FF FF FF FF FF > 63 00",
		"FF 88 00 04 60 20 > 63 00")
}

func TestManualJinmuyuEncipheredKey(t *testing.T) {
	s, _ := newCard(jinmuyu(), "mifare1k", defaults)
	playUnchanged(t, s,
		"FF 82 00 01 06 00*6 > 90 00",
		"FF 82 60 01 08 C0 D6 1E B0 84 F9 43 57 > 63 00", // there is no reader key yet
		"FF 88 00 04 60 01 > 63 00",
		"FF 82 A0 00 10 00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF > 90 00",
		"FF 82 60 01 08 C0 D6 1E B0 84 F9 43 57 > 90 00",
		"FF 88 00 04 60 01 > 90 00")
}

func TestManualJinmuyuUltralight(t *testing.T) {
	s, image := newCard(jinmuyu(), "ultralight", defaults)
	if err := image.SetUID(hex("04 15 BA 8A 7C 3B 80")); err != nil {
		t.Fatal(err)
	}
	playUnchanged(t, s,
		"FF CA 00 00 00 > 07 04 15 BA 8A 7C 3B 80 44 00 00 90 00",
		"FF 00 FF FF 08 01 00 A2 04 01 02 03 04 > 90 00",
		"FF 00 FF FF 04 00 05 30 04 > 01 02 03 04 00*12 90 00",
		"FF 00 00 00 02 30 04 > 01 02 03 04 00*12 90 00",
		"FF D6 00 04 04 00 01 02 03 > 90 00",
		"FF 00 00 00 02 A0 06 > 90 00",
		"FF 00 00 00 10 44 55 66 77 EE*12 > 90 00",
		"FF D6 00 07 04 88 99 AA BB > 90 00",
		"FF D6 00 04 04 00 11 22 33 > 90 00",
		"FF B0 00 04 10 > 00 11 22 33 00 00 00 00 44 55 66 77 88 99 AA BB 90 00",
		"FF 00 00 00 02 30 10 > 63 00")
	s, _ = newCard(jinmuyu(), "iso14443a", defaults)
	playUnchanged(t, s, "FF CA 01 00 00 > 0A 78 77 81 02 67 6F 69 66 64 90 00", "FF 00 00 00 06 80 D2 00 00 01 5A > 5A 90 00 90 00")
}

func TestManualProtectionBytesByModel(t *testing.T) {
	for _, c := range []struct {
		reader virtual.Profile
		tail   string
	}{{acr1281(), "30 FF 1F F8"}, {virtual.ACR1281S(), "30 FF 1F F8"}, {virtual.ACR3901U(), ""}} {
		s, _ := newCard(c.reader, "sle4442", defaults)
		playUnchanged(t, s, "FF A4 00 00 01 06 > 90 00", "FF B0 00 00 04 > A2 13 10 91 "+c.tail+" 90 00")
		s, _ = newCard(c.reader, "sle4428", defaults)
		playUnchanged(t, s, "FF A4 00 00 01 05 > 90 00", "FF B2 00 10 01 > 1F 90 00")
	}
}

func TestSecretCiphersPassToARealReader(t *testing.T) {
	for name, lines := range map[string][]string{
		"at88sc153":  {"FF A4 00 00 01 03 > 90 00", "FF 84 00 00 08 11*8 > 90 00", "FF 82 00 00 08 22*8 > 90 00"},
		"at88sc1608": {"FF A4 00 00 01 04 > 90 00", "FF 84 00 00 08 11*8 > 90 00", "FF 82 00 00 08 22*8 > 90 00"},
		"sle4436":    {"FF A4 00 00 01 07 > 90 00", "FF 84 00 00 08 80 A0 11*6 > 61 02", "FF C0 00 00 02 > 12 34 90 00"},
	} {
		for _, o := range []cards.Options{defaults, portable} {
			s, _ := newCard(acr1281(), name, o)
			for _, line := range lines {
				_, answer, _ := strings.Cut(line, ">")
				s.Tamper = func([]byte, func([]byte) []byte) ([]byte, error) { return hex(answer), nil }
				playUnchanged(t, s, line)
			}
		}
	}
}
