package dumpfile

import (
	"bytes"
	"fmt"
	"regexp"
)

// What follows names the files that goifd cannot use as a card, so that nobody takes them for broken.

func lackingCard(what, advice string) error {
	return fmt.Errorf("it holds %s, which goifd lacks%s", what, advice)
}

func lackingFormat(what string) error {
	return fmt.Errorf("it is %s, a format that goifd lacks", what)
}

func keyFile(whose string) error {
	return fmt.Errorf(`it is a key file (%s), not a card; give it to "goifd card dump" or "restore" with --keys`, whose)
}

// foreignBinary names a raw file that is no card of goifd's, or returns nil.
func foreignBinary(data []byte) error {
	for start, what := range map[string]string{
		"PK\x03\x04": "a ZIP archive", "\x1F\x8B\x08": "a gzip archive", "%PDF-": "a PDF document",
		"\x89PNG": "a PNG picture", "\x7FELF": "a program", "SQLite format": "an SQLite database",
	} {
		if bytes.HasPrefix(data, []byte(start)) {
			return lackingFormat(what)
		}
	}
	// The ChameleonMini keeps an EM4233's UID, which starts with E0 and the maker's 16, after its 52 blocks.
	const em4233UID = 52 * 4
	if n := len(data); typeNames(n) == nil && n >= em4233UID+8 && n < 2*em4233UID {
		if uid := data[em4233UID:][:8]; uid[0] == 0xE0 && uid[1] == 0x16 || uid[7] == 0xE0 && uid[6] == 0x16 {
			return lackingCard("an EM4233 (ISO 15693) from a ChameleonMini", "")
		}
	}
	if isKeyBinary(data) {
		return keyFile("Proxmark3's, by its size")
	}
	return nil
}

var foreignLines = []struct {
	start *regexp.Regexp
	what  string
}{
	{regexp.MustCompile(`^<`), "XML or HTML"},
	{regexp.MustCompile(`^\[\s*($|["{\d])`), "a JSON list"},
	{regexp.MustCompile(`^:[0-9a-f]{10,}$`), "Intel HEX"},
	{regexp.MustCompile(`^s[0-3][0-9a-f]{8,}$`), "Motorola S-records"},
	{regexp.MustCompile(`^0{4,8}(:\s|\s\s)`), "a hex listing with addresses"},
	{regexp.MustCompile(`^(\*\* )?taginfo`), "a report of NXP's TagInfo"},
	{regexp.MustCompile(`^%pdf-`), "a PDF document"},
}

// foreignText names a text that is no card of goifd's by its first line, or returns nil.
func foreignText(s, first string) error {
	if _, err := parseKeyLines(s); err == nil {
		if isKeyTable(s) {
			return keyFile("a key table")
		}
		return keyFile("a list of MIFARE keys")
	}
	for _, f := range foreignLines {
		if f.start.MatchString(first) {
			return lackingFormat(f.what)
		}
	}
	return nil
}
