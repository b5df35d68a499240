package ble

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"fmt"

	"goifd/internal/settings/blekey"
)

const blockSize = aes.BlockSize

// encryptCBC works in place, from the zero IV that every frame starts with. Unlike crypto/cipher's
// modes, it allocates nothing.
func encryptCBC(block cipher.Block, b []byte) {
	for i := 0; i < len(b); i += blockSize {
		this := b[i : i+blockSize]
		if i > 0 {
			subtle.XORBytes(this, this, b[i-blockSize:i])
		}
		block.Encrypt(this, this)
	}
}

// decryptCBC undoes encryptCBC.
func decryptCBC(block cipher.Block, b []byte) {
	for i := len(b) - blockSize; i >= 0; i -= blockSize {
		this := b[i : i+blockSize]
		block.Decrypt(this, this)
		if i > 0 {
			subtle.XORBytes(this, this, b[i-blockSize:i])
		}
	}
}

// randoms are the two challenges of one authentication.
type randoms struct{ reader, host [blockSize]byte }

// proof returns the payload of hostProof. The host decrypts, so the reader need only encrypt.
func (r randoms) proof(master cipher.Block) []byte {
	b := append(r.host[:], r.reader[:]...)
	decryptCBC(master, b)
	return b
}

// provedBy reports whether payload is the host's challenge under the master key.
func (r randoms) provedBy(master cipher.Block, payload []byte) bool {
	encryptCBC(master, r.host[:])
	return subtle.ConstantTimeCompare(r.host[:], payload) == 1
}

// session makes the key from the first half of each challenge. The manual does not give their
// order; the ACR1255U-J1 puts the reader's first.
func (r randoms) session(hostHalfFirst bool) *session {
	first, second := r.reader, r.host
	if hostHalfFirst {
		first, second = second, first
	}
	copy(first[blockSize/2:], second[:])
	return &session{block: blekey.Key(first).Cipher()}
}

// session encrypts the frames that follow authentication (manual 6.1.4.2).
type session struct {
	block  cipher.Block
	sealed []byte
}

// seal returns a frame that lasts until the next call.
func (s *session) seal(f frame) frame {
	s.sealed = f.appendTo(s.sealed[:0])
	for len(s.sealed)%blockSize != 0 {
		s.sealed = append(s.sealed, 0xFF)
	}
	encryptCBC(s.block, s.sealed)
	return frame{sealedCommand, s.sealed}
}

// open decrypts in place. Only an error may come in clear.
func (s *session) open(outer frame) (frame, error) {
	if _, failed := outer.failure(); failed {
		return outer, nil
	}
	if outer.kind != sealedReply || len(outer.payload)%blockSize != 0 {
		return frame{}, fmt.Errorf("%w: it is not encrypted", errMalformed)
	}
	decryptCBC(s.block, outer.payload)
	inner, _, err := parseFrame(outer.payload) // how readers pad is not known
	if err != nil {
		return frame{}, fmt.Errorf("%w after decryption", err)
	}
	return inner, nil
}
