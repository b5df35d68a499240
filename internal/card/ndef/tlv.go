package ndef

import (
	"errors"
	"slices"
)

// The types of the TLV blocks in the data area of a Type 2 tag or a MIFARE Classic.
const (
	nullTLV        = 0x00
	lockControl    = 0x01
	memoryControl  = 0x02
	MessageTLV     = 0x03
	proprietaryTLV = 0xFD
	Terminator     = 0xFE

	longLength = 0xFF // two bytes of length follow
)

// EmptyArea is how the data area of a newly formatted card starts.
const EmptyArea = "\x03\x00\xFE"

// Area is the part of a card's memory that holds TLV blocks.
type Area struct {
	Addresses []int
	At        func(address int) byte
	Type2     bool // control blocks reserve bytes, which the others step over
}

// Place is where an area has its message, or where one would go.
type Place struct {
	Addresses []int // from the block's type to the area's end
	Found     bool
	Message   []byte
	Followed  bool // by a proprietary block or another message
}

// ErrOverrun says that a message's length passes the end of the room for it.
var ErrOverrun = errors.New("the message claims to be longer than the card's room for it")

// block is a TLV block.
type block struct {
	kind        byte
	value, rest []int
}

// next returns the first block after any padding, where it starts, and whether it ends inside the area.
func (a Area) next(addresses []int) (b block, start []int, whole bool) {
	for len(addresses) > 0 && a.At(addresses[0]) == nullTLV {
		addresses = addresses[1:]
	}
	if len(addresses) < 2 || a.At(addresses[0]) == Terminator {
		return block{kind: Terminator}, addresses, false
	}
	b.kind = a.At(addresses[0])
	length, rest := int(a.At(addresses[1])), addresses[2:]
	if length == longLength && len(rest) >= 2 {
		length, rest = int(a.At(rest[0]))<<8|int(a.At(rest[1])), rest[2:]
	}
	if length > len(rest) {
		return b, addresses, false
	}
	b.value, b.rest = rest[:length], rest[length:]
	return b, addresses, true
}

func (a Area) bytes(addresses []int) []byte {
	value := make([]byte, len(addresses))
	for i, address := range addresses {
		value[i] = a.At(address)
	}
	return value
}

// Locate finds the first message. The place is good for a new message even with an error.
func (a Area) Locate() (Place, error) {
	p, known := Place{Addresses: a.Addresses}, true
	for rest := a.Addresses; ; {
		b, start, whole := a.next(rest)
		control := a.Type2 && (b.kind == lockControl || b.kind == memoryControl) && len(b.value) == 3
		switch {
		case b.kind == MessageTLV && whole:
			return Place{start, true, a.bytes(b.value), a.holdsMore(b.rest)}, nil
		case b.kind == MessageTLV:
			return p, ErrOverrun
		case !whole:
			return p, nil
		case control:
			b.rest = withoutReserved(b.rest, b.kind, a.bytes(b.value))
		}
		// A block of no known type is likely no block at all, so a new message does not go behind it.
		if rest, known = b.rest, known && (control || b.kind == proprietaryTLV); known {
			p.Addresses = rest
		}
	}
}

func (a Area) holdsMore(addresses []int) bool {
	b, _, whole := a.next(addresses)
	if b.kind == MessageTLV && whole {
		records, _ := Parse(a.bytes(b.value))
		return len(records) > 0
	}
	return b.kind == proprietaryTLV && whole
}

// withoutReserved drops the bytes that a control block names.
func withoutReserved(addresses []int, kind byte, value []byte) []int {
	first, size := int(value[0]>>4)<<(value[2]&0x0F)+int(value[0]&0x0F), int(value[1]-1)+1
	if kind == lockControl { // which counts bits
		size = (size + 7) / 8
	}
	return slices.DeleteFunc(slices.Clone(addresses), func(address int) bool { return first <= address && address < first+size })
}

// Capacity returns the length of the longest message that fits.
func (p Place) Capacity() int {
	return max(0, min(len(p.Addresses)-2, longLength-1), len(p.Addresses)-4)
}

// Block returns the bytes for the place's first addresses: a message that fits in its block, and a
// terminator if there is room.
func (p Place) Block(message []byte) []byte {
	head := []byte{MessageTLV, byte(len(message))}
	if len(message) >= longLength {
		head = []byte{MessageTLV, longLength, byte(len(message) >> 8), byte(len(message))}
	}
	b := slices.Concat(head, message, []byte{Terminator})
	return b[:min(len(b), len(p.Addresses))]
}
