package dumpfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

const (
	unknownInDump = "--"
	sectorHeading = "+sector"
)

// parseLines reads lines of hex of one length; only the last may be shorter.
func parseLines(s string) (*dump, error) {
	d := &dump{format: HexLines}
	var short error
	width := 0
	for l := range lines(s) {
		row, err := l.cells(l.text)
		switch {
		case err != nil && width == 0:
			return nil, fmt.Errorf("%w; it is no card file, and if it is a dump, goifd lacks its format", err)
		case err != nil:
			return nil, err
		case len(row) == 0:
			continue
		case short != nil:
			return nil, short
		case width == 0:
			width = len(row)
		case len(row) != width:
			if short = fmt.Errorf("line %d has %d bytes, where the first has %d", l.number, len(row), width); len(row) > width {
				return nil, short
			}
		}
		d.cells = append(d.cells, row...)
	}
	return d, nil
}

// put stores a block or page, and leaves those before it unknown until they come.
func (d *dump) put(index int, row []cardfile.Cell) {
	at := index * len(row)
	if missing := at + len(row) - len(d.cells); missing > 0 {
		d.cells = append(d.cells, make([]cardfile.Cell, missing)...)
	}
	copy(d.cells[at:], row)
}

// parseMCT reads sectors under headings. The program leaves out those that it could not read, or puts
// a line that starts with * in their place.
func parseMCT(s string) (*dump, error) {
	d := &dump{format: MCT, family: family.Classic, sparse: true}
	var heading line
	var seen []int
	block, end := 0, 0
	whole := func() error {
		if sector := family.Sector(end - 1); block != end {
			return heading.errorf("sector %d has %d lines, not %d", sector, block-family.FirstBlock(sector), end-family.FirstBlock(sector))
		}
		return nil
	}
	for l := range lines(s) {
		number, isHeading := strings.CutPrefix(strings.ToLower(l.text), sectorHeading)
		switch {
		case isHeading:
			sector, err := strconv.Atoi(strings.TrimSpace(strings.Trim(number, ": \t")))
			if err := whole(); err != nil {
				return nil, err
			}
			if err != nil || sector < 0 || sector >= family.Sector(family.MaxBlocks) {
				return nil, l.errorf("sectors have the numbers 0 to 39")
			} else if slices.Contains(seen, sector) {
				return nil, l.errorf("sector %d is given twice", sector)
			}
			heading, seen, block, end = l, append(seen, sector), family.FirstBlock(sector), family.FirstBlock(sector+1)
		case l.text[0] == '*' && seen != nil && block == family.FirstBlock(seen[len(seen)-1]):
			d.put(end-1, make([]cardfile.Cell, family.BlockSize))
			block = end
		case seen == nil:
			return nil, l.errorf(`expected "+Sector: N"`)
		case block == end:
			return nil, l.errorf("sector %d has a line too many", family.Sector(end-1))
		default:
			row, err := l.cells(l.text)
			if err != nil {
				return nil, err
			} else if len(row) != family.BlockSize {
				return nil, l.errorf("a block has %d bytes, not %d", family.BlockSize, len(row))
			}
			d.put(block, row)
			block++
		}
	}
	if seen == nil {
		return parseLines(s) // the word stood in a comment
	}
	return d, whole()
}

// rows calls use with the hex of each block or page, in which unknown bytes are ??.
func rows(image *family.Image, use func(index int, hex string)) {
	size := image.Chip.Size(family.Memory)
	for at, width := 0, cardfile.RowSize(image.Chip); at < size; at += width {
		use(at/width, cardfile.Hex(image, family.Span{Address: at, Length: min(width, size-at)}))
	}
}

var compact = strings.NewReplacer(" ", "", "??", unknownInDump)

func encodeLines(image *family.Image, headed bool) (out []byte) {
	rows(image, func(block int, hex string) {
		if sector := family.Sector(block); headed && block == family.FirstBlock(sector) {
			out = fmt.Appendf(out, "+Sector: %d\n", sector)
		}
		out = append(append(out, compact.Replace(hex)...), '\n')
	})
	return out
}
