package chips

import (
	"bytes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rand"
	"crypto/subtle"
	"slices"

	"goifd/internal/card/family"
	"goifd/iso7816"
)

// DESFire's commands, and the status that asks for the next frame.
const (
	desfireAuthenticate = 0x0A
	desfireKeySettings  = 0x45
	desfireSelect       = 0x5A
	desfireVersion      = 0x60
	desfireApplications = 0x6A
	desfireMore         = 0xAF
)

// DESFire's other status codes.
const (
	desfireOK            = 0x00
	desfireIllegal       = 0x1C
	desfireNoKey         = 0x40
	desfireLength        = 0x7E
	desfireNoApplication = 0xA0
	desfireWrongKey      = 0xAE
)

// The framing of a native command in an APDU.
const (
	wrappedClass = 0x90
	wrappedSW1   = 0x91
)

// desfire is a card with no applications. The first command of a session fixes the framing of all.
type desfire struct {
	image           *family.Image
	native, wrapped bool
	// next runs the frame that continues the last command.
	next func(data []byte) ([]byte, byte)
}

func (d *desfire) restart() { *d = desfire{image: d.image} }

func (d *desfire) transmit(command, response []byte) []byte {
	if len(command) == 0 {
		return response
	}
	if !d.native && !d.wrapped {
		d.wrapped = len(command) >= 4 && (command[0] == wrappedClass || command[0] == 0)
		d.native = !d.wrapped
	}
	if d.native {
		data, status := d.run(command[0], command[1:])
		return append(append(response, status), data...)
	}
	c, err := iso7816.ParseCommand(command)
	switch {
	case err != nil:
		return family.WrongLength.Append(response)
	case c.CLA != wrappedClass:
		return family.WrongClass.Append(response)
	}
	data, status := d.run(c.INS, c.Data)
	return append(append(response, data...), wrappedSW1, status)
}

func (d *desfire) run(code byte, data []byte) ([]byte, byte) {
	next := d.next
	d.next = nil
	switch {
	case code == desfireMore && next != nil:
		return next(data)
	case code == desfireVersion && len(data) == 0:
		v := d.image.Parts[family.Version]
		return d.frames(v[:7], v[7:14], slices.Concat(d.image.UID(), v[14:]))
	case code == desfireApplications && len(data) == 0:
		return nil, desfireOK
	case code == desfireKeySettings && len(data) == 0:
		return []byte{0x0F, 1}, desfireOK // all is allowed; one key
	case code == desfireSelect && len(data) == 3:
		if string(data) != "\x00\x00\x00" {
			return nil, desfireNoApplication
		}
		return nil, desfireOK
	case code == desfireAuthenticate && len(data) == 1:
		if data[0] != 0 {
			return nil, desfireNoKey
		}
		return d.challenge()
	case slices.Contains([]byte{desfireVersion, desfireApplications, desfireKeySettings, desfireSelect, desfireAuthenticate}, code):
		return nil, desfireLength
	}
	return nil, desfireIllegal
}

func (d *desfire) frames(frames ...[]byte) ([]byte, byte) {
	if len(frames) == 1 {
		return frames[0], desfireOK
	}
	d.next = func([]byte) ([]byte, byte) { return d.frames(frames[1:]...) }
	return frames[0], desfireMore
}

// challenge starts the first generation's authentication, in which the card only ever enciphers.
func (d *desfire) challenge() ([]byte, byte) {
	key := d.image.Parts[family.Key]
	block, err := des.NewTripleDESCipher(slices.Concat(key, key[:des.BlockSize]))
	if err != nil {
		return nil, desfireNoKey
	}
	random := make([]byte, des.BlockSize)
	_, _ = rand.Read(random) // it never fails
	d.next = func(answer []byte) ([]byte, byte) {
		if len(answer) != 2*des.BlockSize {
			return nil, desfireLength
		}
		first, second := answer[:des.BlockSize], encipher(block, answer[des.BlockSize:])
		if subtle.XORBytes(second, second, first); !bytes.Equal(second, rotated(random)) {
			return nil, desfireWrongKey
		}
		return encipher(block, rotated(encipher(block, first))), desfireOK
	}
	return encipher(block, random), desfireMore
}

func encipher(block cipher.Block, in []byte) []byte {
	out := make([]byte, len(in))
	block.Encrypt(out, in)
	return out
}

func rotated(b []byte) []byte { return slices.Concat(b[1:], b[:1]) }
