package family

import "bytes"

// State is a contact memory chip with power.
type State struct {
	*Image
	Active *Code // the code that was last presented, if it was right
}

// rule says whether something may be done to the byte at an address.
type rule func(s State, address int) bool

func (r rule) holds(s State, address int) bool { return r != nil && r(s, address) }

func always(State, int) bool { return true }

// opened holds once the chip's first code is verified.
func opened(s State, _ int) bool { return s.Active == &s.Chip.Codes[0] }

// isSet holds while a bit is 1, as an intact fuse is. Bits count from the lowest of byte 0.
func isSet(part Part, bit int) rule {
	return func(s State, _ int) bool { return Bit(s.Parts[part], bit) }
}

func both(a, b rule) rule {
	return func(s State, address int) bool { return a(s, address) && b(s, address) }
}

func either(a, b rule) rule {
	return func(s State, address int) bool { return a(s, address) || b(s, address) }
}

func not(a rule) rule {
	return func(s State, address int) bool { return !a(s, address) }
}

// Bit returns bit n, counted from the lowest of b[0].
func Bit(b []byte, n int) bool { return b[n/8]>>(n%8)&1 != 0 }

// CanRead reports whether a byte reads as what it holds.
func (s State) CanRead(part Part, address int) bool {
	return s.Chip.ZoneAt(part, address).read.holds(s, address)
}

// Shows is CanRead for one who sees only what reads return. A zone that its own first byte may hide
// then reads as an erased one, and the two cannot be told apart.
func (s State) Shows(part Part, address int) bool {
	z := s.Chip.ZoneAt(part, address)
	return z.read.holds(s, address) && (!z.hidesItself || opened(s, address) || bytes.Count(s.Bytes(z.Span), []byte{s.Hidden()}) != z.Length)
}

// Hidden returns what a byte reads as while it may not be read.
func (s State) Hidden() byte { return s.Chip.hidden(s) }

// Locked reports whether a byte of Memory has its protection bit written.
func (s State) Locked(address int) bool {
	return address < 8*len(s.Parts[Protection]) && !Bit(s.Parts[Protection], address)
}

// CanWrite reports whether the chip takes a write to a byte.
func (s State) CanWrite(part Part, address int) bool {
	return s.Chip.ZoneAt(part, address).write.holds(s, address) && (part != Memory || !s.Locked(address))
}

// ClearsOnly reports whether such a write leaves every 0 bit as it is.
func (s State) ClearsOnly(part Part, address int) bool {
	return s.Chip.Family.ClearsOnly || s.Chip.ZoneAt(part, address).clears.holds(s, address)
}

// CanErase reports whether Erase fills the 16-bit word at an address of Memory.
func (s State) CanErase(address int) bool {
	return s.Chip.ZoneAt(Memory, address).erase.holds(s, address)
}

// CanBlow reports whether BlowFuse works.
func (s State) CanBlow() bool {
	return len(s.Chip.Fuses) > 0 && opened(s, 0) && Bit(s.Parts[Memory], s.Chip.Fuses[len(s.Chip.Fuses)-1].Bit)
}

// Usable reports whether the right value for a code would have its effect.
func (s State) Usable(c *Code) bool { return c.usable == nil || c.usable(s, c.Address) }

// Counted reports whether a presentation works only if it uses a try.
func (s State) Counted(c *Code) bool {
	return c.Counter.Bits > 0 && (c.counted == nil || c.counted(s, c.Address))
}

// zone returns the bytes first to last of a part.
func zone(name string, kind Kind, part Part, first, last int, read, write rule) Zone {
	return Zone{Name: name, Kind: kind, Span: Span{part, first, last - first + 1}, read: read, write: write}
}

func (z Zone) erasedIf(r rule) Zone {
	z.erase = r
	return z
}

func (z Zone) clearedIf(r rule) Zone {
	z.clears = r
	return z
}

func readsAs(b byte) func(State) byte { return func(State) byte { return b } }
