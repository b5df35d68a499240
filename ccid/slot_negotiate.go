package ccid

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

const (
	negotiationTimeout = 10 * time.Second
	// maxProposals allows for each D that a reader may refuse, the default rate, and no PPS.
	maxProposals = 10
	// defaultRateOnly is a cardLessons.maxRate that no PPS can meet.
	defaultRateOnly = 1
)

var errBadPPS = errors.New("PPS failed")

// SetProtocol prepares the card for the protocol, at the best rate that works.
func (s *Slot) SetProtocol(p Protocol) error {
	if err := s.talk.Begin(); err != nil {
		return err
	}
	defer s.talk.End()
	if err := s.checkActive(); err != nil {
		return err
	}
	want := iso7816.Protocol(p)
	if !s.canRun(want) {
		return fmt.Errorf("%w %v", ErrProtocol, want)
	}
	if err := s.moveTo(want); err != nil {
		return err
	}
	s.session.implied = false
	// T=1 can serve a client that expects T=0, but T=0 would surprise one with 61xx and 6Cxx.
	if want == iso7816.T1 && s.session.protocol != want {
		return fmt.Errorf("%w %v: the card stays at %v", ErrProtocol, want, s.session.protocol)
	}
	return nil
}

// moveTo negotiates, unless a client has settled the protocol since the last reset.
func (s *Slot) moveTo(want iso7816.Protocol) error {
	switch {
	case !s.session.negotiated, s.takesAPDUs() && s.readerNegotiates():
		return s.negotiate(want)
	case s.session.implied && want == iso7816.T1 && s.session.protocol != want && !s.readerNegotiates() && s.propose(want).Protocol == want:
		// Only a client in direct mode has used the card, and PPS must come straight after a reset.
		if err := s.coldReset(); err != nil {
			return err
		}
		return s.negotiate(want)
	}
	return nil
}

// readerNegotiates reports whether the host has no say in the card's protocol and rate.
func (s *Slot) readerNegotiates() bool {
	return s.descriptor.Features.has(featureAutoNegotiation) || s.takesAPDUs() && s.traits.Role == readers.Contactless
}

func (s *Slot) checkActive() error {
	switch {
	case s.cardLeft():
		return ErrNoCard
	case !s.session.active:
		return errNotPowered
	}
	return nil
}

// ensureProtocol makes up for pcscd, which may transmit with a protocol that it never set.
func (s *Slot) ensureProtocol(p Protocol) error {
	// Some contactless slots work with no power-on.
	if s.session.negotiated || !s.session.active && s.takesAPDUs() {
		return nil
	}
	if err := s.checkActive(); err != nil {
		return err
	}
	for _, choice := range [...]iso7816.Protocol{iso7816.Protocol(p), s.session.atr.InitialProtocol(), iso7816.T1, iso7816.T0} {
		if s.canRun(choice) {
			err := s.negotiate(choice)
			s.session.implied = true
			return err
		}
	}
	if s.takesAPDUs() {
		return nil
	}
	return fmt.Errorf("%w: they have none in common", ErrProtocol)
}

func (s *Slot) canRun(p iso7816.Protocol) bool {
	atr := &s.session.atr
	switch {
	case p > iso7816.T1 || !atr.Offers(p):
		return false
	case s.descriptor.supports(p):
		return true
	}
	// The dwProtocols of a reader that takes APDUs only helps to choose between two real protocols.
	return s.takesAPDUs() && (s.traits.Role == readers.Contactless || !atr.Offers(p^1))
}

// negotiate asks for less after each failure, down to what the card runs with no PPS.
func (s *Slot) negotiate(want iso7816.Protocol) error {
	if s.readerNegotiates() {
		return s.adoptReadersChoice(want)
	}
	var err error
	for range maxProposals {
		proposal := s.propose(want)
		if err = s.agree(proposal); !refusedWithCard(err) && !errors.Is(err, errBadPPS) {
			return err
		}
		s.reader.log.Infof("slot %d: %v at Fi/Di %02X: %v", s.index, proposal.Protocol, byte(proposal.Rate), err)
		if done, err := s.recoverFrom(proposal, err); done || err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: %w", ErrNegotiation, err)
}

// recoverFrom readies the card for a humbler proposal, or else is done and runs it as it is.
func (s *Slot) recoverFrom(proposal iso7816.PPS, cause error) (done bool, err error) {
	atr := &s.session.atr
	failure, _ := errors.AsType[*conversation.Refusal](cause)
	readerRefused := failure != nil && failure.Command == ccidmsg.SetParameters && failure.Code.RefusesMessage()
	faster := proposal.Rate != iso7816.DefaultRate
	tooFast := faster && readerRefused && failure.Code == ccidmsg.BadRate
	untouched := readerRefused && failure.ICC == ccidmsg.ICCActive && !s.hostSendsPPS(proposal) // the card heard nothing

	switch {
	case untouched && !tooFast && s.descriptor.Features.has(featureAutoPPS):
		return true, s.adoptReadersChoice(proposal.Protocol)
	case atr.Specific && !s.reaches(proposal.Rate) && !s.takesAPDUs() && !s.descriptor.Features.has(featureAutoConfiguration):
		err = fmt.Errorf("%w: the card runs only at Fi/Di %02X: %w", ErrNegotiation, byte(atr.Rate), cause)
	case !s.needsPPS(proposal):
		done = true // the reader may have them from the ATR, and its defaults do for memory cards
	case tooFast && !s.traits.KeepsTA1:
		s.learned.maxRate = s.justBelow(proposal.Rate)
	case faster:
		s.learned.maxRate = defaultRateOnly
	default:
		s.learned.noPPS = true
	}
	if !untouched { // a card left inactive would also look like a swap
		if err := s.coldReset(); err != nil {
			return true, err
		}
	}
	if done {
		return true, s.settle(proposal)
	}
	return false, err
}

func (s *Slot) propose(want iso7816.Protocol) iso7816.PPS {
	atr := &s.session.atr
	switch {
	case atr.Specific && !atr.Implicit && atr.Rate.Valid():
		return iso7816.PPS{Protocol: atr.SpecificProtocol, Rate: atr.Rate}
	case atr.Specific || !atr.Offers(want) || s.learned.noPPS || s.traits.NoPPS:
		return iso7816.PPS{Protocol: atr.InitialProtocol(), Rate: iso7816.DefaultRate}
	}
	return iso7816.PPS{Protocol: want, Rate: s.fastestRate()}
}

// fastestRate keeps the card's F and halves its D, since cards seldom take other pairs.
func (s *Slot) fastestRate() iso7816.Rate {
	offered := s.session.atr.Rate
	rate := offered
	for code := iso7816.Rate(7); !s.reaches(rate) && code > 0; code-- {
		if lower := offered&0xF0 | code; lower.D() < offered.D() {
			rate = lower
		}
	}
	if !s.reaches(rate) || s.bitsPerSecond(rate) <= s.bitsPerSecond(iso7816.DefaultRate) {
		return iso7816.DefaultRate
	}
	return rate
}

func (s *Slot) bitsPerSecond(r iso7816.Rate) int {
	return r.BitsPerSecond(int(s.descriptor.DefaultClock))
}

// rounding is how far a descriptor's rates may be from the exact ones, in bit/s.
const rounding = 2

// justBelow returns the limit that rules out r and all that is faster.
func (s *Slot) justBelow(r iso7816.Rate) int { return s.bitsPerSecond(r) - rounding - 1 }

func (s *Slot) reaches(r iso7816.Rate) bool {
	rate := s.bitsPerSecond(r)
	over := func(limit int) bool { return limit != 0 && rate > limit+rounding }
	switch {
	case rate == s.bitsPerSecond(iso7816.DefaultRate):
		return true
	case rate == 0 || over(s.reader.limits.maxRate) || over(s.learned.maxRate):
		return false
	case s.traits.KeepsTA1:
		return true
	case int64(rate) > int64(s.descriptor.MaxDataRate)+rounding:
		return false
	}
	return len(s.descriptor.DataRates) == 0 || slices.ContainsFunc(s.descriptor.DataRates, func(listed uint32) bool {
		return max(int64(listed)-int64(rate), int64(rate)-int64(listed)) <= rounding
	})
}

func (s *Slot) specificModeOutOfReach() bool {
	atr := &s.session.atr
	return atr.Specific && !s.descriptor.Features.has(featureAutoNegotiation) && (atr.Implicit || !s.reaches(atr.Rate))
}

// slowDownAfter takes the errors of a garbled line as a sign that the rate is too high.
func (s *Slot) slowDownAfter(err error) {
	code, _ := conversation.FailureCode(err)
	garbled := code == ccidmsg.ProcedureByteConflict || code == ccidmsg.XfrParityError || code == ccidmsg.XfrOverrun || errors.Is(err, iso7816.ErrGaveUp)
	limit := s.justBelow(s.session.rate)
	if garbled && !s.traits.KeepsTA1 && !errors.Is(err, ErrNoCard) && limit > s.bitsPerSecond(iso7816.DefaultRate) && limit != s.learned.maxRate {
		s.learned.maxRate = limit
		s.reader.log.Errorf("slot %d: the line fails at %d bit/s; the card will run slower after its next reset (see the setting max_rate)",
			s.index, s.bitsPerSecond(s.session.rate))
	}
}
