package text

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"
)

// ParseHex reads bytes in either letter case, in groups that white space, colons, commas or dashes
// part. A group may start with 0x or, as in the manuals, end with h. The input may be a key, so an
// error quotes no digit of it.
func ParseHex(s string) ([]byte, error) {
	var out []byte
	for i, group := range strings.FieldsFunc(strings.ToLower(s), partsHex) {
		digits, marked := strings.CutPrefix(group, "0x")
		if !marked {
			digits = strings.TrimSuffix(group, "h")
		}
		for _, r := range digits {
			if !unicode.Is(unicode.ASCII_Hex_Digit, r) {
				return nil, fmt.Errorf("%q is not a hex digit", r)
			}
		}
		if marked && len(digits) == 1 {
			digits = "0" + digits
		}
		var err error
		if out, err = hex.AppendDecode(out, []byte(digits)); err != nil || digits == "" {
			return nil, fmt.Errorf("hex group %d has %d digits; each byte takes two", i+1, len(digits))
		}
	}
	return out, nil
}

func partsHex(r rune) bool { return unicode.IsSpace(r) || r == ':' || r == ',' || r == '-' }
