package ndef

import (
	"errors"
	"fmt"
)

// What a Type 4 tag is selected by.
const (
	Application   = "\xD2\x76\x00\x00\x85\x01\x01"
	ApplicationV1 = "\xD2\x76\x00\x00\x85\x01\x00"
	ContainerFile = "\xE1\x03"
)

// The lengths of the shortest capability container, and of one for a file with a length of four bytes.
const (
	ContainerSize         = 15
	ExtendedContainerSize = 17
)

// Container is what the capability container of a Type 4 tag says of its NDEF file.
type Container struct {
	MLe, MLc           int // the most bytes for one read, and for one write
	File               string
	Size               int // as far as READ BINARY can address it
	LengthSize         int // of the message's length, which the file starts with
	Readable, Writable bool
}

// ParseContainer reads the start of the file E103.
func ParseContainer(b []byte) (Container, error) {
	const fileControl, extendedControl, reach = 0x0406, 0x0608, 0x8000
	in := cursor{rest: b}
	in.take(2)
	version := in.number(1)
	c := Container{MLe: int(in.number(2)), MLc: int(in.number(2)), LengthSize: 2}
	control := in.number(2)
	if control == extendedControl {
		c.LengthSize = 4
	}
	c.File, c.Size = string(in.take(2)), int(min(in.number(uint32(c.LengthSize)), reach))
	c.Readable, c.Writable = in.number(1) == 0, in.number(1) == 0
	switch {
	case in.short, control != fileControl && control != extendedControl, c.MLe == 0, c.Size < c.LengthSize, c.File == ContainerFile:
		return c, errors.New("the card's capability container is damaged")
	case version>>4 < 1 || version>>4 > 3:
		return c, fmt.Errorf("the card follows version %d.%d of the Type 4 mapping, which goifd does not know", version>>4, version&0x0F)
	}
	return c, nil
}
