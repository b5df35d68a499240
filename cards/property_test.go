package cards_test

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"goifd/cards"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/iso7816"
)

var instructions = []byte{0x00, 0x01, 0x05, 0x20, 0x82, 0x84, 0x86, 0x88, 0xA4, 0xB0, 0xB1, 0xB2, 0xB3, 0xB4, 0xC0, 0xCA, 0xD0, 0xD1, 0xD2, 0xD3, 0xD4, 0xD6, 0xD7}

// anyCommand is mostly well formed, so that it gets past the first checks.
var anyCommand = rapid.Custom(func(t *rapid.T) []byte {
	small := rapid.OneOf(rapid.Just[byte](0), rapid.ByteMax(9), rapid.Byte())
	c := []byte{0xFF, rapid.SampledFrom(instructions).Draw(t, "ins"), small.Draw(t, "p1"), small.Draw(t, "p2")}
	n := rapid.OneOf(rapid.IntRange(0, 8), rapid.SampledFrom([]int{16, 48, 255, 256, 1024})).Draw(t, "length")
	data := bytes.Repeat([]byte{rapid.OneOf(small, rapid.Just[byte](0xFF)).Draw(t, "data")}, n)
	switch rapid.IntRange(0, 5).Draw(t, "form") {
	case 0:
		return append(c, byte(n))
	case 1:
		return append(c, 0, byte(n>>8), byte(n))
	case 2:
		return append(append(c, 0, byte(n>>8), byte(n)), data...)
	case 3:
		return slices.Concat(c, rapid.SliceOfN(rapid.Byte(), 0, 8).Draw(t, "tail"))[:rapid.IntRange(0, 4).Draw(t, "cut")]
	}
	return append(append(c, byte(n)), data...)
})

// open selects the card and presents its factory secret.
func open(s *cardtest.Slot, image *family.Image) {
	chip := image.Chip
	_, _ = s.Transmit(chip.Family.Append(nil, family.Request{Op: family.Select}))
	_, _ = s.Transmit(hex("FF 88 00 04 60 00"))
	if len(chip.Codes) > 0 {
		_, _ = s.Transmit(chip.Family.AppendPresent(nil, &chip.Codes[0], image.Bytes(chip.Codes[0].Span)))
	}
	s.Sent = nil
}

// survives checks that a command gets a status word or an error, and that the layer's own pieces are short APDUs.
func survives(t rapid.TB, s *cardtest.Slot, command []byte) {
	s.Sent = nil
	if reply, err := s.Transmit(command); err == nil && len(reply) < 2 {
		t.Fatalf("% X: the reply is % X", command, reply)
	}
	for _, sent := range s.Sent {
		if c, err := iso7816.ParseCommand(sent); !bytes.Equal(sent, command) && (err != nil || c.Extended) {
			t.Fatalf("% X: the layer sent % X", command, sent)
		}
	}
}

func TestNoCommandPanics(t *testing.T) {
	for _, chip := range family.Chips() {
		rapid.Check(t, func(t *rapid.T) {
			image := chip.New()
			o := cards.Options{Guards: rapid.Bool().Draw(t, "guards"), Portable: rapid.Bool().Draw(t, "portable")}
			s := cardtest.NewSlot(rapid.SampledFrom(cardtest.Models(chip.Family)).Draw(t, "reader"), image, o)
			if rapid.Bool().Draw(t, "open") {
				open(s, image)
			}
			for _, command := range rapid.SliceOfN(anyCommand, 1, 20).Draw(t, "commands") {
				survives(t, s, command)
			}
		})
	}
}

// FuzzCommands takes commands, each after its length. With lie set, the reader's answers come from them too.
func FuzzCommands(f *testing.F) {
	for i := range family.Chips() {
		f.Add(uint8(i), uint8(i), false, hex("06 FF D6 00 20 01 00 07 FF B0 00 00 00 01 00 08 FF 20 00 00 03 FF FF FF"))
		f.Add(uint8(i), uint8(i), true, hex("06 FF D6 00 04 01 00 03 00 90 00 05 FF CA 00 00 00 02 90 00"))
	}
	f.Fuzz(func(t *testing.T, card, settings uint8, lie bool, input []byte) {
		next := func() (b []byte) {
			if len(input) > 0 {
				n := min(1+int(input[0]), len(input))
				b, input = input[1:n], input[n:]
			}
			return b
		}
		image := family.Chips()[int(card)%len(family.Chips())].New()
		models := cardtest.Models(image.Chip.Family)
		s := cardtest.NewSlot(models[int(settings>>3)%len(models)], image, cards.Options{Guards: settings&1 != 0, Portable: settings&2 != 0})
		if settings&4 != 0 {
			open(s, image)
		}
		if lie {
			s.Tamper = func([]byte, func([]byte) []byte) ([]byte, error) { return next(), nil }
		}
		for len(input) > 0 {
			survives(t, s, next())
		}
	})
}

// harmless draws a command that the manuals allow for a chip and that stays inside it. It is written
// from the manuals, not from the tables that the guards read.
func harmless(t *rapid.T, chip *family.Chip) []byte {
	data := func(n int) []byte {
		return append([]byte{byte(n)}, rapid.SliceOfN(rapid.Byte(), n, n).Draw(t, "data")...)
	}
	pick := func(options ...[]byte) []byte { return rapid.SampledFrom(options).Draw(t, "command") }
	// Half of the writes end on the last byte.
	write := func(ins byte, size int) []byte {
		n := rapid.IntRange(1, min(size, 255)).Draw(t, "length")
		at := rapid.OneOf(rapid.Just(size-n), rapid.IntRange(0, size-n)).Draw(t, "address")
		return append([]byte{0xFF, ins, byte(at >> 8), byte(at)}, data(n)...)
	}
	with := func(header string, n int) []byte { return append(hex(header), data(n)...) }
	size := chip.Size(family.Memory)
	read := []byte{0xFF, 0xB0, 0, rapid.Byte().Draw(t, "at"), rapid.ByteRange(1, 240).Draw(t, "le")}
	switch chip.Family {
	case family.I2CSmall, family.I2CLarge:
		return pick(read, write(0xD0|byte(size>>17), min(size, 1<<16)), hex("FF 01 00 00 01 05"))
	case family.AT88SC153:
		return pick(read, write(0xD0+rapid.ByteMax(3).Draw(t, "zone"), 64), with("FF D4 00 00", 1), with("FF 20 00 03", 3), with("FF 84 00 00", 8))
	case family.AT88SC1608:
		return pick(read, write(0xD0, 2048), write(0xD1, 128), with("FF D1 07 80", 1), with("FF 20 00 00", 4), with("FF 82 00 00", 8))
	case family.SLE4428:
		return pick(read, write(0xD0, 1024), write(0xD1, 1024), with("FF 20 00 00", 2), hex("FF B2 03 00 20"), hex("FF B1 00 00 03"))
	case family.SLE4442:
		return pick(read, write(0xD0, 256), write(0xD1, 32), with("FF 20 00 00", 3), with("FF D2 00 01", 3), hex("FF B2 00 00 04"))
	case family.SLE4436:
		return pick(read, []byte{0xFF, 0xD0, 0, byte(size - 1), 2, 3, 0}, hex("FF 20 00 00 04 09 01 02 03"), hex("FF C0 00 00 02"))
	case family.SLE4404:
		return pick(read, write(0xD0, size), with("FF 20 04 08", 2), with("FF 20 40 28", 4), hex("FF D2 00 02 00"))
	case family.AT88SC10x:
		return pick(read, write(0xD0, size), with("FF 20 08 0A", 2), with("FF 20 00 96", 4), with("FF 20 00 56", 6), with("FF 20 80 9C", 4),
			with("FF 20 00 36", 6), with("FF 20 80 5C", 4), with("FF 20 00 C0", 6), hex("FF D2 00 0E 00"), hex("FF 05 00 00 04 05 B0 01 01"))
	case family.Ultralight:
		return pick(read, append([]byte{0xFF, 0xD6, 0, read[3]}, data(4)...), with("FF D6 00 07", 16))
	case family.Classic: // follows
	default:
		t.Fatalf("harmless lacks a case with the manual's commands for %s", chip.Family.Name)
	}
	block := rapid.IntRange(0, size/16-1).Draw(t, "block")
	header, left := []byte{0xFF, 0xD6, 0, byte(block)}, 3-block%4
	if block >= 128 {
		left = 15 - block%16
	}
	if left > 0 {
		blocks := rapid.IntRange(1, left).Draw(t, "blocks")
		return pick(read, append(header, data(16*blocks)...), append([]byte{0xFF, 0xD7, 0, byte(block), 5, 0}, data(4)[1:]...))
	}
	trailer, nibble := data(16), rapid.ByteMax(15)
	c1, c2, c3 := nibble.Draw(t, "c1"), nibble.Draw(t, "c2"), nibble.Draw(t, "c3")
	copy(trailer[1+6:], []byte{^(c2<<4 | c1), c1<<4 | ^c3&15, c3<<4 | c2})
	return pick(append(header, trailer...), with("FF 82 00 00", 6), []byte{0xFF, 0x88, 0, byte(block), 0x61, 0})
}

func TestHarmlessValidCommandsPassByteForByte(t *testing.T) {
	for _, chip := range family.Chips() {
		if chip.Family.Type == 0 && chip.Family.Block == 0 {
			continue
		}
		rapid.Check(t, func(t *rapid.T) {
			image := chip.New()
			s := cardtest.NewSlot(rapid.SampledFrom(cardtest.Models(chip.Family)).Draw(t, "reader"), image, defaults)
			if rapid.Bool().Draw(t, "open") {
				open(s, image)
			}
			var answer []byte
			s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
				answer = reader(command)
				return answer, nil
			}
			command := harmless(t, chip)
			got, err := s.Transmit(command)
			if err != nil || len(s.Sent) != 1 || !bytes.Equal(s.Sent[0], command) || !bytes.Equal(got, answer) {
				t.Fatalf("%s: % X gave % X, %v; the reader got % X", chip.Name, command, got, err, s.Sent)
			}
		})
	}
}
