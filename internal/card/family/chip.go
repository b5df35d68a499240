package family

import (
	"bytes"
	"math/bits"
	"strings"

	"goifd/iso7816"
)

// Part is one address space of a card, or one value that it keeps.
type Part uint8

// The parts.
const (
	Memory Part = iota
	Config
	Fuses
	Protection // a bit for each byte of Memory, from the lowest; 0 is locked
	Security
	Counters
	ATR
	UID
	ATS
	ATQB // application data and protocol information
	MBLI
	PIN
	Key
	Version
	partCount
)

// String returns the part's name in a card file.
func (p Part) String() string {
	return [...]string{
		"memory", "config", "fuses", "protection", "security", "counters",
		"atr", "uid", "ats", "atqb", "mbli", "pin", "key", "version",
	}[p]
}

// Addressed holds for the parts whose bytes have addresses.
func (p Part) Addressed() bool { return p <= Counters }

// Chip is one type of card.
type Chip struct {
	Name     string // in card files and the tool
	Family   *Family
	Page     int  // a write wraps inside it; 0 if there are none
	Inferred bool // no data sheet confirms all of the map

	Parts []Part // in the order of a card file
	Zones []Zone // of a contact memory chip, they cover every byte
	Codes []Code // the first opens the card
	Fuses []Fuse
	Tag   *Tag // of the Ultralight family

	factory [partCount]content
	format  func(*Image)     // writes what else the factory does
	seal    func(*Image)     // the same, but not for the unknown bytes of a card file, whose meaning is fixed
	hidden  func(State) byte // what a byte reads as while it may not be read
}

// content is a part as it leaves the factory.
type content struct {
	size  int
	fill  byte
	start string // the first bytes, where they differ
}

// Span is a run of bytes.
type Span struct {
	Part            Part
	Address, Length int
}

// End returns the address after the last.
func (s Span) End() int { return s.Address + s.Length }

// Holds reports whether a byte lies in the span.
func (s Span) Holds(part Part, address int) bool {
	return s.Part == part && s.Address <= address && address < s.End()
}

// Kind says what a zone is for.
type Kind uint8

// The kinds.
const (
	Data     Kind = iota
	Header        // it gives the ATR
	Identity      // the maker's or issuer's, and different on each card
	Secret
	Tries
	OneWay // no change can be undone
)

// Zone is a span with one purpose and one set of rules.
type Zone struct {
	Name string
	Kind Kind
	Span
	Explain func(*Image, Span) string // unless nil, words what the bytes mean

	read, write, erase rule // nil is never
	clears             rule // a write only turns bits to 0
	hidesItself        bool // the bit that allows reading lies in the zone
}

// Code is a secret that can be presented.
type Code struct {
	Name string
	Span
	Counter Counter
	Erases  Span // presenting it erases this, and opens nothing

	Restores bool // the right code fills the counter again
	// Spare is how many of the counter's tries some chips of the type lack.
	Spare int

	selector, p1 byte // selector is P2 or the first data byte
	usable       rule // nil is always
	counted      rule // nil is always
}

// Counter is a run of bits, each 1 while its try is unused.
type Counter struct {
	Part          Part
	Address, Bits int
	highFirst     bool
}

// Span returns the counter's bytes.
func (c Counter) Span() Span { return Span{c.Part, c.Address, (c.Bits + 7) / 8} }

// Left counts the unused tries in the counter's bytes.
func (c Counter) Left(b []byte) (n int) {
	for i, v := range b {
		n += bits.OnesCount8(v & c.mask(i))
	}
	return n
}

func (c Counter) mask(i int) byte { return byte(1<<min(max(c.Bits-8*i, 0), 8) - 1) }

// Use takes one try from the counter's bytes, if there is one.
func (c Counter) Use(b []byte) bool {
	for i := range b {
		switch left := b[i] & c.mask(i); {
		case left == 0:
			continue
		case c.highFirst:
			b[i] &^= 1 << (bits.Len8(left) - 1)
		default:
			b[i] &^= left & -left
		}
		return true
	}
	return false
}

// Fill gives every try back.
func (c Counter) Fill(b []byte) {
	for i := range b {
		b[i] |= c.mask(i)
	}
}

// Fuse is a bit of Memory that only BlowFuse clears.
type Fuse struct {
	Name string
	Bit  int
	RST  byte // the level of the reset pin while it is blown
}

// ByName returns the type with a name in either letter case, or nil.
func ByName(name string) *Chip {
	for _, c := range Chips() {
		if strings.EqualFold(c.Name, name) {
			return c
		}
	}
	return nil
}

// Names lists the types.
func Names() []string {
	var names []string
	for _, c := range Chips() {
		names = append(names, c.Name)
	}
	return names
}

// Size returns the length of an addressed part; 0 if the chip lacks it.
func (c *Chip) Size(p Part) int { return c.factory[p].size }

// ZoneAt returns the zone that holds a byte, or nil.
func (c *Chip) ZoneAt(part Part, address int) *Zone {
	for i := range c.Zones {
		if c.Zones[i].Holds(part, address) {
			return &c.Zones[i]
		}
	}
	return nil
}

// FindCode returns the code that a presentation names and the value that it offers, or nil.
func (c *Chip) FindCode(cmd iso7816.Command) (*Code, []byte) {
	selector, value := cmd.P2, cmd.Data
	if c.Family.selector {
		if len(value) == 0 {
			return nil, nil
		}
		selector, value = value[0], value[1:]
	}
	for i := range c.Codes {
		if c.Codes[i].selector == selector {
			return &c.Codes[i], value
		}
	}
	return nil, nil
}

// New returns a card as it leaves the factory.
func (c *Chip) New() *Image {
	image := c.blank()
	if c.seal != nil {
		c.seal(image)
	}
	return image
}

func (c *Chip) blank() *Image {
	image := &Image{Chip: c}
	for _, p := range c.Parts {
		f := c.factory[p]
		image.Parts[p] = bytes.Repeat([]byte{f.fill}, max(f.size, len(f.start)))
		copy(image.Parts[p], f.start)
	}
	if c.format != nil {
		c.format(image)
	}
	return image
}

// Unknown returns a card of which no addressed byte is known yet.
func (c *Chip) Unknown() *Image {
	image := c.blank()
	for _, p := range c.Parts {
		image.SetKnown(image.Whole(p), !p.Addressed())
	}
	return image
}
