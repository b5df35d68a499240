package setup

import (
	"fmt"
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
