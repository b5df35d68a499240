package ifd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"goifd/cards"
	"goifd/ccid"
	"goifd/internal/base/buffer"
	"goifd/internal/base/logging"
	"goifd/internal/wire/presence"
)

var errUnpowered = errors.New("the card is not powered on")

// slot is one Lun: a slot of a device, and the session with its card.
type slot struct {
	device   *device
	index    int
	log      logging.Logger
	presence *presence.Slot

	asked       atomic.Int32 // for presence, counted up to 2
	missedStart atomic.Bool  // its event thread first asked while the reader was still connecting

	mu        sync.Mutex // held through each operation on the card
	session   session
	layer     *cards.Layer
	layerFor  *ccid.Slot
	lastError string
}

// session lasts from a power-on until the power-off or the card's removal.
type session struct {
	connection *connection
	card       *ccid.Slot
	generation uint64
	atr        []byte
	protocol   ccid.Protocol
	negotiated bool
	asked      []byte // the client's command, while it runs
	log        logging.Logger
}

func (s *slot) init(d *device, index int) {
	s.device, s.index = d, index
	s.log = d.log.Named(fmt.Sprint("slot ", index))
	s.presence = presence.NewSlot()
}

// close powers the card down, but does not wait long behind a command for that.
func (s *slot) close() {
	s.note(presence.Closed)
	done := make(chan struct{})
	s.device.running.Go(func() {
		defer close(done)
		defer func() { _ = recover() }() // pcscd must live, and the slot is going anyway
		s.mu.Lock()
		defer s.mu.Unlock()
		if _, err := s.liveSession(); err == nil {
			_ = s.powerDown() // as above
		}
	})
	select {
	case <-done:
	case <-time.After(500 * time.Millisecond):
	}
}

func (s *slot) connected() (*connection, *ccid.Slot, error) {
	c := s.device.connection.Load()
	if c == nil || s.index >= len(c.Slots()) {
		return nil, nil, errOffline
	}
	return c, c.Slots()[s.index], nil
}

// liveSession keeps a client's command from a card that it did not power on, which a contactless
// reader would run all the same. The caller holds mu.
func (s *slot) liveSession() (*session, error) {
	switch {
	case s.session.card != nil && s.session.generation == s.presence.State().Removals():
		return &s.session, nil
	case s.session.card == nil && s.visible():
		return nil, errUnpowered
	}
	return nil, ccid.ErrNoCard
}

// lock returns the slot with mu held.
func (h *Handler) lock(lun Lun) (*slot, error) {
	s, err := h.slot(lun)
	if err == nil {
		s.mu.Lock()
	}
	return s, err
}

// report logs an operation's error, unless it is routine, a repeat, or the device's to tell.
func (s *slot) report(err error) error {
	if err == nil {
		s.lastError = ""
		return nil
	}
	c := s.device.connection.Load()
	if errors.Is(err, ccid.ErrNoCard) || c == nil || c.Err() != nil || err.Error() == s.lastError {
		s.log.Debugf("%v", err)
	} else {
		s.lastError = err.Error()
		s.log.Errorf("%v", err)
	}
	return err
}

// PowerUp powers the card on, or resets it, and copies its ATR.
func (h *Handler) PowerUp(lun Lun, atr []byte) (int, error) {
	s, err := h.lock(lun)
	if err != nil {
		return 0, err
	}
	defer s.mu.Unlock()
	if err := s.powerUp(); err != nil {
		return 0, s.report(err)
	}
	n, err := buffer.Deliver(atr, s.session.atr)
	return n, s.report(err)
}

func (s *slot) powerUp() error {
	s.endSession()
	s.device.first.await() // Open may have returned before the reader answered
	c, card, err := s.connected()
	if err != nil {
		return err
	}
	state := s.presence.State()
	if state.RemovalUnseen() {
		return ccid.ErrNoCard // the handle that asks was for the card that left
	}
	generation := state.Removals()
	atr, err := card.PowerOn()
	if err != nil {
		return err
	}
	if s.layerFor != card {
		s.layerFor, s.layer = card, cards.NewLayer(cards.Options{
			Dialect: c.Link().Model.Dialect, Role: card.Role(),
			Portable: c.settings.Portable, Guards: c.settings.Guards, Log: s.log,
		})
	}
	s.layer.Reset(atr)
	s.session = session{connection: c, card: card, generation: generation, atr: atr, log: s.log}
	return nil
}

func (s *slot) endSession() {
	s.session = session{}
	if s.layer != nil {
		s.layer.Reset(nil)
	}
}

// PowerDown powers the card off, if there is one.
func (h *Handler) PowerDown(lun Lun) error {
	s, err := h.lock(lun)
	if err != nil {
		return err
	}
	defer s.mu.Unlock()
	return s.report(s.powerDown())
}

func (s *slot) powerDown() error {
	s.endSession()
	_, card, err := s.connected()
	if err != nil || !s.visible() {
		return nil
	}
	return card.PowerOff()
}

// SetProtocol prepares the powered card for a protocol.
func (h *Handler) SetProtocol(lun Lun, protocol ccid.Protocol) error {
	s, err := h.lock(lun)
	if err != nil {
		return err
	}
	defer s.mu.Unlock()
	session, err := s.liveSession()
	if err == nil {
		if err = session.card.SetProtocol(protocol); err == nil {
			session.protocol, session.negotiated = protocol, true
		}
	}
	return s.report(err)
}

// Transmit carries one APDU to the card, at most once, and returns the length of its response.
func (h *Handler) Transmit(lun Lun, protocol ccid.Protocol, command, response []byte) (int, error) {
	s, err := h.lock(lun)
	if err != nil {
		return 0, err
	}
	defer s.mu.Unlock()
	n, err := s.transmit(protocol, command, response)
	if err == nil {
		return n, s.report(nil)
	}
	if errors.Is(err, ccid.ErrNoCard) {
		if s.device.vanished() {
			return 0, ccid.ErrUnplugged
		}
		s.note(presence.ToldEmpty)
	}
	return 0, s.report(err)
}

func (s *slot) transmit(protocol ccid.Protocol, command, response []byte) (int, error) {
	session, err := s.liveSession()
	if err != nil {
		return 0, err
	}
	if len(command) == 0 || len(command) > ccid.MaxAPDU {
		return 0, fmt.Errorf("an APDU cannot have %d bytes", len(command))
	}
	if err := checkRoomForStatus(response); err != nil {
		return 0, err
	}
	session.protocol = protocol
	if n, handled, err := s.part10APDU(command, response); handled {
		return n, err
	}
	session.asked = command
	defer func() { session.asked = nil }()
	return s.exchange(session, command, response)
}

// Transmit makes a session the cards.Card under the FF-class layer.
func (s *session) Transmit(command, response []byte) (int, error) {
	if !s.connection.settings.Trace {
		return s.card.Transmit(s.protocol, command, response)
	}
	began := time.Now()
	s.log.Errorf("trace: > %s", showCommand(command))
	n, err := s.card.Transmit(s.protocol, command, response)
	if took := time.Since(began).Round(time.Microsecond); err != nil {
		s.log.Errorf("trace: < %v, %v", err, took)
	} else {
		s.log.Errorf("trace: < %s, %v", showReply(command, response[:n], bytes.Equal(command, s.asked)), took)
	}
	return n, err
}

// checkRoomForStatus comes before the card acts, so that no payment or PIN try goes unanswered.
func checkRoomForStatus(response []byte) error {
	if len(response) < 2 {
		return fmt.Errorf("a buffer of %d bytes holds no status word: %w", len(response), io.ErrShortBuffer)
	}
	return nil
}
