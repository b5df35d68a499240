package cardfile

import (
	"bytes"
	"cmp"
	"fmt"
	"io/fs"
	"strings"

	"goifd/internal/card/family"
)

// Mode is that of a new card file, before the umask: pcscd may be another user of the group.
const Mode fs.FileMode = 0o664

const (
	rowSize = 16
	// Larger parts have their runs of one value as ranges, and smaller ones every row, to be edited.
	largePart   = 4096
	shortestRun = 16 * rowSize
)

// Format returns the text of a new card file.
func Format(image *family.Image) []byte {
	chip := image.Chip
	out := fmt.Appendf(nil, "# A card for goifd. Addresses and bytes are in hex.\nformat = %s\ntype = %s\n", version, chip.Name)
	if chip.Scripted() {
		return formatScripted(out, image)
	}
	for _, part := range chip.Parts {
		if part.Addressed() {
			out = fmt.Appendf(out, "\n[%v]\n", part)
		}
		for _, l := range render(image, image.Whole(part)) {
			if names := ZoneNames(chip, l.span); names != "" {
				l.comment("# " + names)
			}
			out = append(out, l.text...)
		}
	}
	return out
}

// RowSize returns how many bytes go on one line.
func RowSize(chip *family.Chip) int { return cmp.Or(chip.Family.Block, rowSize) }

// ZoneNames lists the zones that start within a span.
func ZoneNames(chip *family.Chip, s family.Span) string {
	var names []string
	for address := s.Address; address < s.End(); {
		z := chip.ZoneAt(s.Part, address)
		if z == nil {
			break
		}
		if z.Address == address {
			names = append(names, z.Name)
		}
		address = z.End()
	}
	return strings.Join(names, "; ")
}

func (l *line) comment(c string) { l.text = strings.TrimSuffix(l.text, "\n") + "  " + c + "\n" }

// render returns the lines that give a span.
func render(image *family.Image, s family.Span) []line {
	if !s.Part.Addressed() {
		return []line{{fmt.Sprintf("%v = % X\n", s.Part, image.Parts[s.Part]), image.Whole(s.Part)}}
	}
	var lines []line
	for row := s; row.Address < s.End(); row.Address = row.End() {
		row.Length = s.End() - row.Address
		if run := Run(image, row); run >= shortestRun && len(image.Parts[s.Part]) > largePart {
			if row.Length = run; row.End() < s.End() {
				row.Length -= row.End() % rowSize
			}
			one := family.Span{Part: s.Part, Address: row.Address, Length: 1}
			lines = append(lines, line{fmt.Sprintf("%04X-%04X = %s\n", row.Address, row.End()-1, Hex(image, one)), row})
			continue
		}
		row.Length = family.Within(RowSize(image.Chip), row.Address, row.Length)
		lines = append(lines, line{fmt.Sprintf("%04X = %s\n", row.Address, Hex(image, row)), row})
	}
	return lines
}

// Run returns how many bytes at the start of a span are alike.
func Run(image *family.Image, s family.Span) int {
	b, at := image.Bytes(s), family.Span{Part: s.Part, Address: s.Address, Length: 1}
	known := image.Known(at)
	for i := range b {
		if at.Address = s.Address + i; b[i] != b[0] || image.Known(at) != known {
			return i
		}
	}
	return len(b)
}

// Hex returns a span's bytes as a card file has them.
func Hex(image *family.Image, s family.Span) string {
	out := fmt.Appendf(nil, "% X", image.Bytes(s))
	for i := range s.Length {
		if !image.Known(family.Span{Part: s.Part, Address: s.Address + i, Length: 1}) {
			copy(out[3*i:], unknownByte)
		}
	}
	return string(out)
}

// Text returns the file as it is saved.
func (f *File) Text() []byte {
	var out bytes.Buffer
	for _, l := range f.lines {
		out.WriteString(l.text)
	}
	return out.Bytes()
}

// Update hands write the file's text for a changed card, and keeps it if that succeeds. Only the lines
// whose bytes differ are made anew, and they keep their comments.
func (f *File) Update(image *family.Image, write func([]byte) error) error {
	next := &File{image: f.image.Clone(), lines: make([]line, 0, len(f.lines))}
	for _, l := range f.lines {
		changed, err := next.absorb(image, l.span)
		if err != nil {
			return err
		}
		if !changed {
			next.lines = append(next.lines, l)
			continue
		}
		fresh := render(next.image, l.span)
		if i := strings.IndexByte(l.text, '#'); i >= 0 {
			fresh[0].comment(strings.TrimSpace(l.text[i:]))
		}
		next.lines = append(next.lines, fresh...)
	}
	out := next.Text()
	if len(out) > MaxSize {
		return fmt.Errorf("the file would grow past %d MiB", MaxSize>>20)
	}
	if err := write(out); err != nil {
		return err
	}
	*f = *next
	return nil
}

// absorb takes a line's bytes from image, and reports whether they differ.
func (f *File) absorb(image *family.Image, s family.Span) (bool, error) {
	if value := image.Parts[s.Part]; !s.Part.Addressed() {
		changed := !bytes.Equal(value, f.image.Parts[s.Part])
		f.image.Parts[s.Part] = bytes.Clone(value)
		return changed, image.Chip.Check(s.Part, value)
	}
	old, now := f.image.Bytes(s), image.Bytes(s)
	if bytes.Equal(old, now) {
		return false, nil
	}
	for i := range now {
		if old[i] != now[i] {
			f.image.Set(s.Part, s.Address+i, now[i:i+1])
		}
	}
	return true, nil
}

// UnknownSpans lists the bytes of a part that a file has as ??.
func UnknownSpans(image *family.Image, part family.Part) (spans []family.Span) {
	for at := range image.Chip.Size(part) {
		if !image.Known(family.Span{Part: part, Address: at, Length: 1}) {
			spans = family.Extend(spans, part, at)
		}
	}
	return spans
}
