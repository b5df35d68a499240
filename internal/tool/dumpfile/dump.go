package dumpfile

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// dump is what a file of any format says of a card.
type dump struct {
	format Format
	cells  []cardfile.Cell // the memory; a Proxmark3 header may still be in front
	family *family.Family  // nil unless the format tells
	size   int             // of the card's memory, if the format tells
	sparse bool            // the format leaves out what was not read, so the card may be larger

	uid       []byte
	sak       []byte // one byte or none
	version   []byte // a tag's answer to GET_VERSION
	counters  []byte // a tag's three, low byte first
	marksKeys bool   // the format marks each key that was not found, so one of zeros is real
}

// card works out the type, and which bytes are really known.
func (d *dump) card(o Options) (*Card, error) {
	c := &Card{Format: d.format}
	if d.family == nil && (o.Chip == nil || o.Chip.Family == family.Ultralight) {
		d.dropTagHeader()
	}
	chip, err := d.chip(o.Chip)
	if err != nil {
		return nil, err
	}
	size := chip.Size(family.Memory)
	if !d.fits(chip) {
		return nil, fmt.Errorf("it has %d bytes, but the memory of type %s has %d%s", len(d.cells), chip.Name, size, typesOfSize(len(d.cells)))
	}
	if len(d.cells) > size && !zeros(values(d.cells[size:])) {
		c.note("the %d bytes after the card's memory, which hold a signature or the like, are left out", len(d.cells)-size)
	}
	c.Image = chip.Unknown()
	for i, cell := range d.cells[:min(size, len(d.cells))] {
		cell.Store(c.Image, family.Memory, i)
	}
	trustZeros := o.ZeroKeys || d.marksKeys
	switch chip.Family {
	case family.Classic:
		c.Parts[family.UID] = bytes.Clone(family.ClassicUID(c.Parts[family.Memory]))
		// Old Proxmark3 files give four bytes of any UID.
		if chip.Check(family.UID, d.uid) == nil && !bytes.HasPrefix(c.Parts[family.UID], d.uid) {
			c.Parts[family.UID] = d.uid
		}
		c.forgetUnreadSectors()
		c.forgetHiddenKeys(trustZeros)
		c.forgetUnreadBlocks()
	case family.Ultralight:
		if len(d.counters) == tagCounters*family.TagCounterSize && chip.Size(family.Counters) > 0 {
			c.Set(family.Counters, 0, d.counters)
		}
		c.forgetUnreadPages(o.ZeroKeys)
	default:
		c.forgetHiddenZones(o.ZeroKeys)
	}
	if unknown := cardfile.UnknownSpans(c.Image, family.Memory); unknown != nil {
		c.note("the file does not give %s of [memory]; those bytes are ??", family.Addresses(unknown))
	}
	return c, nil
}

func (d *dump) chip(named *family.Chip) (*family.Chip, error) {
	data := values(d.cells)
	switch {
	case named != nil && d.family != nil && d.family != named.Family:
		return nil, fmt.Errorf("it holds a card of the family %s, not of type %s", d.family.Name, named.Name)
	case named != nil && d.size != 0 && d.family == family.Ultralight && d.size != named.Size(family.Memory):
		return nil, fmt.Errorf("it holds a tag of %d bytes, not one of type %s", d.size, named.Name)
	case named != nil:
		return named, nil
	case d.family == family.Classic:
		return d.classicChip(data), nil
	case d.family == family.Ultralight:
		return d.tagChip()
	}
	if len(data) >= 4 {
		chip := family.ByName(family.FromATR(append([]byte{0x3B, 0x04}, data[:4]...)).Chip)
		if chip != nil && chip.Size(family.Memory) == len(data) {
			return chip, nil
		}
	}
	switch {
	case looksClassic(data):
		return d.classicChip(data), nil
	case hasTagUID(data) && len(data) <= family.MaxBlocks*family.PageSize && !zeros(data[:9]):
		if chip, err := d.tagChip(); err == nil || typeNames(len(data)) == nil {
			return chip, err
		}
	}
	if typeNames(len(data)) == nil {
		return nil, fmt.Errorf("it has %d bytes, and no type has that size: it is cut short, or of a card or format that goifd lacks", len(data))
	}
	return nil, fmt.Errorf("its %d bytes do not show the card's type; name that with --type%s", len(data), typesOfSize(len(data)))
}

// fits reports whether the dump's length is right for a type.
func (d *dump) fits(chip *family.Chip) bool {
	n, size := len(d.cells), chip.Size(family.Memory)
	switch {
	case size == 0:
		return false
	case n == size, n < size && d.sparse:
		return true
	case chip.Family == family.Classic:
		return classicFits(d.cells, size, d.sparse)
	}
	return chip.Family == family.Ultralight && tagFits(n, chip.Tag)
}

func chipOfSize(f *family.Family, size int) *family.Chip {
	all := family.Chips()
	if i := slices.IndexFunc(all, func(c *family.Chip) bool { return c.Family == f && c.Size(family.Memory) == size }); i >= 0 {
		return all[i]
	}
	return nil
}

func typeNames(size int) (names []string) {
	for _, chip := range family.Chips() {
		if chip.Size(family.Memory) == size && size > 0 {
			names = append(names, chip.Name)
		}
	}
	return names
}

func typesOfSize(size int) string {
	if names := typeNames(size); names != nil {
		return " (that is the size of " + strings.Join(names, ", ") + ")"
	}
	return " (no type has that size)"
}

// forget marks a span as unknown, which gives it a new card's bytes.
func (c *Card) forget(spans ...family.Span) {
	if len(spans) == 0 {
		return
	}
	blank := c.Chip.Unknown()
	for _, s := range spans {
		copy(c.Bytes(s), blank.Bytes(s))
		c.SetKnown(s, false)
	}
}

// forgetHiddenZones drops each zone of a contact card that holds just what the card shows in its place
// while no code is given.
func (c *Card) forgetHiddenZones(trustZeros bool) {
	state := family.State{Image: c.Clone()}
	for _, z := range c.Chip.Zones {
		if z.Part != family.Memory || !c.Known(z.Span) || len(c.Chip.Codes) == 0 {
			continue
		}
		data := state.Bytes(z.Span)
		hidden := !state.Shows(z.Part, z.Address) && allOf(data, state.Hidden())
		if c.Chip.Size(family.Config) > 0 { // the dump lacks the rules, and a closed zone reads as the fuses or zeros
			hidden = data[0] < 1<<len(family.FuseNames) && allOf(data, data[0])
		}
		if hidden && (!trustZeros || data[0] != 0) {
			if c.forget(z.Span); data[0] == 0 {
				c.note("the file has zeros for %q, as the card shows without its code, so that is unknown; --zero-keys takes the zeros as meant", z.Name)
			}
		}
	}
}
