package conversation

import (
	"time"

	"goifd/internal/wire/presence"
)

// SlotOptions are one slot's habits.
type SlotOptions struct {
	Kind         presence.Kind
	Removable    bool // cards come and go, so it is polled where there are no notices
	WatchRemoval bool // ask for the card while a command waits
	SeqLags      bool // a reply may carry bSeq - 1
}

// Slot is one slot's part of the conversation.
type Slot struct {
	reader   *Reader
	index    byte
	options  SlotOptions
	presence *presence.Slot
	alarm    *time.Timer // ends a sleep

	held, running bool
	ticket        uint64 // its place in the queue for a turn, or 0
	call          call
}

// AddSlot adds the reader's next slot, before any other use of the Reader.
func (r *Reader) AddSlot(p *presence.Slot, options SlotOptions) *Slot {
	p.Connect(options.Kind)
	s := &Slot{reader: r, index: byte(len(r.slots)), options: options, presence: p}
	s.alarm = time.AfterFunc(time.Hour, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.changed.Broadcast()
	})
	s.alarm.Stop()
	r.slots = append(r.slots, s)
	return s
}

// Begin takes the slot and a turn, for all the exchanges of one operation on the card: a reader
// that runs one slot at a time may have one buffer, which another slot must not touch in mid-chain.
// It fails if the card turns out to have left meanwhile. If it succeeds, End must follow.
func (s *Slot) Begin() error { return s.begin(true) }

// BeginWithoutCard is Begin for an operation on the reader itself.
func (s *Slot) BeginWithoutCard() error { return s.begin(false) }

func (s *Slot) begin(needsCard bool) error {
	r := s.reader
	r.mu.Lock()
	defer r.mu.Unlock()
	card := s.State().Removals()
	check := func() error {
		if r.err == nil && needsCard && s.State().Removals() != card {
			return ErrNoCard
		}
		return r.err
	}
	for s.held {
		if err := check(); err != nil {
			return err
		}
		r.changed.Wait()
	}
	s.held = true
	begun := false
	defer func() {
		if !begun {
			s.end()
		}
	}()
	for !s.takeTurn() {
		if err := check(); err != nil {
			return err
		}
		r.changed.Wait()
	}
	if needsCard {
		s.settle()
	} else if r.suspect {
		s.refresh()
	}
	err := check()
	begun = err == nil
	return err
}

// takeTurn joins the queue for a turn, and reports whether the slot got one.
func (s *Slot) takeTurn() bool {
	r := s.reader
	if s.ticket == 0 {
		r.tickets++
		s.ticket = r.tickets
	}
	ahead := r.running
	for _, other := range r.slots {
		if other.ticket != 0 && other.ticket < s.ticket {
			ahead++
		}
	}
	if ahead >= r.options.Parallel || r.err != nil {
		return false
	}
	s.ticket, s.held, s.running = 0, true, true
	r.running++
	r.quietWatch()
	return true
}

// End gives up what Begin took.
func (s *Slot) End() {
	s.reader.mu.Lock()
	defer s.reader.mu.Unlock()
	s.end()
}

func (s *Slot) end() {
	r := s.reader
	if s.running {
		r.running--
	}
	s.ticket, s.held, s.running = 0, false, false
	r.changed.Broadcast()
	r.resumeWatch()
}

// Hold keeps every operation off the slot until End. It takes no turn, and allows no exchange.
func (s *Slot) Hold() {
	r := s.reader
	r.mu.Lock()
	defer r.mu.Unlock()
	for s.held {
		r.changed.Wait()
	}
	s.held = true
}

// Pause sleeps within a turn, unless the link breaks.
func (s *Slot) Pause(d time.Duration) {
	s.reader.mu.Lock()
	defer s.reader.mu.Unlock()
	s.pause(d)
}

func (s *Slot) pause(d time.Duration) {
	for until := time.Now().Add(d); s.reader.err == nil && time.Now().Before(until); {
		s.sleep(until)
	}
}

// sleep returns when anything has changed, and at the latest at the deadline.
func (s *Slot) sleep(deadline time.Time) {
	s.alarm.Reset(time.Until(deadline))
	s.reader.changed.Wait()
	s.alarm.Stop()
}

// hear waits for one message: from the transport, or else routed by the slot that is receiving.
func (s *Slot) hear(replyDue bool, deadline time.Time) {
	if r := s.reader; r.receiving {
		s.sleep(deadline)
	} else {
		_ = r.receive(&r.receiving, replyDue, deadline) // it has told whom the error concerns
	}
}
