// Package ndef encodes and decodes NFC Data Exchange Format messages, and the structures that hold them
// on a card. It does no I/O.
package ndef

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// TNF is the type name format, which says how to read a record's type.
type TNF uint8

// The formats.
const (
	Empty TNF = iota
	WellKnown
	Media
	AbsoluteURI
	External
	Unknown
	unchanged // of every chunk but the first
)

// The flags in a record's first byte.
const (
	messageBegin = 0x80
	messageEnd   = 0x40
	chunkFlag    = 0x20
	shortRecord  = 0x10
	hasID        = 0x08
	tnfMask      = 0x07
)

// Record is one record, with its chunks joined. Type and ID have at most 255 bytes.
type Record struct {
	TNF      TNF
	Type, ID string
	Payload  []byte
}

// Encode returns a message. With no record it is the empty message, of no bytes.
func Encode(records ...Record) (message []byte) {
	for i, r := range records {
		head := []byte{byte(r.TNF), byte(len(r.Type))}
		if i == 0 {
			head[0] |= messageBegin
		}
		if i == len(records)-1 {
			head[0] |= messageEnd
		}
		if len(r.Payload) <= 0xFF {
			head[0] |= shortRecord
			head = append(head, byte(len(r.Payload)))
		} else {
			head = binary.BigEndian.AppendUint32(head, uint32(len(r.Payload)))
		}
		if r.ID != "" {
			head[0] |= hasID
			head = append(head, byte(len(r.ID)))
		}
		message = append(message, slices.Concat(head, []byte(r.Type+r.ID), r.Payload)...)
	}
	return message
}

// Parse returns a message's records. It ignores what follows the last, as some writers count their padding.
func Parse(message []byte) (records []Record, err error) {
	in, chunked := cursor{rest: message}, false
	for len(message) > 0 {
		flags, r := in.record()
		switch first := len(records) == 0; {
		case in.short:
			err = errors.New("it is cut short")
		case first != (flags&messageBegin != 0):
			err = errors.New("only the first record, and that always, must be marked as the first")
		case chunked != (r.TNF == unchanged), chunked && r.Type+r.ID != "", flags&chunkFlag != 0 && flags&messageEnd != 0:
			err = errors.New("its chunks do not fit together")
		}
		if err != nil {
			return nil, fmt.Errorf("record %d: %w", len(records)+1, err)
		}
		if chunked {
			last := &records[len(records)-1]
			last.Payload = append(last.Payload, r.Payload...)
		} else {
			records = append(records, r)
		}
		if chunked = flags&chunkFlag != 0; flags&messageEnd != 0 {
			break
		}
	}
	return records, nil
}

// cursor consumes bytes, and remembers if they ran out.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) take(n uint32) []byte {
	if uint64(n) > uint64(len(c.rest)) {
		c.short = true
		return nil
	}
	taken := c.rest[:n:n]
	c.rest = c.rest[n:]
	return taken
}

func (c *cursor) number(size uint32) (n uint32) {
	for _, b := range c.take(size) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (c *cursor) record() (flags byte, r Record) {
	flags = byte(c.number(1))
	var lengthSize, idSize uint32 = 4, 0
	if flags&shortRecord != 0 {
		lengthSize = 1
	}
	if flags&hasID != 0 {
		idSize = 1
	}
	typeLength, payloadLength, idLength := c.number(1), c.number(lengthSize), c.number(idSize)
	return flags, Record{TNF(flags & tnfMask), string(c.take(typeLength)), string(c.take(idLength)), c.take(payloadLength)}
}
