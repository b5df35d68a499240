package blefront

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"os"
	"slices"

	wire "goifd/internal/wire/fwmsg"
)

// Error codes (manual, appendix A).
const (
	badChecksum    = 0x01
	badLength      = 0x02
	badFormat      = 0x03
	unknownCommand = 0x04
	cardError      = 0x05
	authRequired   = 0x06
	lowBattery     = 0x07
	authFailed     = 0x08
	tooManyTries   = 0x09
)

const (
	// linkError is the type that a real reader gave an error which belongs to no command.
	linkError    = 0x9F
	maxWrongKeys = 6
)

// link is one connection. Reader.mu guards it.
type link struct {
	*Reader
	before    *link // which must be done with the card first
	ended     chan struct{}
	done      chan struct{}
	answered  chan struct{}
	challenge []byte
	session   []byte // the key, once authenticated
	seq       byte
	replyType [256]byte // by bSeq
}

func newLink(r *Reader, before *link) *link {
	l := &link{Reader: r, before: before, ended: make(chan struct{}), done: make(chan struct{}), answered: make(chan struct{}, 1)}
	if before != nil {
		l.seq = before.seq
	}
	return l
}

func (l *link) over() bool {
	select {
	case <-l.ended:
		return true
	default:
		return false
	}
}

func (l *link) end() {
	if l != nil && !l.over() {
		close(l.ended)
	}
}

// serve runs one command at a time, in the order in which they come.
func (l *link) serve(socket *os.File) {
	defer close(l.done)
	if l.before != nil {
		<-l.before.done
	}
	l.device.Command(wire.Append(nil, wire.PowerOff, 0, l.seq+128, [3]byte{}, nil))
	var frame []byte
	for piece := make([]byte, 512); ; {
		n, err := socket.Read(piece)
		if err != nil {
			return
		}
		if n > pieceSize {
			continue // more than the reader's radio takes
		}
		if frame = append(frame, piece[:n]...); len(frame) < 3 || len(frame) < 3+length(frame) {
			continue
		}
		if message := l.take(frame, l.device.Firmware().State().MasterKey); message != nil {
			l.device.Command(message)
			select {
			case <-l.answered:
			case <-l.ended:
			}
		}
		frame = frame[:0]
	}
}

func length(frame []byte) int { return int(frame[1]) | int(frame[2])<<8 }

// take answers a frame, or returns the CCID command that it stands for.
func (l *link) take(frame []byte, master [16]byte) wire.Message {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.over():
	case len(frame) != 3+length(frame) || len(frame) < 4:
		l.sendClear(linkError, badLength)
	case wire.XOR(frame) != 0:
		l.sendClear(linkError, badChecksum)
	case l.wrongKeys >= maxWrongKeys:
		l.sendClear(linkError, tooManyTries)
	case frame[0] == 0x70 && len(frame) == 4:
		l.session, l.challenge = nil, make([]byte, 16)
		_, _ = rand.Read(l.challenge)
		l.sendClear(0x20, encrypt(master[:], l.challenge)...)
	case frame[0] == 0x71 && l.battery == 0:
		l.sendClear(linkError, lowBattery)
	case frame[0] == 0x71 && len(frame) == 36 && l.challenge != nil:
		l.judge(master[:], frame[3:35])
	case frame[0] != 0x72 || l.session == nil:
		l.sendClear(linkError, authRequired)
	case len(frame)%16 != 4 || len(frame) == 4:
		l.sendClear(linkError, badLength)
	default:
		return l.unwrap(frame[3 : len(frame)-1])
	}
	return nil
}

func (l *link) judge(master, proof []byte) {
	randoms, own := encrypt(master, proof), l.challenge
	host := randoms[:16]
	l.challenge = nil
	l.keyTries++
	if l.options.Impostor {
		l.sendClear(0x21, own...)
		return
	}
	if !bytes.Equal(randoms[16:], own) {
		l.wrongKeys++
		l.react(l.options.WrongKey, authFailed)
		return
	}
	if l.session = slices.Concat(own[:8], host[:8]); l.options.HostHalfFirst {
		l.session = slices.Concat(host[:8], own[:8])
	}
	l.sendClear(0x21, encrypt(master, host)...)
}

func (l *link) react(reaction Reaction, code byte) {
	switch reaction {
	case EndSession:
		l.session = nil
		l.sendClear(linkError, code)
	case SendError:
		l.sendClear(linkError, code)
	case FailAuthentication:
		l.sendClear(linkError, authFailed)
	case HangUp:
		l.hangUp()
	}
}

func (l *link) unwrap(sealed []byte) wire.Message {
	inner := make([]byte, len(sealed))
	cipher.NewCBCDecrypter(newAES(l.session), make([]byte, 16)).CryptBlocks(inner, sealed)
	end := 3 + length(inner)
	if end < 4 || end > len(inner) || wire.XOR(inner[:end]) != 0 || !bytes.Equal(pad(slices.Clone(inner[:end])), inner) {
		l.react(l.options.WrongSessionKey, badChecksum)
		return nil
	}
	l.heard = append(l.heard, inner[0])
	if inner[0] == l.rejected {
		l.sendSealed(linkError, authFailed)
		return nil
	}
	return l.toDevice(inner[0], inner[3:end-1])
}

func (l *link) sendClear(kind byte, payload ...byte) { l.send(kind, Frame(kind, payload...)) }

func (l *link) sendSealed(kind byte, payload ...byte) {
	if kind&0x80 != 0 && l.options.ClearErrors {
		l.sendClear(kind, payload...)
		return
	}
	l.send(kind, Frame(0x22, encrypt(l.session, pad(Frame(kind, payload...)))...))
}

func (l *link) send(kind byte, frame []byte) {
	if kind == l.hangUpAt {
		l.hangUpAt = 0
		l.hangUp()
		return
	}
	pieces := Pieces(frame)
	if l.tamper != nil {
		pieces = l.tamper(kind, frame)
	}
	for _, piece := range pieces {
		l.notify(Replies, piece)
	}
}

// Frame returns a frame in clear.
func Frame(kind byte, payload ...byte) []byte {
	n := len(payload) + 1
	frame := append([]byte{kind, byte(n), byte(n >> 8)}, payload...)
	return append(frame, wire.XOR(frame))
}

func pad(b []byte) []byte { return append(b, bytes.Repeat([]byte{0xFF}, -len(b)&15)...) }

func encrypt(key, plain []byte) []byte {
	out := make([]byte, len(plain))
	cipher.NewCBCEncrypter(newAES(key), make([]byte, 16)).CryptBlocks(out, plain)
	return out
}

func newAES(key []byte) cipher.Block {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err)
	}
	return block
}
