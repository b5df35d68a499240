// Package cardview describes a card to a person.
package cardview

import (
	"fmt"
	"io"
	"strings"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// View is a card with its zones named. Its JSON is part of the tool's interface.
type View struct {
	Type     string            `json:"type"`
	Family   string            `json:"family"`
	Inferred bool              `json:"inferred"`
	ATR      string            `json:"atr"`
	UID      string            `json:"uid,omitempty"`
	Values   map[string]string `json:"values,omitempty"`
	Zones    []Zone            `json:"zones"`
	Script   []string          `json:"script,omitempty"`

	image *family.Image
}

// Zone is one zone's bytes.
type Zone struct {
	Name    string `json:"name"`
	Section string `json:"section"`
	Address int    `json:"address"`
	Length  int    `json:"length"`
	Bytes   string `json:"bytes"`
	Remark  string `json:"remark,omitempty"`

	span family.Span
}

// Of describes a card.
func Of(image *family.Image) View {
	chip := image.Chip
	v := View{
		Type: chip.Name, Family: chip.Family.Name, Inferred: chip.Inferred,
		ATR: fmt.Sprintf("% X", image.ATR()), UID: fmt.Sprintf("% X", image.UID()),
		Values: map[string]string{}, Zones: []Zone{}, image: image,
	}
	for _, part := range chip.Parts {
		if !part.Addressed() && part != family.ATR && part != family.UID && len(image.Parts[part]) > 0 {
			v.Values[part.String()] = cardfile.Hex(image, image.Whole(part))
		}
		for z := chip.ZoneAt(part, 0); z != nil; z = chip.ZoneAt(part, z.End()) {
			v.Zones = append(v.Zones, Zone{z.Name, part.String(), z.Address, z.Length, cardfile.Hex(image, z.Span), remark(image, z), z.Span})
		}
	}
	for line := range strings.Lines(image.Script) {
		if row, _, _ := strings.Cut(line, "#"); strings.TrimSpace(row) != "" {
			v.Script = append(v.Script, strings.Join(strings.Fields(row), " "))
		}
	}
	return v
}

// remark says what a zone's bits mean.
func remark(image *family.Image, z *family.Zone) string {
	state := family.State{Image: image}
	if z.Explain != nil {
		return z.Explain(image, z.Span)
	}
	if !image.Known(z.Span) {
		return ""
	}
	for i, code := range image.Chip.Codes {
		if c := code.Counter; c.Bits > 0 && z.Holds(c.Part, c.Address) && (z.Kind == family.Tries || state.Usable(&image.Chip.Codes[i])) {
			return fmt.Sprintf("%d of %d left", c.Left(image.Bytes(c.Span())), c.Bits)
		}
	}
	if z.Part == family.Protection {
		var locked []family.Span
		for at := range 8 * z.Length {
			if state.Locked(at) {
				locked = family.Extend(locked, family.Memory, at)
			}
		}
		if locked != nil {
			return "locked: " + family.Addresses(locked)
		}
	}
	return ""
}

// Text returns the view as a hex listing.
func (v View) Text() string {
	image := v.image
	var out strings.Builder
	fmt.Fprintf(&out, "type     %s (%s)\n", v.Type, v.Family)
	if v.Inferred {
		out.WriteString("         part of this chip's map is inferred\n")
	}
	fmt.Fprintf(&out, "atr      %s\n", v.ATR)
	if v.UID != "" {
		fmt.Fprintf(&out, "uid      %s\n", v.UID)
	}
	for _, part := range image.Chip.Parts {
		if value, ok := v.Values[part.String()]; ok {
			fmt.Fprintf(&out, "%-8v %s\n", part, value)
		}
	}
	if v.Script != nil {
		fmt.Fprintf(&out, "\n[script]\n%s\n", strings.Join(v.Script, "\n"))
	}
	section := ""
	for _, z := range v.Zones {
		if z.Section != section {
			section = z.Section
			fmt.Fprintf(&out, "\n[%s]\n", section)
		}
		if out.WriteString(z.Name); z.Remark != "" {
			fmt.Fprintf(&out, " (%s)", z.Remark)
		}
		out.WriteString("\n")
		hexRows(&out, image, z.span)
	}
	return out.String()
}

// hexRows prints a span in columns by address, with its text beside it. A long run of one value takes one line.
func hexRows(out io.Writer, image *family.Image, s family.Span) {
	const longRun = 4 // rows
	width := cardfile.RowSize(image.Chip)
	for row := s; row.Address < s.End(); row.Address = row.End() {
		row.Length = s.End() - row.Address
		if run := cardfile.Run(image, row) / width; row.Address%width == 0 && run >= longRun {
			row.Length = 1
			fmt.Fprintf(out, "  %04X  %s up to %04X\n", row.Address, cardfile.Hex(image, row), row.Address+run*width-1)
			row.Length = run * width
			continue
		}
		row.Length = family.Within(width, row.Address, row.Length)
		letters := []byte(strings.Repeat(" ", row.Address%width))
		for _, b := range image.Bytes(row) {
			if b < ' ' || b > '~' {
				b = '.'
			}
			letters = append(letters, b)
		}
		fmt.Fprintf(out, "  %04X  %-*s %s\n", row.Address, 3*width, strings.Repeat("   ", row.Address%width)+cardfile.Hex(image, row), letters)
	}
}

// Types lists the card types, with a line for each family.
func Types() string {
	var lines []string
	var last *family.Family
	for _, chip := range family.Chips() {
		if chip.Family != last {
			lines, last = append(lines, " "), chip.Family
		}
		lines[len(lines)-1] += " " + chip.Name
	}
	return strings.Join(lines, "\n")
}
