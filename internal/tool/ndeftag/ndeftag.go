// Package ndeftag reads and writes the NDEF message of a card in a reader. A write is planned in full
// before its first byte is sent, and its last command is the one that gives the message its length.
package ndeftag

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
	"goifd/internal/tool/cardcopy"
	"goifd/iso7816"
)

// Content is what a card holds.
type Content struct {
	Tag      string // type2, classic or type4
	Capacity int    // of the message, in bytes
	ReadOnly bool   // as the card's NDEF data declares
	Message  []byte
}

// mapping is how one kind of card holds a message.
type mapping interface {
	read() (Content, error)
	plan(message []byte) (*plan, error)
}

// plan is the commands of a write, and what the user must agree to first.
type plan struct {
	steps []func() error
	risks []string
}

var (
	errBlank    = errors.New(`the card is not formatted for NDEF; "goifd ndef write" formats a blank one`)
	errReadOnly = errors.New("the card's NDEF message is marked read-only")
)

func tooLong(message []byte, capacity int) error {
	return fmt.Errorf("the message does not fit: it takes %d bytes, and the card has room for %d", len(message), capacity)
}

// Fits reports whether a card with an ATR is of a kind that holds NDEF: PC/SC starts that of every contactless card alike.
func Fits(atr []byte) bool {
	return len(atr) >= 4 && atr[1]&0xF0 == 0x80 && atr[2] == 0x80 && atr[3] == 0x01
}

func open(l *link) (mapping, error) {
	guess := family.FromATR(l.ATR)
	atr, err := iso7816.ParseATR(l.ATR)
	switch {
	case guess.Family == family.Ultralight:
		return newType2(l), nil
	case guess.Family == family.Classic:
		return newClassic(l, guess.Size), nil
	case err == nil && atr.IsMemoryCard():
		return nil, errors.New("a contact memory card holds no NDEF message; put a contactless card on the reader")
	}
	return type4{l}, nil
}

// Read returns the message of the Copier's card, which may be empty or no valid NDEF.
func Read(c *cardcopy.Copier) (Content, error) {
	l := newLink(c)
	defer l.forgetKey()
	return read(l)
}

func read(l *link) (Content, error) {
	m, err := open(l)
	if err != nil {
		return Content{}, err
	}
	content, err := m.read()
	return content, l.cause(err)
}

// Write gives the Copier's card a message, and reads it back. It asks before it formats the card or
// overwrites anything but a message.
func Write(c *cardcopy.Copier, message []byte) (Content, error) {
	l := newLink(c)
	defer l.forgetKey()
	m, err := open(l)
	if err != nil {
		return Content{}, err
	}
	p, err := m.plan(message)
	if err = l.cause(err); err == nil && len(p.risks) > 0 {
		err = c.Ask(cardcopy.Irreversible, "This cannot be undone:\n  - "+strings.Join(p.risks, "\n  - "))
	}
	if err != nil {
		return Content{}, fmt.Errorf("%w; nothing was written", err)
	}
	for _, step := range p.steps {
		if err := l.cause(step()); err != nil {
			return Content{}, fmt.Errorf("%w; the card holds a whole message or none, so write it again", err)
		}
	}
	content, err := read(l)
	if err != nil {
		return content, fmt.Errorf("the message was written, but could not be read back: %w", err)
	} else if !bytes.Equal(content.Message, message) {
		return content, errors.New("the message does not read back as it was written")
	}
	return content, nil
}

// valid reports whether bytes are an NDEF message, be it empty.
func valid(message []byte) bool {
	_, err := ndef.Parse(message)
	return err == nil
}

const riskForeign = "overwrite data on the card that is no NDEF message"
