// Package cards stands between a program and the FF-class commands of a reader. It stops those that
// can only do harm, adds those that the firmware lacks, and on request hides how readers differ.
// All else passes byte for byte.
package cards

import (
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
