package setup

import (
	"fmt"
	"regexp"
	"slices"
)

// Numbering is goifd's entries in the order in which pcscd numbers them. Its USB readers come after.
type Numbering []Reader

// Numbering returns that of pcscd's next start.
func (s System) Numbering() (n Numbering) {
	entries, _ := s.Entries() // with a fault, pcscd has no readers to number
	for _, e := range entries {
		if s.Ours(e) {
			n = append(n, e.Reader)
		}
	}
	return n
}

// Renames words each PC/SC name that differs in a later numbering, by its first slot.
func (n Numbering) Renames(later Numbering) (lines []string) {
	for was, r := range n {
		if is := slices.Index(later, r); is >= 0 && is != was {
			lines = append(lines, fmt.Sprintf(`"%s %02X 00" becomes "%[1]s %02[3]X 00"`, r.Name, was, is))
		}
	}
	return lines
}

// pcscdsEnding is what pcscd puts after a name: a USB reader's interface and serial number, and two numbers.
var pcscdsEnding = regexp.MustCompile(`( \[[^]]*\])?( \([^)]*\))? [0-9A-F]{2} 0[0-9A-F]$`)

// WithoutNumbers returns a name less what pcscd has added, if it was copied from a PC/SC program.
func WithoutNumbers(name string) string { return pcscdsEnding.ReplaceAllString(name, "") }
