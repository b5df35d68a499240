package ndeftag

import (
	"bytes"
	"errors"
	"slices"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
)

// memory is a model of a memory card. It reads what it lacks, and plans a write for each change.
type memory struct {
	planned plan
	unit    int                                                 // the bytes of one write
	fetch   func(block int) []byte                              // 16 bytes, or nil once the link has failed
	writer  func(number int, data []byte) (func() error, error) // the step that writes a unit, or why the card forbids it

	blocks  map[int][]byte
	refusal error // the first from writer
}

// bytesAt returns the model's own bytes from an address to the end of its block.
func (m *memory) bytesAt(address int) []byte {
	block := address / family.BlockSize
	if m.blocks[block] == nil {
		m.blocks[block] = make([]byte, family.BlockSize)
		copy(m.blocks[block], m.fetch(block))
	}
	return m.blocks[block][address%family.BlockSize:]
}

func (m *memory) at(address int) byte { return m.bytesAt(address)[0] }

// put plans to give addresses values, in their order, with one write for each unit that changes.
func (m *memory) put(addresses []int, values []byte) {
	for i := 0; i < len(values); {
		number := addresses[i] / m.unit
		unit := m.bytesAt(number * m.unit)[:m.unit]
		old := bytes.Clone(unit)
		for ; i < len(values) && addresses[i]/m.unit == number; i++ {
			unit[addresses[i]%m.unit] = values[i]
		}
		if !bytes.Equal(unit, old) && m.refusal == nil {
			var step func() error
			step, m.refusal = m.writer(number, bytes.Clone(unit))
			m.planned.steps = append(m.planned.steps, step)
		}
	}
}

func (m *memory) putAt(address int, values []byte) {
	m.put(span(address, address+len(values)), values)
}

func (m *memory) risk(risk string) {
	if !slices.Contains(m.planned.risks, risk) {
		m.planned.risks = append(m.planned.risks, risk)
	}
}

// holdsData reports whether any address has more than what an empty area does.
func (m *memory) holdsData(addresses []int) bool {
	return slices.ContainsFunc(addresses, func(address int) bool { return m.at(address) != 0 && m.at(address) != ndef.Terminator })
}

// store plans a message. A card writes a unit whole or not at all, so the one with the first byte of
// the length goes first, with a length of 0, and again last.
func (m *memory) store(area ndef.Area, message []byte) (*plan, error) {
	place, _ := area.Locate() // a block that overruns is data like any other
	if len(message) > place.Capacity() || len(place.Addresses) < 2 {
		return nil, tooLong(message, place.Capacity())
	} else if place.Found && bytes.Equal(place.Message, message) {
		return &m.planned, m.refusal
	}
	block, addresses := place.Block(message), place.Addresses
	if place.Followed || !valid(place.Message) || !place.Found && m.holdsData(addresses[:len(block)]) {
		m.risk(riskForeign)
	}
	body := 2 // the first byte after the length's unit
	for body < len(block) && addresses[body]/m.unit == addresses[1]/m.unit {
		body++
	}
	empty := []byte(ndef.EmptyArea)[:min(len(ndef.EmptyArea), body)]
	if addresses[0]/m.unit != addresses[1]/m.unit {
		m.put(addresses[1:], empty[1:])
	}
	m.put(addresses, empty)
	m.put(addresses[body:], block[body:])
	m.put(addresses, block[:body])
	return &m.planned, m.refusal
}

// content finds the message in an area.
func (m *memory) content(tag string, area ndef.Area, readOnly bool) (Content, error) {
	place, err := area.Locate()
	if err == nil && !place.Found && m.holdsData(place.Addresses) {
		err = errors.New("the card holds data that is no NDEF message")
	}
	return Content{tag, place.Capacity(), readOnly, place.Message}, err
}

func span(from, to int) (addresses []int) {
	for address := from; address < to; address++ {
		addresses = append(addresses, address)
	}
	return addresses
}
