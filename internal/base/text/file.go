// Package text reads what people type and save: text files, hex and misspelt words.
package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"unicode/utf16"
	"unicode/utf8"
)

const maxFileSize = 4 << 20

// ReadFile returns a file's text as Decode gives it. It never waits on a pipe or a device, and its
// errors name the file.
func ReadFile(path string) (string, error) {
	if path == os.DevNull {
		return "", nil
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s: not a regular file", path)
	}
	s, err := Read(f)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

// Read is ReadFile for a stream.
func Read(in io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(in, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("larger than %d MiB", maxFileSize>>20)
	}
	return Decode(data)
}

// Decode accepts UTF-8, or UTF-16 with a byte-order mark, with any system's line ends. It returns
// UTF-8 with no mark and "\n" line ends. A comment means nothing, so there alone other bytes are
// taken for Latin-1.
func Decode(data []byte) (string, error) {
	s, err := transcode(data)
	if err != nil {
		return "", err
	}
	s = strings.TrimLeft(s, "\uFEFF")
	s = strings.ReplaceAll(strings.ReplaceAll(s, "\r\n", "\n"), "\r", "\n")
	var out strings.Builder
	number := 0
	for line := range strings.Lines(s) {
		number++
		if !utf8.ValidString(line) {
			code, comment := CutComment(line)
			line = code + fromLatin1(comment)
		}
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", number)
		}
		out.WriteString(line)
	}
	return out.String(), nil
}

// fromLatin1 converts the bytes that are not UTF-8.
func fromLatin1(s string) string {
	var out strings.Builder
	for i, c := range s {
		if c == utf8.RuneError && !strings.HasPrefix(s[i:], string(utf8.RuneError)) {
			c = rune(s[i])
		}
		out.WriteRune(c)
	}
	return out.String()
}

func transcode(data []byte) (string, error) {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		order = binary.BigEndian
	default:
		return string(data), nil
	}
	if len(data)%2 != 0 {
		return "", errors.New("the UTF-16 text ends in half a character; save the file as UTF-8")
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units)), nil
}
