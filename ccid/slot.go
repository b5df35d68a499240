package ccid

import (
	"errors"
	"fmt"

	"goifd/internal/base/buffer"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

// Protocol is a card's transmission protocol.
type Protocol uint8

// The protocols, numbered as pcscd does in a transmit.
const (
	T0  Protocol = 0
	T1  Protocol = 1
	Raw Protocol = 4
)

// Errors of SetProtocol.
var (
	ErrProtocol    = errors.New("the card or the reader does not offer the protocol")
	ErrNegotiation = errors.New("the card and the reader could not agree on parameters")
)

var errNotPowered = errors.New("the card is not powered on")

// Slot is one slot of a Reader. Its methods may be called from any thread, and take turns.
type Slot struct {
	*channel
	descriptor  Descriptor // mended, and with the table's overrides
	level       readers.Level
	levelReason string
	keypad      keypad

	// Guarded by the conversation's hold on the slot.
	learned cardLessons
	session session
	line    cardLine
}

// cardLessons is what a card has taught us. It holds until the card leaves.
type cardLessons struct {
	card    uint64          // channel.card when they began
	class   iso7816.Classes // the voltage that it answered at
	maxRate int             // in bit/s; 0 is no limit
	noPPS   bool
}

// session is the state of a card from one reset to the next.
type session struct {
	active      bool
	atr         iso7816.ATR
	contactless bool // the ATR is one that a reader makes up for a contactless card

	negotiated bool
	implied    bool // an APDU brought the protocol about, and no client has asked for it
	protocol   iso7816.Protocol
	rate       iso7816.Rate
	t1         iso7816.BlockProtocol
	midCommand bool // a T=0 command broke off at character level
}

func newSlot(ch *channel) (*Slot, error) {
	r := ch.reader
	s := &Slot{channel: ch, descriptor: r.link.Descriptor}
	s.line.slot = s
	s.descriptor.override(&ch.traits)
	if err := s.descriptor.mend(); err != nil {
		return nil, fmt.Errorf("the reader's descriptor makes no sense: %w", err)
	}
	switch {
	case r.limits.level != readers.LevelUnset:
		s.level, s.levelReason = r.limits.level, "the setting \"level\" says so"
	case ch.traits.Level != readers.LevelUnset:
		s.level, s.levelReason = ch.traits.Level, ch.traits.LevelReason
	default:
		s.level, s.levelReason = s.descriptor.Features.level(), "the reader's descriptor says so"
	}
	if has, needs := r.link.Position.BCDDevice, ch.traits.MinBCDDevice; ch.index == 0 && has < needs {
		r.log.Errorf("firmware %x.%02x is known to be faulty; update it to %x.%02x or later", has>>8, has&0xFF, needs>>8, needs&0xFF)
	}
	s.startKeypad()
	return s, nil
}

// Descriptor returns the reader's descriptor as it holds for this slot.
func (s *Slot) Descriptor() Descriptor { return s.descriptor }

// takesAPDUs reports whether the reader runs the card's protocol itself.
func (s *Slot) takesAPDUs() bool { return s.level >= readers.LevelShortAPDU }

// CarriesExtendedAPDUs reports whether the slot does, with the protocol that its card now runs.
func (s *Slot) CarriesExtendedAPDUs() bool {
	if s.takesAPDUs() {
		return s.level == readers.LevelExtendedAPDU
	}
	s.talk.Hold()
	defer s.talk.End()
	if s.session.negotiated && s.checkActive() == nil {
		return s.session.protocol == iso7816.T1
	}
	return s.descriptor.supports(iso7816.T1)
}

// Transmit carries one APDU to the card, once, and returns the length of its response. The protocol
// counts only if none has been set since the last reset; Raw stands for the card's own choice.
func (s *Slot) Transmit(p Protocol, apdu, response []byte) (int, error) {
	forReader := len(apdu) > 0 && apdu[0] == readerClass
	return s.run(response, func() (int, error) {
		if !forReader || !s.takesAPDUs() {
			if err := s.ensureProtocol(p); err != nil {
				return 0, err
			}
		}
		s.announce(apdu)
		n, err := s.transmit(apdu, response)
		if status, ok := errors.AsType[keypadStatus](keypadError(err)); ok { // some keypads ask for the PIN unbidden
			return buffer.Deliver(response, status[:])
		}
		if err == nil && n == 1 && s.isWholeReply(apdu, response[0]) {
			return buffer.Deliver(response, []byte{response[0], 0x90, 0x00})
		}
		return n, err
	})
}

func (s *Slot) transmit(apdu, response []byte) (int, error) {
	s.line.restart()
	switch {
	case len(apdu) == 0:
		return 0, fmt.Errorf("%w: it is empty", iso7816.ErrMalformed)
	case s.takesAPDUs():
		return s.transmitAPDU(apdu, response)
	case s.session.protocol == iso7816.T1:
		return s.session.t1.Transmit(apdu, response)
	}
	return s.transmitT0(apdu, response)
}

// isWholeReply reports whether one byte can be all of the reply. An ACR122U answers some of its own
// commands so, and a DESFire card its native ones. What is left of a cut reply must not pass for a success.
func (s *Slot) isWholeReply(apdu []byte, reply byte) bool {
	const getPICCParameter, setPICCParameter = 0x50, 0x51
	command, err := iso7816.ParseCommand(apdu)
	if apdu[0] == readerClass {
		return err == nil && command.INS == 0x00 && len(command.Data) == 0 &&
			(command.P1 == getPICCParameter || command.P1 == setPICCParameter || !isSW1(reply))
	}
	native := err != nil || !isUsualClass(command.CLA)
	return native && (s.session.contactless || s.traits.Role == readers.Contactless)
}

// isUsualClass leaves out the rare classes, which share their values with DESFire's command codes.
func isUsualClass(cla byte) bool { return cla < 0x20 || cla&0xE0 == 0x80 || cla == 0xA0 }

func isSW1(b byte) bool { return b&0xF0 == 0x60 || b&0xF0 == 0x90 }

// run takes a turn for a command that ends in a status word.
func (s *Slot) run(response []byte, command func() (int, error)) (int, error) {
	if err := s.talk.Begin(); err != nil {
		return 0, err
	}
	defer s.talk.End()
	n, err := command()
	switch {
	case err != nil:
		s.slowDownAfter(err)
		return 0, err
	case n < 2:
		return 0, fmt.Errorf("%w: a response of %d bytes has no status word", conversation.ErrBadReply, n)
	}
	s.reader.recorder.End(s.index, response[:n])
	return n, nil
}
