package text

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"
)

func TestDecodeAcceptsFilesAsEditorsSaveThem(t *testing.T) {
	for _, saved := range []string{
		"é\nb\n", "é\r\nb\r\n", "é\rb\r", "\xEF\xBB\xBFé\r\nb\n",
		"\xFF\xFE\xE9\x00\r\x00\n\x00b\x00\n\x00", "\xFE\xFF\x00\xE9\x00\n\x00b\x00\n",
	} {
		if got, err := Decode([]byte(saved)); got != "é\nb\n" || err != nil {
			t.Errorf("Decode(%q) = %q, %v", saved, got, err)
		}
	}
}

func TestDecodeGuessesNoEncoding(t *testing.T) {
	for saved, want := range map[string]string{
		"a\ncaf\xE9\n":       "line 2 is not UTF-8",
		"a = '# \xE9'":       "line 1 is not UTF-8",
		"a = \"\\\"# \xE9\"": "line 1 is not UTF-8",
		"a\x00b\x00":         "line 1 is not UTF-8",
		"\xFF\xFEa":          "half a character",
	} {
		if _, err := Decode([]byte(saved)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Decode(%q): %v, want %q", saved, err, want)
		}
	}
}

func TestACommentMayBeInLatin1(t *testing.T) {
	if got, err := Decode([]byte("# T\xFCr é\r\na = \"#\" # it's caf\xE9\n")); got != "# Tür é\na = \"#\" # it's café\n" {
		t.Errorf("%q, %v", got, err)
	}
}

func TestReadFileRefusesWhatCouldBlockOrExhaust(t *testing.T) {
	dir := t.TempDir()
	pipe, huge := filepath.Join(dir, "pipe"), filepath.Join(dir, "huge")
	if err := errors.Join(syscall.Mkfifo(pipe, 0o600), os.WriteFile(huge, bytes.Repeat([]byte("a"), maxFileSize+1), 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, pipe, huge} {
		if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("ReadFile(%s): %v", path, err)
		}
	}
	if _, err := ReadFile(filepath.Join(dir, "none")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
}

func TestParseHexAcceptsHexAsPeopleTypeIt(t *testing.T) {
	for _, typed := range []string{
		"0AFFb1", "0a ff B1", "0A:FF:B1", "0x0AFFB1", "0XA, 0xff, 0xB1", "0Ah FFh B1h", " 0A-FF\r\n\tB1\n", "0A\u00A0FFB1",
	} {
		if got, err := ParseHex(typed); err != nil || !bytes.Equal(got, []byte{0x0A, 0xFF, 0xB1}) {
			t.Errorf("ParseHex(%q) = %X, %v", typed, got, err)
		}
	}
}

func TestParseHexNamesTheMistakeButNotTheSecret(t *testing.T) {
	for typed, want := range map[string]string{
		"12 345": "hex group 2 has 3 digits; each byte takes two",
		"1 2":    "hex group 1 has 1 digits; each byte takes two",
		"0x":     "hex group 1 has 0 digits; each byte takes two",
		"12O4":   "'o' is not a hex digit",
	} {
		if _, err := ParseHex(typed); err == nil || err.Error() != want {
			t.Errorf("ParseHex(%q): %v, want %q", typed, err, want)
		}
	}
}

func TestNearest(t *testing.T) {
	words := []string{"timeout", "trace", "max_rate", "max_baud", "allow_escape", "sync", "list", "add", "at24c16"}
	for wrong, want := range map[string]string{
		"timout": "timeout", "TRACING": "trace", "max-baud": "max_baud", "escape": "allow_escape", "read_timeout": "timeout",
		"tarce": "trace", "lst": "list", "send": "", "1k": "", "colour": "", "": "", "address": "", "max_tries_of_a_key": "",
	} {
		if got := Nearest(wrong, words); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", wrong, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xFF\xFEa\x00\r\x00"))
	f.Add([]byte("\xEF\xBB\xBFa\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := Decode(data)
		if err == nil && (!utf8.ValidString(s) || strings.ContainsAny(s, "\r\x00")) {
			t.Errorf("Decode gave %q", s)
		}
	})
}

func FuzzParseHex(f *testing.F) {
	f.Add("0x0A ff:B1h")
	f.Fuzz(func(t *testing.T, typed string) {
		b, err := ParseHex(typed)
		if again, _ := ParseHex(fmt.Sprintf("% X", b)); err == nil && !bytes.Equal(b, again) {
			t.Errorf("%X came back as %X", b, again)
		}
	})
}
