package text

import (
	"fmt"
	"strings"
)

// Nearest returns the word that wrong is most likely a slip for, ignoring case, or "" if none is near.
func Nearest(wrong string, words []string) string {
	const longest, far = 100, 4 // the first bounds the work on a runaway line
	wrong = strings.ToLower(wrong[:min(len(wrong), longest)])
	best, least := "", far
	for _, word := range words {
		lower := strings.ToLower(word)
		d := distance(wrong, lower)
		if related(wrong, lower) {
			d = min(d, 2)
		} else if d > max(len(wrong), len(lower))/3 {
			continue
		}
		if d < least {
			best, least = word, d
		}
	}
	return best
}

// related reports whether wrong is a part of the word, is mostly the word, or has its stem.
func related(wrong, word string) bool {
	stem := 0
	for stem < min(len(wrong), len(word)) && wrong[stem] == word[stem] {
		stem++
	}
	return len(wrong) >= 3 && strings.Contains(word, wrong) ||
		len(word) >= 3 && 2*len(word) >= len(wrong) && strings.Contains(wrong, word) ||
		stem >= 4 && 2*stem > max(len(wrong), len(word))
}

// Unknown returns a whole sentence such as: unknown key "timout"; did you mean "timeout"?
func Unknown(kind, wrong string, words []string) error {
	if near := Nearest(wrong, words); near != "" {
		return fmt.Errorf("unknown %s %q; did you mean %q?", kind, wrong, near)
	}
	return fmt.Errorf("unknown %s %q.", kind, wrong) //nolint:staticcheck,revive // callers go on with another sentence
}

// NoneOf is Unknown, but lists the words if none is near.
func NoneOf(kind, wrong string, words []string) error {
	err := Unknown(kind, wrong, words)
	if len(words) == 0 || Nearest(wrong, words) != "" {
		return err
	}
	return fmt.Errorf("%w The choices are: %s", err, strings.Join(words, ", "))
}

// distance counts the letters to add, drop or change, and the neighbours to swap.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			d[i][j] = min(d[i-1][j], d[i][j-1], d[i-1][j-1]) + 1
			if a[i-1] == b[j-1] {
				d[i][j] = d[i-1][j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
