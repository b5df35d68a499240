package cards_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/cardtest"
	"goifd/virtual"
)

func update(address int, data []byte) []byte {
	return append([]byte{0xFF, 0xD6 | byte(address>>16), byte(address >> 8), byte(address), 0, byte(len(data) >> 8), byte(len(data))}, data...)
}

func expectReply(t *testing.T, s *cardtest.Slot, command, data []byte, status string) {
	t.Helper()
	if got, err := s.Transmit(command); err != nil || !bytes.Equal(got, slices.Concat(data, hex(status))) {
		t.Fatalf("% .7X: got %d bytes that end in % X, error %v; want %d and %s", command, len(got), got[max(0, len(got)-2):], err, len(data), status)
	}
}

func TestUpdateSelectsByTheATR(t *testing.T) {
	s, _ := newCard(acr1281(), "sle4432", defaults)
	play(t, s, "FF D6 00 20 02 11 22 > 90 00")
	expectSent(t, s, "FF A4 00 00 01 06", "FF B0 00 20 02", "FF D0 00 20 02 11 22", "FF B0 00 20 02")
	play(t, s, "FF D6 00 20 01 33 > 90 00")
	expectSent(t, s, "FF B0 00 20 01", "FF D0 00 20 01 33", "FF B0 00 20 01")
}

func TestUpdateKeepsACodePresentedWithNoSelect(t *testing.T) {
	s, _ := newCard(acr1281(), "sle4442", defaults)
	play(t, s, "FF 20 00 00 03 FF FF FF > 90 07", "FF D6 00 20 02 11 22 > 90 00")
}

func TestUpdateWritesNothingBesideAProtectedByte(t *testing.T) {
	s, image := newCard(acr1281(), "sle4418", defaults)
	play(t, s, "FF D1 03 00 01 FF > 90 00")
	before := image.Clone()
	expectReply(t, s, update(0x20, make([]byte, 0x300)), nil, "69 82")
	if !image.Equal(before) {
		t.Error("a part was written")
	}
	data := make([]byte, 0x300)
	data[0x300-0x20] = 0xFF // what the byte holds
	expectReply(t, s, update(0x20, data), nil, "90 00")
}

func TestUpdateReportsAWrongReadBack(t *testing.T) {
	s, _ := newCard(acr1281(), "sle4432", defaults)
	s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
		if command[1] == 0xD0 {
			command[len(command)-1] ^= 1
		}
		return reader(command), nil
	}
	play(t, s, "FF D6 00 20 02 11 22 > 65 81")
}

func TestAShortAnswerIsNotTakenForData(t *testing.T) {
	s, _ := newCard(acr1281(), "sle4432", defaults)
	s.Tamper = func([]byte, func([]byte) []byte) ([]byte, error) { return hex("11 90 00"), nil }
	play(t, s, "FF B0 00 00 00 00 02 > 6F 00")
}

func i2cChips() []*family.Chip {
	return slices.DeleteFunc(slices.Clone(family.Chips()), func(c *family.Chip) bool { return !c.Family.IsI2C() })
}

// The layer is told nothing of the chip, and the contents are such as could mislead it.
func TestUpdateFindsItsWayOnEveryI2CChip(t *testing.T) {
	contents := map[string]func(at int) byte{
		"blank":    func(int) byte { return 0xFF },
		"counting": func(at int) byte { return byte(at) },
		// Half an address and the inverted byte point at a byte of that very value.
		"echoing": func(at int) byte {
			if at == 1 {
				return 0
			}
			return byte(at)
		},
		"mixed": func(at int) byte { return byte(at % 251) },
	}
	for _, chip := range i2cChips() {
		size := chip.Size(family.Memory)
		for name, content := range contents {
			for _, address := range []int{0, 5, size/2 - 3, size - 100, size - 99, size} {
				t.Run(fmt.Sprintf("%s/%s/%X", chip.Name, name, address), func(t *testing.T) {
					image := chip.New()
					memory := image.Parts[family.Memory]
					for at := range memory {
						memory[at] = content(at)
					}
					old, data := bytes.Clone(memory), isocard.Pattern(107)[7:]
					want, status, fits := bytes.Clone(old), "6B 00", address+len(data) <= size
					if fits {
						copy(want[address:], data)
						status = "90 00"
					} else if address>>17 != 0 {
						return // no command has such an address
					}
					s := cardtest.NewSlot(acr1281(), image, defaults)
					s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
						answer := reader(command)
						if end := address + len(data); fits && (!bytes.Equal(memory[:address], old[:address]) || !bytes.Equal(memory[end:], old[end:])) {
							t.Fatalf("% X touched a byte outside the write", command)
						}
						return answer, nil
					}
					expectReply(t, s, update(address, data), nil, status)
					if !bytes.Equal(memory, want) {
						t.Error("the memory is wrong")
					}
				})
			}
		}
	}
}

func TestUpdateIgnoresAndKeepsTheProgramsPageSize(t *testing.T) {
	s, image := newCard(acr1281(), "at24c02", defaults)
	play(t, s, "FF A4 00 00 01 01 > 90 00", "FF 01 00 00 01 07 > 90 00")
	expectReply(t, s, update(3, isocard.Pattern(200)), nil, "90 00")
	if !bytes.Equal(image.Parts[family.Memory][3:203], isocard.Pattern(200)) {
		t.Error("a page wrapped")
	}

	s, _ = newCard(acr1281(), "at24c512", defaults)
	play(t, s, "FF A4 00 00 01 02 > 90 00", "FF 01 00 00 01 04 > 90 00")
	expectReply(t, s, update(0xFF00, isocard.Pattern(256)), nil, "90 00")
	s.Sent = slices.DeleteFunc(s.Sent, func(c []byte) bool { return c[1] != 0x01 })
	expectSent(t, s, "FF 01 00 00 01 04", "FF 01 00 00 01 07", "FF 01 00 00 01 04")
}

func TestAWholeI2CCardTakesTheFewestExchanges(t *testing.T) {
	for _, p := range cardtest.Models(family.I2CLarge) {
		s, image := newCard(p, "at24c1024", defaults)
		data := isocard.Pattern(1 << 17)
		play(t, s, "FF A4 00 00 01 02 > 90 00")
		for at := 0; at < len(data); at += 0xFFFF {
			expectReply(t, s, update(at, data[at:min(at+0xFFFF, len(data))]), nil, "90 00")
		}
		if !bytes.Equal(image.Parts[family.Memory], data) {
			t.Fatal("the memory is wrong")
		}
		s.Sent = nil
		expectReply(t, s, hex("FF B0 00 00 00 00 00"), data[:1<<16], "90 00")
		expectReply(t, s, hex("FF B1 00 00 00 00 00"), data[1<<16:], "90 00")
		if want := 2 * 258; len(s.Sent) != want { // 255 bytes each, in each half
			t.Errorf("%s: %d exchanges, want %d", p.Model.Key, len(s.Sent), want)
		}
		expectReply(t, s, hex("FF B0 FF FE 00 00 04"), data[0xFFFE:0x10002], "90 00")
	}
}

func TestAWholeMIFARE4KTakesTheFewestExchanges(t *testing.T) {
	for _, c := range []struct {
		reader virtual.Profile
		want   int
	}{
		{acr1281(), 39 + 2*40}, // each further sector's authentication; each one's data, and its trailer
		{jinmuyu(), 39 + 256},
	} {
		s, image := newCard(c.reader, "mifare4k", defaults)
		data := bytes.Clone(image.Parts[family.Memory])
		for block := 1; block < 256; block++ {
			if block != family.Trailer(block) {
				copy(data[16*block:], isocard.Pattern(block + 16)[block:])
			}
		}
		play(t, s, "FF 88 00 00 60 00 > 90 00")
		s.Sent = nil
		expectReply(t, s, update(1, data[16:]), nil, "90 00")
		if !bytes.Equal(image.Parts[family.Memory], data) || len(s.Sent) > c.want {
			t.Fatalf("%d exchanges to write, or the memory is wrong", len(s.Sent))
		}
		for block := 3; block < 256; block = family.Trailer(block + 1) {
			clear(data[16*block:][:6]) // key A never shows
		}
		play(t, s, "FF 88 00 00 60 00 > 90 00")
		s.Sent = nil
		expectReply(t, s, hex("FF B0 00 00 00 10 00"), data, "90 00")
		if len(s.Sent) != c.want {
			t.Errorf("%s: %d exchanges, want %d", c.reader.Model.Key, len(s.Sent), c.want)
		}
	}
}

func TestExtendedLengthsAtTheEdges(t *testing.T) {
	s, _ := newCard(acr1281(), "sle4432", defaults)
	play(t, s,
		"FF D0 00 F0 00 00 10 5A*16 > 90 00",
		"FF D0 00 F0 00 00 11 00*17 > 6B 00",
		"FF B0 00 F0 00 00 00 > 5A*16 90 00",
		"FF B0 00 F0 00 00 11 > 5A*16 62 82",
		"FF B0 00 F0 00 01 00 > 5A*16 62 82",
		"FF B0 01 00 00 00 01 > 6B 00",
		"FF D6 00 20 > 67 00",
		"FF D6 00 20 02 00 > 67 00")
	s, image := newCard(acr1281(), "mifare1k", defaults)
	image.Set(family.Memory, 11*16, hex("01*6"))
	play(t, s,
		"FF B0 00 04 00 00 10 > 63 00", // the layer never opens the first sector
		"FF 88 00 04 60 20 > 90 00",
		"FF B0 00 04 00 00 50 > 63 00", // the next has another key
		"FF 88 00 3C 60 20 > 90 00",
		"FF B0 00 3F 00 00 20 > 00*6 FF 07 80 69 FF*6 62 82",
		"FF B0 00 40 00 00 10 > 6B 00",
		"FF D6 00 3C 00 00 05 00*5 > 67 00",
		"FF D6 00 40 00 00 10 00*16 > 6B 00")
}
