package ccid

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

const (
	powerOnTimeout  = 10 * time.Second
	powerOffTimeout = 3 * time.Second
	// deactivatedFor is the least time between deactivation and activation (7816-3 6.2.4).
	deactivatedFor = 10 * time.Millisecond

	// A card that was just pushed in or tapped may miss a power-on, so a few follow, briefly.
	powerOnRounds = 4
	roundPause    = 50 * time.Millisecond
	retryWindow   = time.Second

	allClasses                     = iso7816.ClassA | iso7816.ClassB | iso7816.ClassC
	automaticClass iso7816.Classes = 0
)

var errNoATR = fmt.Errorf("%w: it holds no ATR", conversation.ErrBadReply)

// PowerOn resets the card and returns its ATR.
func (s *Slot) PowerOn() ([]byte, error) {
	if err := s.talk.Begin(); err != nil {
		return nil, err
	}
	defer s.talk.End()
	if s.traits.KeepsTA1 { // a SAM never leaves, so one failed PPS would slow it for good
		s.learned.maxRate, s.learned.noPPS = 0, false
	}
	atr, err := s.powerOn()
	if errors.Is(err, conversation.ErrMute) && s.traits.Role == readers.Contact {
		err = fmt.Errorf("%w; the card may be the wrong way round, or a memory card that this reader cannot drive", err)
	}
	return atr, s.noteMuteSAM(err)
}

func (s *Slot) powerOn() ([]byte, error) {
	if card := s.card(); card != s.learned.card {
		s.learned, s.session = cardLessons{card: card}, session{}
	}
	atr, err := s.activate()
	if err == nil && s.specificModeOutOfReach() {
		s.reader.log.Infof("slot %d: the card insists on Fi/Di %02X, which is out of reach; trying a warm reset", s.index, byte(s.session.atr.Rate))
		return s.activate()
	}
	return atr, err
}

func (s *Slot) activate() (atr []byte, err error) {
	began := time.Now()
	for round := 1; ; round++ {
		atr, err = s.tryEachClass()
		switch {
		case !unanswered(err), round == powerOnRounds, round > 1 && time.Since(began) > retryWindow:
			return atr, err
		case s.traits.Role == readers.SAM: // mostly the slot is empty, so once more will do
			return s.tryEachClass()
		case round == powerOnRounds-1: // the reader may hold the card active and not say so
			if err := s.deactivate(); err != nil {
				return nil, err
			}
		}
		s.talk.Pause(time.Duration(round) * roundPause)
	}
}

// unanswered reports whether a power-on failed while the reader is well and the card still in.
func unanswered(err error) bool {
	return refusedWithCard(err) || errors.Is(err, errNoATR)
}

func refusedWithCard(err error) bool {
	_, refused := conversation.FailureCode(err)
	return refused && !errors.Is(err, ErrNoCard)
}

// tryEachClass goes from 5 V down, the order that suits most cards and all memory cards.
func (s *Slot) tryEachClass() ([]byte, error) {
	if s.descriptor.Features.has(featureAutoVoltage | featureAutoActivation) {
		return s.reset(automaticClass)
	}
	untried, class := iso7816.Classes(s.descriptor.VoltageSupport), s.learned.class
	var firstErr error
	for untried != 0 {
		if class&untried == 0 {
			class = untried & -untried
		}
		untried &^= class
		atr, err := s.reset(class)
		switch wanted := s.session.atr.Classes; {
		case err == nil && (wanted&class != 0 || wanted&untried == 0):
			s.learned.class = class
			return atr, nil
		case err == nil:
			untried &= wanted
		case !unanswered(err):
			return nil, err
		case firstErr == nil:
			firstErr = err
		}
		if untried != 0 {
			if err := s.deactivate(); err != nil {
				return nil, err
			}
		}
	}
	return nil, firstErr
}

// reset powers the card on, which is a warm reset if it is active. Some readers refuse that, and
// get a cold one.
func (s *Slot) reset(class iso7816.Classes) ([]byte, error) {
	wasActive := s.session.active
	s.session = session{}
	answer, err := s.askATR(class)
	if unanswered(err) && (wasActive || answer.ICC == ccidmsg.ICCActive) {
		if err = s.deactivate(); err == nil {
			answer, err = s.askATR(class)
		}
	}
	if err != nil {
		return nil, err
	}
	raw := slices.Clone(answer.Data)
	s.session = session{active: true, atr: s.parseATR(raw), contactless: s.takesAPDUs() && isContactlessATR(raw)}
	return raw, nil
}

func (s *Slot) askATR(class iso7816.Classes) (conversation.Reply, error) {
	powerOn := conversation.Command{Type: ccidmsg.IccPowerOn, Params: [3]byte{byte(bits.Len8(byte(class)))}, Timeout: powerOnTimeout}
	answer, err := s.talk.Exchange(powerOn)
	if code, _ := conversation.FailureCode(err); code == ccidmsg.NotEMV && s.traits.EMVMode {
		if _, err = s.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: []byte{0x1F, 0x01}, Timeout: conversation.StatusTimeout}); err == nil {
			answer, err = s.talk.Exchange(powerOn)
		}
	}
	if err == nil && (len(answer.Data) < 2 || len(answer.Data) > iso7816.MaxATR) {
		err = fmt.Errorf("%w, but %d bytes", errNoATR, len(answer.Data))
	}
	return answer, err
}

// openPGP1 is the ATR of the first OpenPGP card, which takes longer over a key than its BWI of 4 allows.
const openPGP1 = "\x3B\xFA\x13\x00\xFF\x81\x31\x80\x45\x00\x31\xC1\x73\xC0\x01\x00\x00\x90\x00\xB1"

func (s *Slot) parseATR(raw []byte) iso7816.ATR {
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		s.reader.log.Infof("slot %d: ATR % X: %v; assuming the default parameters", s.index, raw, err)
		return iso7816.DefaultATR()
	}
	if string(raw) == openPGP1 {
		atr.BWI = 7
	}
	return atr
}

// isContactlessATR knows the ATRs of PC/SC part 3, which start 3B 8n 80 01.
func isContactlessATR(raw []byte) bool {
	return len(raw) > 4 && raw[0] == 0x3B && raw[1]&0xF0 == 0x80 && raw[2] == 0x80 && raw[3] == 0x01
}

// PowerOff deactivates the card, if there is one.
func (s *Slot) PowerOff() error {
	err := s.talk.Begin()
	if err == nil {
		defer s.talk.End()
		err = s.powerOff()
	}
	if errors.Is(err, ErrNoCard) {
		return nil
	}
	return err
}

func (s *Slot) powerOff() error {
	s.session = session{}
	_, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.IccPowerOff, Timeout: powerOffTimeout})
	return err
}

// deactivate makes the next power-on a cold reset.
func (s *Slot) deactivate() error {
	if err := s.powerOff(); err != nil && !refusedWithCard(err) {
		return err
	}
	s.talk.Pause(deactivatedFor)
	return nil
}

// coldReset starts afresh with the card that the client knows, and with no other.
func (s *Slot) coldReset() error {
	card := s.card()
	if err := s.checkActive(); err != nil {
		return err
	}
	err := s.deactivate()
	if err == nil && s.card() == card {
		_, err = s.powerOn()
	}
	if s.card() != card {
		return errors.Join(ErrNoCard, s.powerOff())
	}
	return err
}
