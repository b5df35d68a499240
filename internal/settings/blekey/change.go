package blekey

import (
	"crypto/aes"
	"errors"
	"fmt"
)

// Escape commands (manual 7.1.4 and 7.1.9). A reply's code is the command's with bit 7 set.
const (
	rewriteKey   = 0x07
	resetRequest = 0x0F
)

// Errors of Change. After any other, the reader has not been sent the new key.
var (
	ErrChangeRefused = errors.New("the reader kept its key: the old key is probably wrong")
	ErrChangeUnknown = errors.New("the reader may have either key now")
)

// Change replaces the reader's master key. escape sends one escape command, over USB or Bluetooth, and
// returns the reply. Nothing is sent twice.
func Change(escape func(command []byte) ([]byte, error), old, next Key) error {
	random, err := ask(escape, resetRequest, nil, aes.BlockSize)
	if err != nil {
		return fmt.Errorf("asking the reader for a challenge: %w", err)
	}
	// The manual says CBC, but its example encrypts each half by itself.
	block, sealed := old.Cipher(), make([]byte, 2*aes.BlockSize)
	block.Encrypt(sealed, random)
	block.Encrypt(sealed[aes.BlockSize:], next[:])
	result, err := ask(escape, rewriteKey, sealed, 1)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrChangeUnknown, err)
	case result[0] != 0:
		return ErrChangeRefused
	}
	return nil
}

func ask(escape func([]byte) ([]byte, error), code byte, data []byte, length int) ([]byte, error) {
	reply, err := escape(append([]byte{code, byte(len(data))}, data...))
	if err != nil {
		return nil, err
	}
	if len(reply) != 2+length || reply[0] != code|0x80 || int(reply[1]) != length {
		return nil, fmt.Errorf("the reply to escape command %02X is not an ACR3901U-S1's", code)
	}
	return reply[2:], nil
}
