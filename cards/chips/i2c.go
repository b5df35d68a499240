package chips

import "goifd/internal/card/family"

// Bus is the two wires of an EEPROM. The chip cannot know how many address bytes the reader meant.
type Bus interface {
	// Send addresses the chip with the three low bits of the device address and gives it bytes. Only a
	// stop makes it store those that follow its address.
	Send(device int, bytes []byte, stop bool)
	// Receive appends n bytes from the chip's current address on.
	Receive(dst []byte, n int) []byte
}

type i2c struct {
	image   *family.Image
	pointer int
	stuck   bool // the pointer does not move on
}

func (c *i2c) restart() { c.pointer, c.stuck = 0, false }

func (c *i2c) Send(device int, bytes []byte, stop bool) {
	memory, page := c.image.Parts[family.Memory], c.image.Chip.Page
	c.stuck = false
	switch {
	case len(bytes) == 0:
		return
	case c.image.Chip.Family == family.I2CSmall:
		c.pointer, bytes = device<<8|int(bytes[0]), bytes[1:]
	case len(bytes) == 1 && c.image.HalfAddress == family.HalfIsIgnored:
		return
	case len(bytes) == 1:
		c.stuck = c.image.HalfAddress == family.HalfRepeatsByte
		c.pointer, bytes = device<<16|int(bytes[0])<<8|c.pointer&0xFF, nil
	default:
		c.pointer, bytes = device<<16|int(bytes[0])<<8|int(bytes[1]), bytes[2:]
	}
	c.pointer %= len(memory)
	for _, b := range bytes {
		if stop {
			memory[c.pointer] = b
		}
		c.pointer = nextWithin(c.pointer, page)
	}
}

func (c *i2c) Receive(dst []byte, n int) []byte {
	memory := c.image.Parts[family.Memory]
	for range n {
		dst = append(dst, memory[c.pointer])
		if !c.stuck {
			c.pointer = nextWithin(c.pointer, len(memory))
		}
	}
	return dst
}

// nextWithin returns the address after one, wrapping inside its unit.
func nextWithin(address, unit int) int { return address - address%unit + (address+1)%unit }
