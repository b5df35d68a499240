package chips

import (
	"bytes"
	"math"

	"goifd/internal/card/family"
)

// Tag is a MIFARE memory chip, above its link encryption. Each method reports whether the chip agreed;
// a refusal ends the authentication.
type Tag interface {
	Authenticate(block int, keyType byte, key []byte) bool
	// Read appends a block, or four pages.
	Read(dst []byte, block int) ([]byte, bool)
	// Write takes a block or a page.
	Write(block int, data []byte) bool
	// Transfer increments, decrements or copies the value in one block and stores the result in another.
	Transfer(operation byte, from int, operand int32, to int) bool
}

type classic struct {
	memory  []byte
	key     family.Keys // none until authenticated
	trailer int
}

func (c *classic) restart() { c.key = 0 }

func (c *classic) block(n int) []byte { return c.memory[n*family.BlockSize:][:family.BlockSize] }

func (c *classic) access() family.Access { return family.AccessOf(c.block(c.trailer)) }

func (c *classic) Authenticate(block int, keyType byte, key []byte) bool {
	c.key = 0
	if block*family.BlockSize >= len(c.memory) {
		return false
	}
	c.trailer = family.Trailer(block)
	switch trailer := c.block(c.trailer); {
	case keyType == family.KeyA && bytes.Equal(key, trailer[:family.KeySize]):
		c.key = family.WithA
	case keyType == family.KeyB && bytes.Equal(key, trailer[family.KeyBOffset:]):
		c.key = family.WithB
	}
	return c.key != 0
}

// agree ends the authentication unless ok.
func (c *classic) agree(ok bool) bool {
	if !ok {
		c.key = 0
	}
	return ok
}

// allows reports whether a block is in the authenticated sector, and the key among those with a right.
func (c *classic) allows(block int, keys family.Keys) bool {
	return c.agree(family.Trailer(block) == c.trailer && c.key&keys&c.access().Usable() != 0)
}

func (c *classic) Read(dst []byte, block int) ([]byte, bool) {
	if block != c.trailer {
		if !c.allows(block, c.access().Data(block).Read) {
			return dst, false
		}
		return append(dst, c.block(block)...), true
	}
	if !c.allows(block, c.key) {
		return dst, false
	}
	shown := [family.BlockSize]byte(c.block(block))
	clear(shown[:family.KeySize])
	if c.access().Trailer().ReadKeyB&c.key == 0 {
		clear(shown[family.KeyBOffset:])
	}
	return append(dst, shown[:]...), true
}

func (c *classic) Write(block int, data []byte) bool {
	if !c.agree(block != 0 && len(data) == family.BlockSize) {
		return false
	}
	if block != c.trailer {
		return c.allows(block, c.access().Data(block).Write) && copy(c.block(block), data) > 0
	}
	rights, trailer := c.access().Trailer(), c.block(block)
	if !c.allows(block, rights.WriteKeys|rights.WriteAccess) {
		return false
	}
	if rights.WriteKeys&c.key != 0 {
		copy(trailer, data[:family.KeySize])
		copy(trailer[family.KeyBOffset:], data[family.KeyBOffset:])
	}
	if rights.WriteAccess&c.key != 0 {
		copy(trailer[family.AccessOffset:family.KeyBOffset], data[family.AccessOffset:])
	}
	return true
}

func (c *classic) Transfer(operation byte, from int, operand int32, to int) bool {
	right, change := c.access().Data(from).Decrement, int64(0)
	switch operation {
	case family.ValueIncrement:
		right, change = c.access().Data(from).Increment, int64(operand&math.MaxInt32) // the chip ignores the sign
	case family.ValueDecrement:
		change = -int64(operand & math.MaxInt32)
	}
	if !c.allows(from, right) || !c.allows(to, c.access().Data(to).Decrement) {
		return false
	}
	value, address, ok := family.ParseValue(c.block(from))
	sum := int64(value) + change
	if !c.agree(ok && from != c.trailer && to != c.trailer && to != 0 && sum == int64(int32(sum))) {
		return false
	}
	result := family.ValueBlock(int32(sum), address)
	copy(c.block(to), result[:])
	return true
}
