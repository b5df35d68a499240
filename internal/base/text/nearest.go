package text

import (
	"fmt"
	"strings"
)

// Nearest returns the word that takes the fewest edits to reach from wrong, ignoring case. A word
// that contains wrong, or is contained in it, counts as close. With no words it returns "".
func Nearest(wrong string, words []string) string {
	const longest = 100 // bounds the work on a runaway line
	wrong = strings.ToLower(wrong[:min(len(wrong), longest)])
	best, least := "", 0
	for _, word := range words {
		lower := strings.ToLower(word)
		d := distance(wrong, lower)
		if min(len(wrong), len(lower)) >= 3 && (strings.Contains(lower, wrong) || strings.Contains(wrong, lower)) {
			d = min(d, 2)
		}
		if best == "" || d < least {
			best, least = word, d
		}
	}
	return best
}

// Unknown returns an error such as: unknown key "timout"; did you mean "timeout"?
func Unknown(kind, wrong string, words []string) error {
	if len(words) == 0 {
		return fmt.Errorf("unknown %s %q", kind, wrong)
	}
	return fmt.Errorf("unknown %s %q; did you mean %q?", kind, wrong, Nearest(wrong, words))
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
