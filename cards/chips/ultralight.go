package chips

import (
	"bytes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rand"
	"fmt"

	"goifd/internal/card/family"
)

// ultralight is any tag with pages of four bytes. A refusal ends its authentication, and the reader
// is taken to select it again.
type ultralight struct {
	*family.Tag
	image            *family.Image
	memory, counters []byte

	authenticated bool
	challenge     []byte // Ultralight C: its random number, and that enciphered
	counted       bool   // NTAG: this session's first read is past

	// These two take effect when the tag next gets power.
	configLocked bool
	key          []byte
}

func newUltralight(image *family.Image) *ultralight {
	u := &ultralight{Tag: image.Chip.Tag, image: image, memory: image.Parts[family.Memory], counters: image.Parts[family.Counters]}
	u.restart()
	return u
}

func (u *ultralight) restart() {
	u.authenticated, u.challenge, u.counted = false, nil, false
	u.configLocked = u.access()&family.LocksConfig != 0
	if u.HasKey() {
		u.key = family.CipherKey(u.memory[family.KeyPage*family.PageSize:])
	}
}

func (u *ultralight) Authenticate(int, byte, []byte) bool { return u.agree(false) }
func (u *ultralight) Transfer(byte, int, int32, int) bool { return u.agree(false) }

func (u *ultralight) agree(ok bool) bool {
	u.authenticated, u.challenge = u.authenticated && ok, nil
	return ok
}

func (u *ultralight) config() []byte { return u.memory[u.Config*family.PageSize:] }

func (u *ultralight) access() byte {
	if u.Config == 0 {
		return 0
	}
	return u.config()[family.TagAccessOffset]
}

// limits returns the first page that cannot be written now, and the first that cannot be read.
func (u *ultralight) limits() (write, read int) {
	if u.authenticated {
		return u.Pages, u.Readable
	}
	return u.Protection(u.memory)
}

func (u *ultralight) Read(dst []byte, page int) ([]byte, bool) {
	_, end := u.limits()
	if !u.agree(page < end) {
		return dst, false
	}
	return u.read(dst, page, family.BlockSize/family.PageSize, end), true
}

// read appends n pages, rolling over at end.
func (u *ultralight) read(dst []byte, page, n, end int) []byte {
	if u.NTAG && !u.counted && u.access()&family.CountsReads != 0 {
		u.add(family.NFCCounter, 1)
	}
	u.counted = true
	start, mirror := u.mirror()
	for i := range n * family.PageSize {
		switch at := (page*family.PageSize + i) % (end * family.PageSize); {
		case u.Hides(at / family.PageSize):
			dst = append(dst, 0)
		case start <= at && at < start+len(mirror):
			dst = append(dst, mirror[at-start])
		default:
			dst = append(dst, u.memory[at])
		}
	}
	return dst
}

// mirror returns the text that an NTAG shows in place of user memory, and its address.
func (u *ultralight) mirror() (start int, text []byte) {
	const ofUID, ofCounter = 0x40, 0x80
	mode := u.config()[family.MirrorOffset]
	if !u.NTAG || u.config()[family.MirrorPageOffset] <= family.OTPPage {
		return 0, nil
	}
	if mode&ofUID != 0 {
		text = fmt.Appendf(nil, "%X", u.image.UID())
	}
	if mode&ofCounter != 0 && u.access()&family.CountsReads != 0 && u.showsCounter() {
		if text != nil {
			text = append(text, 'x')
		}
		text = fmt.Appendf(text, "%06X", uint24(u.counter(family.NFCCounter)))
	}
	start = int(u.config()[family.MirrorPageOffset])*family.PageSize + int(mode>>4&3)
	if start+len(text) > u.UserEnd()*family.PageSize {
		return 0, nil
	}
	return start, text
}

func (u *ultralight) Write(page int, data []byte) bool {
	end, _ := u.limits()
	frozen := u.configLocked && page >= u.Config && !u.Hides(page)
	if !u.agree(len(data) == family.PageSize && page < end && !frozen && !u.Locked(u.memory, page)) {
		return false
	}
	result := u.Written(u.memory, page, data)
	copy(u.memory[page*family.PageSize:], result[:])
	return true
}

func (u *ultralight) frame(dst, frame []byte) ([]byte, bool) {
	var answer []byte
	var ok bool
	switch code, data := frame[0], frame[1:]; {
	case u.HasKey() && code == family.FrameAuthenticate && len(data) == 1 && data[0] == 0:
		return append(append(dst, family.FrameMore), u.newChallenge()...), true
	case u.challenge != nil && code == family.FrameMore && len(data) == 2*des.BlockSize:
		answer, ok = u.checkResponse(data)
	case u.Config != 0:
		answer, ok = u.command(code, data)
	}
	if !u.agree(ok) {
		return dst, false
	}
	return append(dst, answer...), true
}

// command runs what the EV1 and NTAG add.
func (u *ultralight) command(code byte, data []byte) ([]byte, bool) {
	const signatureSize, notTorn, installationAndCapabilities = 32, 0xBD, 20
	hasCounter := len(data) > 0 && (data[0] == family.NFCCounter || data[0] < family.NFCCounter && !u.NTAG)
	switch _, end := u.limits(); {
	case code == family.FrameVersion && len(data) == 0:
		return []byte(u.Version), true
	case code == family.FrameFastRead && len(data) == 2 && data[0] <= data[1] && int(data[1]) < end:
		return u.read(nil, int(data[0]), int(data[1]-data[0])+1, end), true
	case code == family.FramePassword && len(data) == family.PageSize:
		return u.config()[family.PACKOffset:][:2], u.checkPassword(data)
	case code == family.FrameSignature && len(data) == 1:
		return make([]byte, signatureSize), true // only NXP can sign
	case code == family.FrameReadCounter && len(data) == 1 && hasCounter:
		return u.counter(int(data[0])), u.showsCounter()
	case u.NTAG:
	case code == family.FrameIncrement && len(data) == 1+family.PageSize && hasCounter:
		return nil, u.add(int(data[0]), uint24(data[1:]))
	case code == family.FrameTearing && len(data) == 1 && hasCounter:
		return []byte{notTorn}, true
	case code == family.FrameVirtualCard && len(data) == installationAndCapabilities:
		return u.config()[family.VCTIDOffset:][:1], true
	}
	return nil, false
}

func (u *ultralight) checkPassword(password []byte) bool {
	const blocked = 0xFF // raising the limit later does not help
	wrong, limit := &u.counters[family.WrongPasswords], u.access()&family.AuthLimit
	u.authenticated = *wrong != blocked && bytes.Equal(password, u.config()[family.PasswordOffset:family.PACKOffset])
	switch {
	case u.authenticated:
		*wrong = 0
	case limit == 0:
	case *wrong >= limit-1:
		*wrong = blocked
	default:
		*wrong++
	}
	return u.authenticated
}

func (u *ultralight) showsCounter() bool {
	return !u.NTAG || u.authenticated || u.access()&family.ProtectsCounter == 0
}

func (u *ultralight) counter(n int) []byte {
	return u.counters[n*family.TagCounterSize:][:family.TagCounterSize]
}

// add leaves a counter as it is if it would overflow.
func (u *ultralight) add(n, amount int) bool {
	sum := uint24(u.counter(n)) + amount
	return sum < 1<<24 && copy(u.counter(n), []byte{byte(sum), byte(sum >> 8), byte(sum >> 16)}) > 0
}

func uint24(b []byte) int { return int(b[0]) | int(b[1])<<8 | int(b[2])<<16 }

func (u *ultralight) cipher() cipher.Block {
	block, _ := des.NewTripleDESCipher(u.key) // its length is fixed
	return block
}

func (u *ultralight) newChallenge() []byte {
	u.authenticated, u.challenge = false, make([]byte, 2*des.BlockSize)
	_, _ = rand.Read(u.challenge[:des.BlockSize])
	u.cipher().Encrypt(u.challenge[des.BlockSize:], u.challenge)
	return u.challenge[des.BlockSize:]
}

// checkResponse takes the reader's random number and the tag's, rotated. All messages form one CBC chain.
func (u *ultralight) checkResponse(data []byte) ([]byte, bool) {
	plain := make([]byte, len(data))
	cipher.NewCBCDecrypter(u.cipher(), u.challenge[des.BlockSize:]).CryptBlocks(plain, data)
	u.authenticated = bytes.Equal(plain[des.BlockSize:], rotated(u.challenge[:des.BlockSize]))
	answer := rotated(plain[:des.BlockSize])
	cipher.NewCBCEncrypter(u.cipher(), data[des.BlockSize:]).CryptBlocks(answer, answer)
	return append([]byte{0}, answer...), u.authenticated
}
