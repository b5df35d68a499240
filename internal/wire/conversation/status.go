package conversation

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/internal/linux/fdwait"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/presence"
)

// This file feeds the presence machine, and asks the reader when that says so.

const (
	// StatusTimeout is how long a reader may take over what needs no card.
	StatusTimeout = 3 * time.Second
	// noticeGrace is how long a running command may keep a notice from being checked. Healthy
	// readers have taken 728 ms over one.
	noticeGrace = 800 * time.Millisecond
	// removalGrace lets a reply that left the card in time arrive after the news of its removal.
	removalGrace = 500 * time.Millisecond
	// probeInterval spaces the status queries of SlotOptions.WatchRemoval.
	probeInterval = 400 * time.Millisecond
)

// State returns what is known of the slot's card.
func (s *Slot) State() presence.State { return s.presence.State() }

// Note tells the presence machine what the messages alone do not show.
func (s *Slot) Note(e presence.Event) {
	s.reader.mu.Lock()
	defer s.reader.mu.Unlock()
	s.step(e)
}

func (s *Slot) step(e presence.Event) {
	r, now := s.reader, time.Now()
	if r.err != nil && e != presence.LinkDown {
		return // the machine may belong to the next link by now
	}
	before, after := s.presence.Step(e, now)
	removed := after.Removals() != before.Removals()
	if removed {
		if s.call.waiting && needsCard(s.call.kind) {
			deadline := now.Add(removalGrace)
			if since, _ := before.Warning(); !since.IsZero() {
				deadline = since.Add(noticeGrace)
			}
			s.call.hurry(deadline, ErrNoCard)
		}
		r.changed.Broadcast()
		r.options.Changed(int(s.index), false)
	}
	if after.Card() && (removed || !before.Card()) {
		r.options.Changed(int(s.index), true)
	}
	if !s.running && after.MustAsk(now) {
		r.nudgeWatch()
	}
}

func (r *Reader) noteSlotChange(notice ccidmsg.SlotChange) {
	if r.options.Trace {
		r.options.Log.Errorf("trace: NotifySlotChange % X", []byte(notice[:min(len(notice), 8)]))
	}
	if !r.options.Notices {
		return
	}
	for i, s := range r.slots {
		switch in, changed, named := notice.Slot(i); {
		case !named: // a transport says so that notices may have been lost
			if s.options.Removable {
				s.step(presence.Doubt)
			}
		case changed && in:
			s.step(presence.NoticeIn)
		case changed:
			s.step(presence.NoticeOut)
		case in != s.State().Card() && !s.options.Kind.SAM:
			s.step(presence.Doubt) // an earlier notice was lost, or the reader leaves these bits blank
		}
	}
}

// noteReply takes presence from the call's final reply. Successful exchanges and Escapes say
// nothing of it: ACS serial readers put "no card" in good replies.
func (s *Slot) noteReply() {
	r, c := s.reader, &s.call
	code, refused := FailureCode(c.err)
	switch {
	case c.kind == ccidmsg.GetSlotStatus && stuck(c.err): // it will be asked again
	case c.kind == ccidmsg.GetSlotStatus && refused && code == ccidmsg.BadSlot && s.index > 0:
		r.options.Log.Infof("slot %d is declared but does not exist; it will show empty", s.index)
		r.suspect = false
		s.step(presence.NoSuchSlot)
	case c.kind == ccidmsg.GetSlotStatus:
		r.suspect = false
		s.step(statusEvent(c.reply.ICC))
	case !needsCard(c.kind):
	case refused && c.reply.ICC == ccidmsg.ICCAbsent:
		s.step(presence.RefusedAbsent)
	case refused && c.reply.ICC == ccidmsg.ICCInactive:
		s.step(presence.RefusedInactive)
	case !refused && c.kind == ccidmsg.IccPowerOn && contactlessATR(c.reply.Data):
		s.step(presence.PoweredOnContactless)
	case !refused && c.kind == ccidmsg.IccPowerOn:
		s.step(presence.PoweredOn)
	}
}

func statusEvent(icc ccidmsg.ICCStatus) presence.Event {
	switch icc {
	case ccidmsg.ICCActive:
		return presence.StatusActive
	case ccidmsg.ICCInactive:
		return presence.StatusInactive
	}
	return presence.StatusAbsent
}

// contactlessATR knows the 3B 8n 80 01 that PC/SC part 3 has readers make up, which finds the
// antennas of readers that the table lacks.
func contactlessATR(atr []byte) bool {
	return len(atr) > 4 && atr[0] == 0x3B && atr[1]>>4 == 8 && bytes.HasPrefix(atr[2:], []byte{0x80, 0x01})
}

// Present reports whether a card is in. It asks the reader, in case a notice was lost, unless the
// answer is fresh or the reader is busy; then Watch asks as soon as it can.
func (s *Slot) Present() bool {
	r := s.reader
	r.mu.Lock()
	defer r.mu.Unlock()
	if !s.State().Fresh(time.Now()) && !s.tryRefresh() {
		if !s.held {
			s.ticket = 0 // Watch, if it runs, takes its own
			r.changed.Broadcast()
		}
		s.step(presence.Doubt)
	}
	return s.State().Card()
}

// tryRefresh reports whether the slot and a turn were free. If only the slot was, it stays in the queue.
func (s *Slot) tryRefresh() bool {
	if s.held || !s.takeTurn() {
		return false
	}
	defer s.end()
	s.refresh()
	return true
}

// Refresh asks for the slot's status, within a turn.
func (s *Slot) Refresh() error {
	s.reader.mu.Lock()
	defer s.reader.mu.Unlock()
	s.refresh()
	return s.reader.err
}

// refresh breaks the link to a reader that will not tell its status.
func (s *Slot) refresh() {
	r := s.reader
	tries := 2
	if r.options.Heartbeat > 0 {
		tries = 1 // such a link asks again by itself, and a new one is cheap
	}
	for try := 1; ; try++ {
		_, err := s.exchange(Command{Type: ccidmsg.GetSlotStatus, Timeout: StatusTimeout})
		if Answered(err) {
			break
		}
		if try == tries || r.err != nil {
			_ = r.fail(fmt.Errorf("the reader stopped answering: %w", err))
			return
		}
		if stuck(err) {
			s.pause(abortTimeout)
		}
	}
	if s.State().NeedsProbe() {
		r.mu.Unlock()
		defer r.mu.Lock()
		r.options.ProbeSAM(int(s.index))
	}
}

// settle comes before an operation on the card. It checks what the notices have said, and spares a
// client a second long wait: after a command was given up, the reader must first tell its status.
func (s *Slot) settle() {
	const maxQueued = 8
	r := s.reader
	if r.options.Notices && s.State().HidesSwaps() {
		// Here a notice that has come but is unread would let the command reach the wrong card.
		for i := 0; i < maxQueued && !r.receiving; i++ {
			// A wake that was meant for Watch may be left over, and says nothing of what is queued.
			if err := r.receive(&r.receiving, false, time.Now()); err != nil && !errors.Is(err, fdwait.ErrWoken) {
				break
			}
		}
	}
	if r.suspect || s.State().MustAsk(time.Now()) {
		s.refresh()
	}
	until := s.State().CommandsWaitUntil()
	if until.IsZero() {
		return
	}
	for r.err == nil && time.Now().Before(until) && !s.State().CommandsWaitUntil().IsZero() {
		s.hear(false, until)
	}
	s.refresh()
}

// AwaitQuiet hears out the notices that a reader has kept from before the link, within a turn. Where
// the status may hide a swap, they would pass for one once the card is powered on.
func (s *Slot) AwaitQuiet() {
	const quiet, most = 70 * time.Millisecond, time.Second // an ACR122U sends one every 32 ms
	r := s.reader
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.options.Notices || !s.State().Card() || !s.State().HidesSwaps() {
		return
	}
	limit := time.Now().Add(most)
	for r.err == nil && time.Now().Before(limit) {
		if errors.Is(r.receive(&r.receiving, false, time.Now().Add(quiet)), ErrTimeout) {
			break
		}
	}
	if s.State().MustAsk(time.Now()) {
		s.refresh()
	}
}

// probe is a status query sent while a command keeps the reader. CCID has the reader refuse it with
// the card's true status. One that takes no second command answers later, or never.
type probe struct {
	waiting bool
	seq     byte
	last    time.Time
}

// nextCardCheck returns when to look whether the running command's card is still there, or zero.
func (s *Slot) nextCardCheck() time.Time {
	c := &s.call
	if !needsCard(c.kind) || c.probe.waiting {
		return time.Time{}
	}
	if s.options.WatchRemoval && s.reader.options.Pipelined {
		return c.probe.last.Add(probeInterval)
	}
	return s.nextNoticeCheck()
}

// nextNoticeCheck returns when a notice that a busy reader keeps unchecked is due, or zero.
func (s *Slot) nextNoticeCheck() time.Time {
	since, _ := s.State().Warning()
	due, p := since.Add(noticeGrace), &s.call.probe
	if since.IsZero() || p.waiting || s.reader.options.Pipelined && !p.last.Before(due) {
		return time.Time{}
	}
	return due
}

func (s *Slot) checkCard(now time.Time) {
	r, c := s.reader, &s.call
	if !r.options.Pipelined {
		s.step(presence.CannotAsk)
		return
	}
	c.probe = probe{waiting: true, seq: r.nextSeq(s.options.SeqLags), last: now}
	// A broken link ends the wait by itself. c.out may be in use by the time that this is sent.
	_ = r.send(ccidmsg.Append(nil, ccidmsg.GetSlotStatus, s.index, c.probe.seq, [3]byte{}, nil))
}

// awaitProbes lets the reader finish a probe that crossed the end of a command. It took that for a
// command in its own right, and would refuse the next as busy.
func (s *Slot) awaitProbes() {
	r := s.reader
	for r.err == nil {
		i := slices.IndexFunc(r.slots, func(other *Slot) bool {
			c := &other.call
			return c.probe.waiting && !c.waiting && time.Since(c.probe.last) < StatusTimeout
		})
		if i < 0 {
			return
		}
		s.hear(true, r.slots[i].call.probe.last.Add(StatusTimeout))
	}
}

func (s *Slot) takeProbe(m ccidmsg.Message) {
	s.call.probe.waiting = false
	since, _ := s.State().Warning()
	if m.CommandStatus() != ccidmsg.TimeExtension && (m.ICCStatus() == ccidmsg.ICCAbsent || !since.IsZero()) {
		s.step(statusEvent(m.ICCStatus()))
	}
}
