package cardfile

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/family"
)

// unknownInDump is how text dumps mark a byte that could not be read.
const unknownInDump = "--"

// IsTextDump tells a dump of hex lines from a raw one by its name.
func IsTextDump(name string) bool {
	return slices.Contains([]string{".eml", ".mct", ".hex", ".txt"}, strings.ToLower(filepath.Ext(name)))
}

// Import makes a card from a dump of its memory; its other parts are unknown. With a nil chip, the
// dump must show the type.
func Import(name string, data []byte, chip *family.Chip) (*family.Image, error) {
	if _, err := Parse(string(data)); err == nil {
		return nil, errors.New("it is a card file already")
	}
	cells, isText, err := dumpCells(name, data)
	if err != nil {
		return nil, err
	}
	if len(cells) == 0 {
		return nil, errors.New("it is empty")
	}
	// Proxmark3 puts the version, the signature and the counters before an Ultralight's pages.
	const proxmarkHeader, lastPageAt, ultralightSize = 56, 11, 64
	if len(cells) == proxmarkHeader+ultralightSize && cells[lastPageAt].value == ultralightSize/family.PageSize-1 {
		cells = cells[proxmarkHeader:]
	}
	values := make([]byte, len(cells))
	for i, c := range cells {
		values[i] = c.value
	}
	if chip == nil {
		mifareOnly := isText && !strings.EqualFold(filepath.Ext(name), ".hex") || strings.EqualFold(filepath.Ext(name), ".mfd")
		if chip = typeOf(values, cells, mifareOnly); chip == nil {
			return nil, fmt.Errorf("its %d bytes do not show the card's type; name that with --type%s", len(cells), typesOfSize(len(cells)))
		}
	}
	size := chip.Size(family.Memory)
	if size == 0 || len(cells) != size && (chip.Family != family.Classic || !padded(cells, size)) {
		return nil, fmt.Errorf("it has %d bytes, but the memory of type %s has %d%s", len(cells), chip.Name, size, typesOfSize(len(cells)))
	}
	image := chip.Unknown()
	for i, c := range cells[:size] {
		c.store(image, family.Memory, i)
	}
	if chip.Family == family.Classic {
		image.Parts[family.UID] = bytes.Clone(family.ClassicUID(image.Parts[family.Memory]))
	}
	return image, nil
}

// dumpCells also takes a text dump under a raw one's name: no card's memory is all lines of hex digits.
func dumpCells(name string, data []byte) (cells []cell, isText bool, err error) {
	s, err := text.Decode(data)
	if err == nil {
		cells, err = parseDump(s)
	}
	if IsTextDump(name) || err == nil && len(cells) > 0 && strings.Contains(strings.TrimSpace(s), "\n") {
		return cells, true, err
	}
	cells = make([]cell, len(data))
	for i, b := range data {
		cells[i] = cell{b, true}
	}
	return cells, false, nil
}

// parseDump reads lines of one length. MIFARE Classic Tool heads each sector, and leaves out those that
// it could not read.
func parseDump(s string) ([]cell, error) {
	var cells []cell
	number, width, headed := 0, 0, false
	for line := range strings.Lines(s) {
		number++
		line, _, _ = strings.Cut(line, "#")
		if sector, ok := strings.CutPrefix(strings.ToLower(strings.TrimSpace(line)), "+sector:"); ok {
			n, err := strconv.Atoi(strings.TrimSpace(sector))
			for err == nil && family.Sector(len(cells)/family.BlockSize) < min(n, family.Sector(family.MaxBlocks)) {
				cells = append(cells, cell{})
			}
			if block := len(cells) / family.BlockSize; err != nil || family.Sector(block) != n || block > 0 && family.Sector(block-1) == n {
				return nil, fmt.Errorf("line %d: the sector is out of order", number)
			}
			headed = true
			continue
		}
		row, err := parseCells(strings.ReplaceAll(line, unknownByte, unknownInDump), unknownInDump)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		if width == 0 {
			width = len(row)
		}
		if len(row) != 0 && len(row) != width && (len(row) > width || len(cells)%width != 0 || !isLast(s, number)) {
			return nil, fmt.Errorf("line %d has %d bytes, where the first has %d", number, len(row), width)
		}
		cells = append(cells, row...)
	}
	for _, size := range []int{1024, 4096} {
		if headed && len(cells) <= size {
			return append(cells, make([]cell, size-len(cells))...), nil
		}
	}
	return cells, nil
}

func isLast(s string, line int) bool {
	return strings.Count(strings.TrimRight(s, " \t\n"), "\n")+1 == line
}

// padded reports whether a 4K dump holds a smaller card, as libnfc's tools write it.
func padded(cells []cell, size int) bool {
	return len(cells) > size && (len(cells) == 4096 || len(cells) == 1024) &&
		!slices.ContainsFunc(cells[size:], func(c cell) bool { return c.value != 0 })
}

func typeOf(values []byte, cells []cell, mifareOnly bool) *family.Chip {
	for _, chip := range family.Chips() {
		size := chip.Size(family.Memory)
		switch {
		case chip.Family == family.Classic && (len(cells) == size || padded(cells, size) && cells[size].known):
			if mifareOnly || family.AccessOf(values[3*family.BlockSize:]).Valid() && family.AccessOf(values[size-family.BlockSize:]).Valid() {
				return chip
			}
		case chip.Family == family.Ultralight && len(cells) == size:
			if mifareOnly || values[4]^values[5]^values[6]^values[7] == values[8] {
				return chip
			}
		}
	}
	if len(values) >= 4 {
		chip := family.ByName(family.FromATR(append([]byte{0x3B, 0x04}, values[:4]...)).Chip)
		if chip != nil && chip.Size(family.Memory) == len(values) {
			return chip
		}
	}
	return nil
}

func typesOfSize(size int) string {
	var names []string
	for _, chip := range family.Chips() {
		if chip.Size(family.Memory) == size {
			names = append(names, chip.Name)
		}
	}
	if names == nil {
		return " (no type has that size)"
	}
	return " (that is the size of " + strings.Join(names, ", ") + ")"
}

// Export returns a card's memory as the dump that a name calls for.
func Export(name string, image *family.Image) ([]byte, error) {
	memory := image.Parts[family.Memory]
	if len(memory) == 0 {
		return nil, errors.New("a card of type " + image.Chip.Name + " has no memory to export")
	}
	if !IsTextDump(name) {
		return memory, nil
	}
	var out []byte
	compact := strings.NewReplacer(" ", "", unknownByte, unknownInDump)
	for at, width := 0, RowSize(image.Chip); at < len(memory); at += width {
		if block := at / width; strings.EqualFold(filepath.Ext(name), ".mct") && image.Chip.Family == family.Classic &&
			(block == 0 || family.Trailer(block-1) == block-1) {
			out = fmt.Appendf(out, "+Sector: %d\n", family.Sector(block))
		}
		row := family.Span{Part: family.Memory, Address: at, Length: min(width, len(memory)-at)}
		out = append(append(out, compact.Replace(Hex(image, row))...), '\n')
	}
	return out, nil
}
