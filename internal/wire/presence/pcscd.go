package presence

import "time"

// emptyFor is how long a slot stays empty after pcscd has seen a removal. With no gap of 20 ms,
// SCardGetStatusChange of libpcsclite 2.5.1 can fail; the rest is for a client on a busy machine.
const emptyFor = 50 * time.Millisecond

// pcscdView is what pcscd's event thread has and has not seen.
//
// That thread polls and asks in turn, and only what it sees counts. Client threads ask too, so a
// removal keeps the slot empty until the event thread has come round once more.
type pcscdView struct {
	online     bool
	delivered  uint64 // removals, when a poll last ended
	seen       uint64 // removals that the event thread has seen
	emptyUntil time.Time
	shown      bool // Visible, when a poll last ended
	polls      bool // there is an event thread
	stop       bool
	closed     bool
}

func (s *State) stepPcscd(e Event, now time.Time) {
	p := &s.pcscd
	switch e {
	case Opened:
		*p = pcscdView{online: p.online, delivered: s.removals, seen: s.removals}
		p.shown = s.Visible(now)
	case Closed:
		p.closed = true
	case Answered:
		if !p.polls {
			p.shown = p.shown && s.Visible(now) // any of these answers may be the event thread's last
			p.see(s.removals, now)
		}
	case ToldEmpty:
		// pcscd has marked the slot empty. Unless its event thread sees the same, it stays so.
		if s.Visible(now) {
			s.removals++
		}
	case PollBegan:
		p.polls = true
		p.see(p.delivered, now)
	case PollEnded:
		p.stop, p.delivered, p.shown = false, s.removals, s.Visible(now)
	case PollStopped:
		p.stop = true
	}
}

func (p *pcscdView) see(removals uint64, now time.Time) {
	if removals > p.seen {
		p.seen, p.emptyUntil = removals, now.Add(emptyFor)
	}
}

// Visible reports whether pcscd may see a card.
func (s State) Visible(now time.Time) bool {
	return s.pcscd.online && s.Card() && !s.RemovalUnseen() && !now.Before(s.pcscd.emptyUntil)
}

// RemovalUnseen reports whether pcscd's clients may still hold handles to a card that has left.
func (s State) RemovalUnseen() bool { return s.pcscd.seen != s.removals }

// EndsPoll reports whether a poll should end. It must not end idly: pcscd then powers an unused card down.
func (s State) EndsPoll(now time.Time) bool {
	p := &s.pcscd
	return p.stop || p.closed || s.removals != p.delivered || s.Visible(now) != p.shown
}
