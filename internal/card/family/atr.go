package family

import (
	"bytes"
	"encoding/binary"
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

// The historical bytes that PC/SC part 3 gives a storage card: this start, a standard, a name of two
// bytes, and four zeros.
const (
	storageHistory = "\x80\x4F\x0C\xA0\x00\x00\x03\x06"
	standardTypeA  = 0x03
)

// Guess is what an ATR tells of a card.
type Guess struct {
	Family *Family // nil if nothing; I2CSmall stands for both I2C families
	Size   int     // of a MIFARE card; a tag that calls itself Ultralight may be larger
	Chip   string  // the likeliest type, if there is one
}

// mark is what shows a family in an ATR: a contact chip's first bytes, or a storage card's name.
type mark struct {
	header string
	name   uint16
	size   int
	chip   string
	rare   bool // most readers give the chip its family's first name
}

// FromATR tells a memory card's family.
func FromATR(atr []byte) Guess {
	header, contact := bytes.CutPrefix(atr, []byte(memoryATR))
	// Readers disagree on the standard's byte, so the name alone decides.
	rest, storage := bytes.CutPrefix(atr, []byte("\x3B\x8F\x80\x01"+storageHistory))
	for _, e := range table {
		for _, m := range e.marks {
			if contact && len(header) == 4 && m.header != "" && string(header[:len(m.header)]) == m.header ||
				storage && len(rest) == 8 && m.name != 0 && binary.BigEndian.Uint16(rest[1:]) == m.name {
				return Guess{e.family, m.size, m.chip}
			}
		}
	}
	return Guess{}
}

// storageName returns the name of a chip's own mark, else of its family's first.
func (c *Chip) storageName() uint16 {
	for _, e := range table {
		if e.family == c.Family && len(e.marks) > 0 {
			own := slices.IndexFunc(e.marks, func(m mark) bool { return m.chip == c.Name && !m.rare })
			return e.marks[max(own, 0)].name
		}
	}
	return 0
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
	if name := m.Chip.storageName(); name != 0 {
		return ContactlessATR(append([]byte(storageHistory), standardTypeA, byte(name>>8), byte(name), 0, 0, 0, 0))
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
