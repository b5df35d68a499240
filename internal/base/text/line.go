package text

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// quoted matches text in straight quotes, to the line's end if they are not closed.
const quoted = `"(?:\\.|[^"\\])*"?|'[^']*'?`

var (
	beforeComment = regexp.MustCompile(`^(?:` + quoted + `|[^#])*`)
	quotedText    = regexp.MustCompile(quoted)
)

// CutComment parts a line before the first # that is outside quotes.
func CutComment(line string) (code, comment string) {
	code = beforeComment.FindString(line)
	return code, line[len(code):]
}

// Line returns a text's line, counted from 1, or "" if there is none.
func Line(content string, number int) string {
	if lines := strings.Split(content, "\n"); number >= 1 && number <= len(lines) {
		return lines[number-1]
	}
	return ""
}

// Stray names a character, of those that word processors and web pages bring, that may be why a line
// does not parse. It returns nil if there is none.
func Stray(line string) error {
	code, _ := CutComment(line)
	if i := strings.IndexAny(code, "“”„‟‘’‚‛«»"); i >= 0 {
		return fmt.Errorf(`%c is a curly quote; type straight ones: "`, []rune(code[i:])[0])
	}
	for _, c := range quotedText.ReplaceAllString(code, "") {
		if c > unicode.MaxASCII {
			return fmt.Errorf("the character %q (%U) may only stand in quotes or in a comment; type the line again", c, c)
		}
	}
	return nil
}
