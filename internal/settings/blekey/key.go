// Package blekey handles the ACR3901U-S1's Bluetooth master key: its file, its change, and the record
// of tries that keeps the reader from locking itself.
package blekey

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"goifd/internal/base/text"
)

// Key is a master key. It prints as a placeholder under every verb.
type Key [aes.BlockSize]byte

// Factory returns the key that readers are delivered with.
func Factory() (k Key) {
	for i := range k {
		k[i] = 0xFF
	}
	return k
}

// Format keeps the key out of logs.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "(master key)") }

// Cipher returns AES-128 under the key.
func (k Key) Cipher() cipher.Block {
	block, _ := aes.NewCipher(k[:]) // fails only for a wrong length
	return block
}

// Load returns the key in the file at path, or the factory key if path is empty.
func Load(path string) (Key, error) {
	if path == "" {
		return Factory(), nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return Key{}, fmt.Errorf("key file: %w", err)
	}
	if mode := info.Mode(); mode.IsRegular() && mode&0o006 != 0 {
		access := "read"
		if mode&0o004 == 0 {
			access = "write"
		}
		return Key{}, fmt.Errorf("key file %s is refused because everyone can %s it; run: chmod o-rwx %[1]s", path, access)
	}
	content, err := text.ReadFile(path)
	if err != nil {
		return Key{}, fmt.Errorf("key file: %w", err)
	}
	key, err := Parse(content)
	if err != nil {
		return Key{}, fmt.Errorf("key file %s: %w", path, err)
	}
	return key, nil
}

// Parse reads 16 bytes of hex; # starts a comment. Its errors quote none of the input.
func Parse(s string) (Key, error) {
	var digits strings.Builder
	for line := range strings.Lines(s) {
		line, _, _ = strings.Cut(line, "#")
		digits.WriteString(line + "\n")
	}
	b, err := text.ParseHex(digits.String())
	if err != nil {
		return Key{}, errors.New("the key is not hex; write its 16 bytes as 32 hex digits")
	}
	if len(b) != len(Key{}) {
		return Key{}, fmt.Errorf("the key has %d bytes; write its 16 bytes as 32 hex digits", len(b))
	}
	return Key(b), nil
}
