package presence

import (
	"sync"
	"time"
)

// Slot is a State that the conversation and pcscd's threads share. It calls nobody, so any other
// lock may be held around its methods, Poll apart.
type Slot struct {
	wake chan struct{}

	mu      sync.Mutex
	state   State
	polling bool
}

// NewSlot returns an empty slot with no link.
func NewSlot() *Slot { return &Slot{wake: make(chan struct{}, 1)} }

// State returns a copy of the state.
func (s *Slot) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Connect starts a link.
func (s *Slot) Connect(kind Kind) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = s.state.Connect(kind)
}

// Step applies an event, and returns the states on both sides of it.
func (s *Slot) Step(e Event, now time.Time) (before, after State) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, s.state = s.state, s.state.Step(e, now)
	if s.state.EndsPoll(now) {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
	return before, s.state
}

// Poll is the wait of pcscd's event thread. It reports false once the slot is closed.
func (s *Slot) Poll(timeout time.Duration) (open bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.state = s.state.Step(PollBegan, now)
	for deadline := now.Add(timeout); now.Before(deadline) && !s.state.EndsPoll(now); now = time.Now() {
		wait := deadline.Sub(now)
		if empty := s.state.pcscd.emptyUntil.Sub(now); empty > 0 {
			wait = min(wait, empty)
		}
		s.polling = true
		s.mu.Unlock()
		timer := time.NewTimer(wait)
		select {
		case <-s.wake:
		case <-timer.C:
		}
		timer.Stop()
		s.mu.Lock()
		s.polling = false
	}
	s.state = s.state.Step(PollEnded, now)
	return !s.state.pcscd.closed
}

// CaughtUp reports whether pcscd's event thread has nothing left to do about the slot: it waits
// with no news, or there has been no card to tell it of.
func (s *Slot) CaughtUp() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.state.Card() || s.polling && s.state.pcscd.shown && !s.state.EndsPoll(time.Now())
}
