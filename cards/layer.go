// Package cards stands between a program and the FF-class commands of a reader. It stops those that
// can only do harm, adds those that the firmware lacks, and on request hides how readers differ.
// All else passes byte for byte.
package cards

import (
	"io"

	"goifd/internal/base/logging"
	"goifd/internal/card/family"
	"goifd/readers"
)

// Card is the slot underneath. One call is one exchange with the reader.
type Card interface {
	Transmit(command, reply []byte) (int, error)
}

// Options describe a slot and its settings.
type Options struct {
	Dialect  readers.Dialect
	Role     readers.Role
	Portable bool // give one command set on every reader
	Guards   bool // stop what can only do harm
	Log      logging.Logger
}

// Layer serves one slot, one call at a time.
type Layer struct {
	options Options
	guess   family.Guess // from the ATR
	contact contactSession
	mifare  mifareSession
	keys    sessionKey
	talk    dialogue
}

// NewLayer returns the layer of a slot with no card.
func NewLayer(o Options) *Layer {
	l := &Layer{options: o, talk: dialogue{log: o.Log}}
	copy(l.keys.value[:], family.FactoryKey)
	return l
}

// Reset takes the ATR after every power-on or reset, and nil when the card loses power or leaves.
func (l *Layer) Reset(atr []byte) {
	l.guess = family.FromATR(atr)
	if f := l.guess.Family; f != nil && f.Contactless != (l.options.Role == readers.Contactless) {
		l.guess = family.Guess{}
	}
	l.contact = contactSession{family: l.guess.Family, readerPage: family.DefaultPage}
	l.mifare = mifareSession{}
}

// Transmit runs a program's command and returns the length of the reply. After an error from card,
// nothing more is sent. If the layer's own reply would not fit, it returns io.ErrShortBuffer.
func (l *Layer) Transmit(card Card, command, reply []byte) (int, error) {
	if len(command) < 4 || command[0] != family.Class {
		return card.Transmit(command, reply)
	}
	l.talk.begin(card, reply)
	switch o := &l.options; {
	case o.Role == readers.Contact && (o.Dialect == readers.DialectACR1281 || o.Dialect == readers.DialectACR3901):
		l.transmitContact(command)
	case o.Role == readers.Contactless && (o.Dialect == readers.DialectACR1281 || o.Dialect == readers.DialectJinmuyu):
		l.transmitContactless(command)
	default:
		l.talk.pass(command)
	}
	return l.talk.end()
}

// refuse answers a command in the card's stead, and logs why.
func (l *Layer) refuse(status family.Status, command []byte, format string, args ...any) {
	if l.talk.ok() {
		l.options.Log.Errorf("answered %v to command % X: "+format, append([]any{status, command[:4]}, args...)...)
		l.talk.status = status
	}
}

// dialogue is the exchanges that serve one command. It keeps the first failure, after which it sends
// nothing, so a sequence of steps needs no check between them.
type dialogue struct {
	log   logging.Logger
	card  Card
	reply []byte

	length int           // of the data in reply
	status family.Status // the program's answer
	passed bool          // reply holds the reader's own answer, of that length
	err    error

	command  [5 + family.MaxPiece]byte
	response [512]byte // readers add to what was asked for
}

func (d *dialogue) begin(card Card, reply []byte) {
	d.card, d.reply = card, reply
	d.length, d.status, d.passed, d.err = 0, family.OK, false, nil
}

func (d *dialogue) ok() bool { return d.err == nil && d.status == family.OK }

// pass gives the program's command to the reader, and the reader's answer to the program.
func (d *dialogue) pass(command []byte) family.Status {
	if !d.ok() {
		return d.status
	}
	d.passed = true
	if d.length, d.err = d.card.Transmit(command, d.reply); d.err != nil {
		return family.NoDiagnosis
	}
	_, status := family.Split(d.reply[:d.length])
	return status
}

// try makes one exchange and leaves its status word to the caller. The data lasts until the next.
func (d *dialogue) try(command []byte) ([]byte, family.Status) {
	if !d.room(0) {
		return nil, family.NoDiagnosis
	}
	var n int
	if n, d.err = d.card.Transmit(command, d.response[:]); d.err != nil {
		return nil, family.NoDiagnosis
	}
	return family.Split(d.response[:n])
}

// send makes one exchange that must succeed.
func (d *dialogue) send(command []byte) []byte {
	data, status := d.try(command)
	if d.ok() {
		d.status = status
	}
	return data
}

// fetch fills dst from the start of a command's answer.
func (d *dialogue) fetch(command, dst []byte) {
	if data := d.send(command); copy(dst, data) < len(dst) && d.ok() {
		d.log.Errorf("the reader answered % X with %d bytes, not %d", command[:4], len(data), len(dst))
		d.status = family.NoDiagnosis
	}
}

// room reports whether all is well so far, and the program's buffer takes n bytes and a status word.
func (d *dialogue) room(n int) bool {
	if d.ok() && len(d.reply) < n+2 {
		d.err = io.ErrShortBuffer
	}
	return d.ok()
}

// answer ends a dialogue that went well with the first n bytes of reply.
func (d *dialogue) answer(n int, status family.Status) {
	if d.room(n) {
		d.length, d.status = n, status
	}
}

func (d *dialogue) end() (int, error) {
	reply := d.reply
	d.card, d.reply = nil, nil
	if d.passed {
		return d.length, d.err
	}
	clear(d.command[:]) // they may have held a key
	clear(d.response[:])
	switch {
	case d.err != nil:
		return 0, d.err
	case len(reply) < d.length+2:
		return 0, io.ErrShortBuffer
	}
	return len(d.status.Append(reply[:d.length])), nil
}

// clip cuts a read to the bytes that exist. An Le of zeros asks for all there is; any other Le that
// cannot be met earns a warning.
func clip(ne int, extended bool, available int) (int, family.Status) {
	switch {
	case ne <= available:
		return ne, family.OK
	case ne == 1<<16, ne == 1<<8 && !extended:
		return available, family.OK
	}
	return available, family.EndReached
}
