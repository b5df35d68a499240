// Package cardfile reads and writes card files.
//
// Version 1 of the format is lines of "name = value", with comments from # on. The keys format and
// type come first, then the type's other keys. A section such as [memory] follows for each address
// space, with rows of "address = bytes" or "first-last = byte" that give every byte exactly once; so
// a file that was cut short is never taken for a card. ?? is a byte that a dump could not read.
// A scripted card has only the section [script], whose rows package script reads.
package cardfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"goifd/internal/base/text"
	"goifd/internal/card/family"
)

const (
	version     = "1"
	unknownByte = "??"
	// MaxSize is that of the largest card file or dump.
	MaxSize = 4 << 20
)

// File is a card file with the text that it was read from.
type File struct {
	image *family.Image // what lines say
	lines []line
}

// line is one line of text. Those that hold bytes say which; a key's span is its whole part.
type line struct {
	text string
	span family.Span
}

// Image returns a copy of the card.
func (f *File) Image() *family.Image { return f.image.Clone() }

// Read reads a card file. Its errors name the file and the line.
func Read(path string) (*File, error) {
	s, err := text.ReadFile(path)
	if err != nil && isBinary(path) {
		return nil, fmt.Errorf(`%s is no card file; "goifd card import" converts a dump`, path)
	} else if err != nil {
		return nil, err
	}
	f, err := Parse(s)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// isBinary reports whether a file is small enough for a dump, and has bytes that no text has.
func isBinary(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > MaxSize {
		return false
	}
	data, err := os.ReadFile(path)
	_, isText := AsText(data)
	return err == nil && !isText
}

// AsText is text.Decode for a file that may as well be a card's raw memory. Some bytes of another
// encoding or a stray control character do not make it that; what Decode refuses becomes U+FFFD.
func AsText(data []byte) (string, bool) {
	s, err := text.Decode(data)
	if err != nil {
		if len(bytes.ToValidUTF8(data, nil)) < len(data)*3/4 || bytes.Count(data, []byte{0}) > len(data)/100 {
			return "", false
		}
		s, err = text.Decode(bytes.ReplaceAll(bytes.ToValidUTF8(data, []byte("\uFFFD")), []byte{0}, []byte("\uFFFD")))
	}
	controls := 0
	for _, r := range s {
		if r < ' ' && !unicode.IsSpace(r) {
			controls++
		}
	}
	return s, err == nil && controls <= len(s)/100
}

// Parse reads text as text.Decode returns it.
func Parse(s string) (*File, error) {
	f, err := parseText(s)
	if err != nil {
		return nil, cmp.Or(findControl(s), err)
	}
	return f, nil
}

// findControl names a control character outside the comments. It does not show, so any other complaint would mislead.
func findControl(s string) error {
	number := 0
	for raw := range strings.Lines(s) {
		number++
		content, _, _ := strings.Cut(raw, "#")
		for _, r := range content {
			if unicode.IsControl(r) && !unicode.IsSpace(r) {
				return fmt.Errorf("line %d: the control character %U may only stand in a comment; type the line again", number, r)
			}
		}
	}
	return nil
}

func parseText(s string) (*File, error) {
	var p parser
	number, prose := 0, 0
	for raw := range strings.Lines(s) {
		number++
		content, _, _ := strings.Cut(raw, "#")
		if p.startsScript(content) {
			p.lines = append(p.lines, line{text: raw})
			return p.finishScript(s[p.offset+len(raw):], number)
		}
		span, err := p.parse(strings.TrimSpace(content))
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		// A run of lines without bytes is kept as one, so millions of blank lines cost no memory.
		if last := len(p.lines) - 1; span.Length == 0 && prose > 0 {
			p.lines[last].text = s[p.offset-prose : p.offset+len(raw)]
		} else {
			p.lines = append(p.lines, line{raw, span})
		}
		if p.offset, prose = p.offset+len(raw), prose+len(raw); span.Length != 0 {
			prose = 0
		}
	}
	if err := p.finish(); err != nil {
		return nil, fmt.Errorf("line %d: %w", max(number, 1), err)
	}
	return &p.File, nil
}

type parser struct {
	File
	offset    int
	hasFormat bool
	inSection bool
	section   family.Part
	given     map[family.Part][]bool
}

func (p *parser) parse(content string) (family.Span, error) {
	name, value, isPair := strings.Cut(content, "=")
	name, value = strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
	switch {
	case content == "":
		return family.Span{}, nil
	case p.image == nil:
		return family.Span{}, p.parseHead(name, strings.Trim(value, `"'`))
	case !isPair && strings.HasPrefix(name, "[") && strings.HasSuffix(name, "]"):
		part, err := p.findPart("section", strings.TrimSpace(name[1:len(name)-1]), true)
		p.section, p.inSection = part, true
		return family.Span{}, err
	case !isPair:
		return family.Span{}, errors.New(`expected "name = value", "address = bytes" or a [section]`)
	case p.inSection:
		return p.parseRow(name, value)
	}
	return p.parseKey(name, value)
}

func (p *parser) parseHead(name, value string) error {
	switch {
	case !p.hasFormat && name != "format":
		return errors.New(`a card file starts with "format = 1"; "goifd card import" converts a dump`)
	case !p.hasFormat && value != version:
		return fmt.Errorf("format %.20q is not known; this goifd reads format %s", value, version)
	case !p.hasFormat:
		p.hasFormat = true
		return nil
	case name != "type":
		return errors.New(`"type = ..." must follow the format`)
	}
	chip, err := FindType(value)
	if err == nil {
		p.image, p.given = chip.Unknown(), map[family.Part][]bool{}
	}
	return err
}

// FindType returns the type that a person names, or says which they may mean.
func FindType(name string) (*family.Chip, error) {
	wanted := fold(name)
	if chip := family.ByName(wanted); chip != nil {
		return chip, nil
	}
	var byName, byFamily []string
	for _, chip := range family.Chips() {
		if strings.Contains(chip.Name, wanted) {
			byName = append(byName, strconv.Quote(chip.Name))
		} else if strings.Contains(fold(chip.Family.Name), wanted) {
			byFamily = append(byFamily, strconv.Quote(chip.Name))
		}
	}
	if byName == nil {
		byName = byFamily
	}
	if last := len(byName) - 1; last > 0 && len(wanted) >= 3 {
		return nil, fmt.Errorf("unknown card type %q; did you mean %s or %s?", shorten(name), strings.Join(byName[:last], ", "), byName[last])
	}
	return nil, text.Unknown("card type", shorten(name), family.Names())
}

func fold(name string) string {
	return strings.ToLower(strings.NewReplacer(" ", "", "-", "", "_", "").Replace(name))
}

func shorten(s string) string { return fmt.Sprintf("%.40s", s) }

func (p *parser) findPart(kind, name string, addressed bool) (family.Part, error) {
	var names []string
	for _, part := range p.image.Chip.Parts {
		if part.Addressed() != addressed {
			continue
		}
		if part.String() == name {
			return part, nil
		}
		names = append(names, part.String())
	}
	if p.image.Chip.Scripted() && text.Nearest(name, names) == "" {
		return 0, fmt.Errorf("unknown %s %q; %w", kind, shorten(name), errNoScript)
	}
	if _, err := parseAddress(name); names == nil || err == nil {
		return 0, fmt.Errorf("type %s has no %s %q; rows of bytes go under a section such as [memory]", p.image.Chip.Name, kind, shorten(name))
	}
	return 0, text.Unknown(kind, shorten(name), names)
}

func (p *parser) parseKey(name, value string) (family.Span, error) {
	part, err := p.findPart("key", name, false)
	if err != nil {
		return family.Span{}, err
	}
	if p.given[part] != nil {
		return family.Span{}, fmt.Errorf("%v is given twice", part)
	}
	b, err := text.ParseHex(value)
	if err == nil {
		err = p.image.Chip.Check(part, b)
	}
	p.image.Parts[part], p.given[part] = b, []bool{true}
	return p.image.Whole(part), err
}

func (p *parser) parseRow(addresses, value string) (family.Span, error) {
	from, to, isRange := strings.Cut(addresses, "-")
	first, err := parseAddress(from)
	if err != nil {
		return family.Span{}, err
	}
	cells, err := ParseCells(value)
	if err != nil {
		return family.Span{}, err
	}
	span, size := family.Span{Part: p.section, Address: first, Length: len(cells)}, len(p.image.Parts[p.section])
	if isRange {
		last, err := parseAddress(to)
		if err != nil {
			return span, err
		}
		if span.Length = last - first + 1; len(cells) != 1 || last < first {
			return span, errors.New(`a range goes upwards and takes one byte, as in "0100-01FF = FF"`)
		}
	}
	switch {
	case len(cells) == 0:
		return span, errors.New("the row has no bytes")
	case span.End() > size:
		return span, fmt.Errorf("the row passes the end of [%v], whose last address is %04X", p.section, size-1)
	case p.given[p.section] == nil:
		p.given[p.section] = make([]bool, size)
	}
	for i := range span.Length {
		if p.given[p.section][first+i] {
			return span, fmt.Errorf("address %04X is given twice", first+i)
		}
		p.given[p.section][first+i] = true
		cells[i%len(cells)].Store(p.image, p.section, first+i)
	}
	return span, nil
}

func parseAddress(s string) (int, error) {
	s = strings.TrimSpace(s)
	n, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimPrefix(s, "0x"), "h"), 16, 24)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not an address in hex; keys go above the first section", s)
	}
	return int(n), nil
}

// Cell is a byte, or that it is not known.
type Cell struct {
	Value byte
	Known bool
}

// Store puts the cell into a card.
func (c Cell) Store(image *family.Image, part family.Part, address int) {
	if c.Known {
		image.Parts[part][address] = c.Value
	}
	image.SetKnown(family.Span{Part: part, Address: address, Length: 1}, c.Known)
}

// ParseCells reads hex in which ?? is an unknown byte.
func ParseCells(s string) ([]Cell, error) {
	var cells []Cell
	for piece := range strings.SplitSeq(s, unknownByte) {
		b, err := text.ParseHex(piece)
		if err != nil {
			return nil, err
		}
		for _, v := range b {
			cells = append(cells, Cell{v, true})
		}
		cells = append(cells, Cell{})
	}
	return cells[:len(cells)-1], nil
}

func (p *parser) finish() error {
	if p.image == nil {
		return errors.New(`the file ends before "format = 1" and "type = ..."`)
	} else if p.image.Chip.Scripted() {
		return errNoScript
	}
	for _, part := range p.image.Chip.Parts {
		given := p.given[part]
		first := slices.Index(given, false)
		switch {
		case given == nil && !part.Addressed():
			return fmt.Errorf("the file ends without the key %v", part)
		case given == nil:
			return fmt.Errorf("the file ends without the bytes of [%v]", part)
		case first >= 0:
			return p.gap(part, first)
		}
	}
	return nil
}

func (p *parser) gap(part family.Part, address int) error {
	number := 0
	for _, l := range p.lines {
		if number += strings.Count(strings.TrimSuffix(l.text, "\n"), "\n") + 1; l.span.Holds(part, address-1) {
			return fmt.Errorf("no row gives address %04X of [%v], which follows the row on line %d", address, part, number)
		}
	}
	return fmt.Errorf("no row gives address %04X of [%v]", address, part)
}
