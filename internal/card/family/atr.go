package family

import (
	"bytes"
	"math/bits"
	"slices"
)

// A reader makes up a contact memory card's ATR from 3B 04 and the chip's first four bytes.
const (
	memoryATR  = "\x3B\x04"
	headerI2C  = "I2C." // such a chip has no answer to reset
	header153  = "\x2C\xAA\x55\xA1"
	header1608 = "\x2C\xAA\x55\xA0"
	header4428 = "\x92\x23" // ISO 7816-10: three wires, 1024 bytes
	header4442 = "\xA2\x13" // two wires, 256 bytes
	header102  = "\xF0\xF0"
)

// storageHistory starts the historical bytes that PC/SC part 3 gives an ISO 14443-3 card of type A.
const storageHistory = "\x80\x4F\x0C\xA0\x00\x00\x03\x06\x03\x00"

// Guess is what an ATR tells of a card.
type Guess struct {
	Family *Family // nil if nothing; I2CSmall stands for both I2C families
	Size   int     // of a MIFARE card; a tag that calls itself Ultralight may be larger
	Chip   string  // the likeliest type, if there is one
}

var headers = [...]struct {
	start string
	Guess
}{
	{headerI2C, Guess{Family: I2CSmall}},
	{header153, Guess{Family: AT88SC153, Chip: "at88sc153"}},
	{header1608, Guess{Family: AT88SC1608, Chip: "at88sc1608"}},
	{header4428, Guess{Family: SLE4428, Chip: "sle4428"}},
	{header4442, Guess{Family: SLE4442, Chip: "sle4442"}},
	{header102, Guess{Family: AT88SC10x, Chip: "at88sc102"}},
}

// storageCards goes by the second byte of the card's name.
var storageCards = [...]struct {
	name byte
	Guess
}{
	{0x26, Guess{Classic, 320, "mifaremini"}},
	{0x01, Guess{Classic, 1024, "mifare1k"}},
	{0x02, Guess{Classic, 4096, "mifare4k"}},
	{0x03, Guess{Ultralight, 64, "ultralight"}},
	{0x36, Guess{Family: Classic, Size: 2048}},   // MIFARE Plus 2K at security level 1
	{0x37, Guess{Classic, 4096, "mifare4k"}},     // and 4K
	{0x3A, Guess{Family: Ultralight, Size: 176}}, // Ultralight C, less its key
}

// FromATR tells a memory card's family.
func FromATR(atr []byte) Guess {
	if header, ok := bytes.CutPrefix(atr, []byte(memoryATR)); ok && len(header) == 4 {
		for _, h := range headers {
			if string(header[:len(h.start)]) == h.start {
				return h.Guess
			}
		}
	}
	if rest, ok := bytes.CutPrefix(atr, []byte("\x3B\x8F\x80\x01"+storageHistory)); ok && len(rest) == 6 {
		for _, s := range storageCards {
			if s.name == rest[0] {
				return s.Guess
			}
		}
	}
	return Guess{}
}

// ATR returns what an ACS reader reports for the card.
func (m *Image) ATR() []byte {
	switch f := m.Chip.Family; f {
	case Processor:
		return m.Parts[ATR]
	case I2CSmall, I2CLarge:
		return []byte(memoryATR + headerI2C)
	case AT88SC153, AT88SC1608:
		return append([]byte(memoryATR), m.Parts[Config][:4]...)
	case TypeA, DESFire:
		history, _ := historical(m.Parts[ATS])
		return ContactlessATR(history)
	case TypeB:
		return ContactlessATR(append(slices.Clone(m.Parts[ATQB]), m.Parts[MBLI][0]<<4))
	}
	for _, s := range storageCards {
		if s.Chip == m.Chip.Name {
			return ContactlessATR(append([]byte(storageHistory), s.name, 0, 0, 0, 0))
		}
	}
	return append([]byte(memoryATR), m.Parts[Memory][:4]...)
}

// ContactlessATR wraps at most 15 historical bytes as PC/SC part 3 says.
func ContactlessATR(history []byte) []byte {
	atr := append([]byte{0x3B, 0x80 | byte(len(history)), 0x80, 0x01}, history...)
	return append(atr, xor(atr[1:]))
}

// historical returns the bytes of an ATS that follow TL, T0 and the interface bytes (ISO 14443-4, 5.2).
func historical(ats []byte) ([]byte, bool) {
	if len(ats) == 0 || int(ats[0]) != len(ats) {
		return nil, false
	}
	if len(ats) == 1 {
		return nil, true
	}
	start := 2 + bits.OnesCount8(ats[1]&0x70)
	return ats[min(start, len(ats)):], start <= len(ats)
}
