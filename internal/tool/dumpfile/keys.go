package dumpfile

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

const (
	flipperKeys = "Flipper NFC keys"
	columnMarks = "|;,\t" // a spreadsheet may have had the table
)

// colours are in a table that was copied from Proxmark3's terminal.
var colours = regexp.MustCompile("\x1B\\[[0-9;]*m")

var errNoKey = errors.New("it has no MIFARE key")

// ParseKey reads a MIFARE Classic key in hex.
func ParseKey(s string) ([]byte, error) {
	key, err := text.ParseHex(s)
	if err == nil && len(key) != family.KeySize {
		err = fmt.Errorf("a MIFARE key has %d bytes, not %d", family.KeySize, len(key))
	}
	return key, err
}

// LoadKeys reads MIFARE Classic keys, each once, from a key file or from a card in any format.
func LoadKeys(path string) ([][]byte, error) {
	data, _, err := readFile(path)
	if err != nil {
		return nil, err
	}
	keys, err := decodeKeys(path, data)
	if err == nil && len(keys) == 0 {
		err = errNoKey
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	seen := map[string]bool{}
	return slices.DeleteFunc(keys, func(key []byte) bool {
		twice := seen[string(key)]
		seen[string(key)] = true
		return twice
	}), nil
}

func decodeKeys(name string, data []byte) ([][]byte, error) {
	card, err := Decode(name, data, Options{ZeroKeys: true}) // trying a key costs nothing
	s, isText := cardfile.AsText(data)
	first := strings.ToLower(firstLine(s))
	switch {
	case err == nil && card.Chip.Family == family.Classic:
		return family.KeysOf(card.Image), nil
	case err == nil:
		return nil, errNoKey
	case isText && strings.HasPrefix(first, "filetype") && strings.HasSuffix(first, strings.ToLower(flipperKeys)):
		return parseFlipperKeys(s)
	case isText && first != "" && (strings.ContainsAny(first[:1], "{+") || strings.HasPrefix(first, "filetype") || strings.HasPrefix(first, "format")):
		return nil, err
	case isText:
		keys, err := parseKeyLines(s)
		if err == nil || !isKeyBinary(data) || extensions[extension(name)] != Raw {
			return keys, err
		}
	case !isKeyBinary(data):
		return nil, fmt.Errorf("it is neither a key file nor a MIFARE Classic's dump: %w", err)
	}
	return slices.Collect(slices.Chunk(data, family.KeySize)), nil
}

// isKeyBinary goes by the size of Proxmark3's key file: each sector's key A, then each one's key B.
// It may add the two sectors that hold a signature.
func isKeyBinary(data []byte) bool {
	return len(data)%(2*family.KeySize) == 0 && slices.Contains([]int{5, 7, 16, 18, 32, 34, 40, 42}, len(data)/(2*family.KeySize))
}

func isKeyTable(s string) bool {
	for l := range lines(s) {
		if strings.Contains(l.text, "|") || strings.Contains(strings.ToLower(l.text), "key a") && !strings.Contains(l.text, "--") && !strings.Contains(l.text, "//") {
			return true
		}
	}
	return false
}

// parseKeyLines reads one key a line, or the table that Proxmark3 prints and MIFARE Classic Tool converts.
func parseKeyLines(s string) (keys [][]byte, err error) {
	s = colours.ReplaceAllString(s, "")
	isTable := isKeyTable(s)
	for l := range lines(s) {
		if isTable && strings.ContainsAny(l.text, columnMarks) {
			found, err := tableKeys(l)
			if err != nil {
				return nil, err
			}
			keys = append(keys, found...)
			continue
		}
		digits, _, _ := strings.Cut(l.text, ",--") // how old Proxmark3 dictionaries start a comment
		digits, _, _ = strings.Cut(digits, "//")
		if key, err := ParseKey(digits); err == nil {
			keys = append(keys, key)
		} else if !isTable && digits != "" {
			return nil, l.errorf("%w", err)
		}
	}
	if keys == nil {
		return nil, errNoKey
	}
	return keys, nil
}

// tableKeys returns the keys of a row, but for those whose result is 0: they were not found.
func tableKeys(l line) (keys [][]byte, err error) {
	columns := strings.FieldsFunc(strings.ReplaceAll(l.text, `"`, ""), func(r rune) bool { return strings.ContainsRune(columnMarks, r) })
	for i, column := range columns {
		column = strings.TrimSpace(column)
		if i+1 < len(columns) && strings.TrimSpace(columns[i+1]) == "0" || len(column) < 2*family.KeySize-2 || strings.Trim(column, "-+?") == "" {
			continue
		}
		if key, err := ParseKey(column); err == nil {
			keys = append(keys, key)
		} else if i > 0 && strings.Trim(columns[i-1], " 0123456789") == "" && strings.TrimSpace(columns[i-1]) != "" { // after a number: no heading
			return nil, l.errorf("%w", err)
		}
	}
	return keys, nil
}

func parseFlipperKeys(s string) (keys [][]byte, err error) {
	f, err := splitFlipper(s, flipperKeys)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if strings.HasPrefix(name, "key ") && strings.Contains(name, " sector ") {
			key, err := ParseKey(f[name].text)
			if err != nil {
				return nil, f[name].errorf("%w", err)
			}
			keys = append(keys, key)
		}
	}
	return keys, err
}
