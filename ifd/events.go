package ifd

import (
	"time"

	"goifd/ccid"
	"goifd/internal/wire/presence"
)

func (s *slot) note(e presence.Event) { s.presence.Step(e, time.Now()) }

func (s *slot) visible() bool { return s.presence.State().Visible(time.Now()) }

// Present reports whether a card is in. It fails only for a reader that pcscd is about to remove:
// after any other failure, pcscd would reset the card under its clients.
func (h *Handler) Present(lun Lun) (bool, error) {
	s, err := h.slot(lun)
	if err != nil {
		return false, err
	}
	h.startup.asked(s)
	if _, card, err := s.connected(); err == nil {
		card.Present() // what it finds goes into s.presence
	}
	now := time.Now()
	state, _ := s.presence.Step(presence.Answered, now)
	if s.device.vanished() {
		return false, ccid.ErrUnplugged
	}
	return state.Visible(now), nil
}

// Poll waits until Present has news, StopPoll is called, or the time is up.
func (h *Handler) Poll(lun Lun, timeout time.Duration) error {
	s, err := h.slot(lun)
	if err == nil && !s.presence.Poll(timeout) {
		err = ccid.ErrClosed
	}
	return err
}

// StopPoll ends the running Poll, or else the next. Later ones wait again.
func (h *Handler) StopPoll(lun Lun) error {
	s, err := h.slot(lun)
	if err == nil {
		s.note(presence.PollStopped)
	}
	return err
}
