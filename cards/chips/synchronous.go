package chips

import (
	"bytes"
	"cmp"

	"goifd/internal/card/family"
)

// Synchronous is a contact memory chip with rules of access. Like the real ones it never says that it
// refused, and its addresses wrap.
type Synchronous interface {
	Chip() *family.Chip
	Read(dst []byte, part family.Part, address, n int) []byte
	// ReadProtection appends n bytes of protection bits, from that of an address on.
	ReadProtection(dst []byte, address, n int) []byte
	// Write is one write cycle.
	Write(part family.Part, address int, data []byte)
	// WriteWithCarry refills the counter's next lower stage if it clears a bit.
	WriteWithCarry(address int, b byte)
	// Protect locks each byte that equals the one given for it.
	Protect(address int, data []byte)
	// Erase sets the 16-bit word that holds an address.
	Erase(address int)
	// Present compares a code, after using a try if the reader asks for that. It reports false if none was left.
	Present(code *family.Code, value []byte, useTry bool) bool
	// Blow clears a fuse's bit, given the level of the reset pin.
	Blow(bit int, rst byte)
}

type synchronous struct{ family.State }

func (c *synchronous) restart() { c.Active = nil }

func (c *synchronous) Chip() *family.Chip { return c.Image.Chip }

func (c *synchronous) Read(dst []byte, part family.Part, address, n int) []byte {
	content := c.Parts[part]
	address %= len(content)
	for range n {
		if c.CanRead(part, address) {
			dst = append(dst, content[address])
		} else {
			dst = append(dst, c.Hidden())
		}
		address = nextWithin(address, min(cmp.Or(c.Chip().Family.Bank, len(content)), len(content)))
	}
	return dst
}

func (c *synchronous) ReadProtection(dst []byte, address, n int) []byte {
	for i := range 8 * n {
		if i%8 == 0 {
			dst = append(dst, 0)
		}
		if !c.Locked((address + i) % len(c.Parts[family.Memory])) {
			dst[len(dst)-1] |= 1 << (i % 8)
		}
	}
	return dst
}

func (c *synchronous) Write(part family.Part, address int, data []byte) {
	content := c.Parts[part]
	address %= len(content)
	for _, b := range data {
		if c.ClearsOnly(part, address) {
			b &= content[address]
		}
		if c.CanWrite(part, address) {
			content[address] = b
		}
		address = nextWithin(address, min(cmp.Or(c.Chip().Page, len(content)), len(content)))
	}
}

func (c *synchronous) WriteWithCarry(address int, b byte) {
	memory := c.Parts[family.Memory]
	address %= len(memory)
	old := memory[address]
	c.Write(family.Memory, address, []byte{b})
	if memory[address] != old && family.FirstStage <= address && address < family.LastStage {
		memory[address+1] = 0xFF
	}
}

func (c *synchronous) Protect(address int, data []byte) {
	memory, protection := c.Parts[family.Memory], c.Parts[family.Protection]
	for i, b := range data {
		if at := (address + i) % (8 * len(protection)); memory[at] == b && c.CanWrite(family.Protection, at/8) {
			protection[at/8] &^= 1 << (at % 8)
		}
	}
}

func (c *synchronous) Erase(address int) {
	memory := c.Parts[family.Memory]
	if address = address % len(memory) &^ 1; c.CanErase(address) {
		memory[address], memory[address+1] = 0xFF, 0xFF
	}
}

func (c *synchronous) Present(code *family.Code, value []byte, useTry bool) bool {
	if !c.Usable(code) && code.Erases.Length == 0 {
		return true // a prepaid card in use has money where its counter was
	}
	counter := c.Bytes(code.Counter.Span())
	used := useTry && code.Counter.Use(counter)
	right := c.Usable(code) && (used || !c.Counted(code)) && bytes.Equal(value, c.Bytes(code.Span))
	switch {
	case code.Erases.Length == 0:
		if right {
			c.Active = code
		} else if !c.Chip().Family.StaysOpen {
			c.Active = nil
		}
	case right:
		copy(c.Bytes(code.Erases), bytes.Repeat([]byte{0xFF}, code.Erases.Length))
	}
	if right && code.Restores {
		code.Counter.Fill(counter)
	}
	return used || !useTry || !c.Counted(code)
}

func (c *synchronous) Blow(bit int, rst byte) {
	for _, fuse := range c.Chip().Fuses {
		if fuse.Bit == bit && fuse.RST == rst && c.CanBlow() {
			c.Parts[family.Memory][bit/8] &^= 1 << (bit % 8)
		}
	}
}
