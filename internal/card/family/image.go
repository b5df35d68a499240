package family

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"goifd/iso7816"
)

// Image is all that one card keeps without power.
type Image struct {
	Chip  *Chip
	Parts [partCount][]byte
	// HalfAddress is how this specimen behaves, if it is a large I2C chip. No file holds it.
	HalfAddress HalfAddress
	// Script is the rows of a scripted card, as text. No command changes it.
	Script string
	// unknown marks the bytes that a dump could not read. They hold what a new card does.
	unknown [partCount][]bool
}

// Bytes returns a span's bytes, not a copy.
func (m *Image) Bytes(s Span) []byte { return m.Parts[s.Part][s.Address:s.End()] }

// Whole returns the span of a part.
func (m *Image) Whole(p Part) Span { return Span{p, 0, len(m.Parts[p])} }

// Known reports whether every byte of a span is known.
func (m *Image) Known(s Span) bool {
	return m.unknown[s.Part] == nil || !slices.Contains(m.unknown[s.Part][s.Address:s.End()], true)
}

// SetKnown marks a span as known or not.
func (m *Image) SetKnown(s Span, known bool) {
	if m.unknown[s.Part] == nil {
		if known {
			return
		}
		m.unknown[s.Part] = make([]bool, len(m.Parts[s.Part]))
	}
	for i := s.Address; i < s.End(); i++ {
		m.unknown[s.Part][i] = !known
	}
}

// Set stores bytes and marks them as known.
func (m *Image) Set(part Part, address int, value []byte) {
	m.SetKnown(Span{part, address, copy(m.Parts[part][address:], value)}, true)
}

// Clone returns a deep copy.
func (m *Image) Clone() *Image {
	c := &Image{Chip: m.Chip, HalfAddress: m.HalfAddress, Script: m.Script}
	c.CopyFrom(m)
	return c
}

// CopyFrom makes m equal to another image of its chip. The addressed parts stay where they are.
func (m *Image) CopyFrom(other *Image) {
	for _, p := range m.Chip.Parts {
		m.Parts[p] = append(m.Parts[p][:0], other.Parts[p]...)
		m.unknown[p] = slices.Clone(other.unknown[p])
	}
}

// Equal compares the bytes of two images of one chip.
func (m *Image) Equal(other *Image) bool {
	for _, p := range m.Chip.Parts {
		if !bytes.Equal(m.Parts[p], other.Parts[p]) {
			return false
		}
	}
	return true
}

// Check says what is wrong with a value for a part that has no addresses.
func (c *Chip) Check(p Part, value []byte) error {
	lengths := []int{len(c.factory[p].start)}
	switch {
	case p == ATR:
		if len(value) > iso7816.MaxATR {
			return fmt.Errorf("an ATR has at most %d bytes", iso7816.MaxATR)
		}
		_, err := iso7816.ParseATR(value)
		return err
	case p == ATS:
		if history, ok := historical(value); !ok || len(history) > 15 {
			return errors.New("an ATS starts with its own length, and has at most 15 historical bytes")
		}
		return nil
	case p == PIN:
		if len(value) == 0 || len(value) > MaxPiece {
			return fmt.Errorf("a PIN has 1 to %d bytes", MaxPiece)
		}
		return nil
	case p == MBLI && len(value) == 1 && value[0] > 0x0F:
		return errors.New("MBLI is 00 to 0F")
	case p == UID && c.Family == Classic:
		lengths = []int{4, 7}
	case p == UID && (c.Family == TypeA || c.Scripted()):
		lengths = []int{4, 7, 10}
	}
	if slices.Contains(lengths, len(value)) {
		return nil
	}
	want := fmt.Sprint(lengths[0])
	for _, n := range lengths[1:] {
		want += fmt.Sprint(" or ", n)
	}
	return fmt.Errorf("the %v of type %s has %s bytes, not %d", p, c.Name, want, len(value))
}

// UID returns the identifier of a contactless card.
func (m *Image) UID() []byte {
	if pages := m.Parts[Memory]; m.Chip.Family == Ultralight {
		return append(pages[:3:3], pages[4:8]...)
	}
	return m.Parts[UID]
}

// SetUID changes the identifier, and the memory that repeats it.
func (m *Image) SetUID(uid []byte) error {
	switch f := m.Chip.Family; {
	case !f.Contactless && !m.Chip.Scripted():
		return fmt.Errorf("type %s has no UID", m.Chip.Name)
	case f == Ultralight && len(uid) != 7:
		return fmt.Errorf("the uid of type %s has 7 bytes, not %d", m.Chip.Name, len(uid))
	case f == Ultralight:
		const cascadeTag = 0x88
		m.Set(Memory, 0, slices.Concat(uid[:3], []byte{cascadeTag ^ xor(uid[:3])}, uid[3:], []byte{xor(uid[3:])}))
		return nil
	}
	if err := m.Chip.Check(UID, uid); err != nil {
		return err
	}
	m.Parts[UID] = bytes.Clone(uid)
	if m.Chip.Family == Classic {
		m.Set(Memory, 0, manufacturerBlock(uid, m.Chip.Size(Memory)))
	}
	return nil
}

func xor(b []byte) (sum byte) {
	for _, v := range b {
		sum ^= v
	}
	return sum
}

// Extend adds a byte to a list of spans in rising order.
func Extend(spans []Span, part Part, address int) []Span {
	if n := len(spans) - 1; n >= 0 && spans[n].Part == part && spans[n].End() == address {
		spans[n].Length++
		return spans
	}
	return append(spans, Span{part, address, 1})
}

// Addresses returns text such as "00-07, 15", which stops after a few spans.
func Addresses(spans []Span) string {
	const most = 8
	var items []string
	for _, s := range spans[:min(len(spans), most)] {
		item := fmt.Sprintf("%02X", s.Address)
		if s.Length > 1 {
			item += fmt.Sprintf("-%02X", s.End()-1)
		}
		items = append(items, item)
	}
	if len(spans) > most {
		items = append(items, "and more")
	}
	return strings.Join(items, ", ")
}
