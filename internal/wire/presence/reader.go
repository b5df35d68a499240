package presence

import "time"

const (
	// noticeLag is how far a notice and the status may trail each other. An interrupt endpoint's
	// interval is at most 255 ms.
	noticeLag = 500 * time.Millisecond
	// overtaking is how long a bulk message may trail a notice that was made after it.
	overtaking = 50 * time.Millisecond
	// freshFor is how long a status that brought news stands in for the next: pcscd asks twice on
	// hearing of it.
	freshFor = 100 * time.Millisecond
)

type power uint8

const (
	off power = iota
	starting
	on
)

// claim is what the last notice said, until a status has been compared with it.
type claim uint8

const (
	claimsNothing claim = iota
	claimsIn
	claimsOut
)

// readerView is what one link to the reader has shown.
type readerView struct {
	kind          Kind
	missing       bool // the reader declares the slot but refuses its number
	wasEmpty      bool // by the last status
	arrivesActive bool // a card was active as it came, so a swap would not show
	left          bool // the card that was last powered on is gone
	probe         bool // only a power-on can tell whether a SAM is there

	card     card
	notices  notices
	ask      bool      // no status query has been sent since the last reason for one
	askAgain time.Time // the status contradicted a notice, and either may be ahead
	fresh    time.Time // until when the status need not be asked
}

// card is what ends when a card leaves.
type card struct {
	in          bool
	power       power
	used        bool      // it has had a session
	contactless bool      // by its ATR
	showsPower  bool      // a SAM whose status has been seen to follow its power
	noticedOut  bool      // a notice said that it left
	warned      time.Time // when a notice that is still unchecked put it in doubt
}

// notices pairs each change that the status shows with its notice, whichever comes first.
type notices struct {
	claim         claim
	early         bool      // an insertion's notice waits for its card
	inDue, outDue time.Time // until when such a notice is old news
}

func (s *State) stepReader(e Event, now time.Time) {
	r := &s.reader
	switch e {
	case NoticeIn:
		s.noticeIn(now)
	case NoticeOut:
		r.noticeOut(now)
	case Doubt, RefusedInactive:
		r.ask = r.ask || e == Doubt || r.card.power == on
	case CannotAsk:
		if !r.card.warned.IsZero() {
			s.remove()
		}
	case CardWorks:
		if now.Sub(r.card.warned) > overtaking {
			r.card.warned = time.Time{}
		}
	case StatusSent:
		if r.ask = false; !now.Before(r.askAgain) {
			r.askAgain = time.Time{}
		}
	case StatusActive, StatusInactive, StatusAbsent:
		s.status(e, now)
	case NoSuchSlot:
		s.remove()
		*r = readerView{missing: true}
	case RefusedAbsent:
		r.ask = r.ask || r.card.in
		s.sawRemoval(now)
	case PowerOnSent:
		r.card.power = starting
	case PoweredOn, PoweredOnContactless:
		r.sawCard(now)
		r.card.power, r.card.used, r.card.contactless = on, true, e == PoweredOnContactless
		r.left, r.probe = false, false
	case PowerLost:
		r.card.power = off
	}
}

func (s *State) noticeIn(now time.Time) {
	r, n := &s.reader, &s.reader.notices
	expected := now.Before(n.inDue) && !r.card.noticedOut
	r.ask, *n = true, notices{claim: claimsIn}
	switch {
	case !r.card.in:
		n.early = true
	case expected:
	case r.card.power == starting && !r.card.used:
		r.card.noticedOut = false // whichever card answers is the first that anyone gets
	case r.card.power == off || r.hidesSwaps() || r.kind.Activates && r.card.noticedOut:
		n.early = true
		s.remove()
	default:
		n.early = true
		r.card.warned = now
	}
}

func (r *readerView) noticeOut(now time.Time) {
	n := &r.notices
	r.ask, n.early = true, false
	if now.Before(n.outDue) {
		n.claim, n.outDue = claimsNothing, time.Time{}
		return
	}
	if n.claim = claimsOut; r.card.in {
		r.card.noticedOut = true
		r.card.warned = now
	}
}

func (s *State) status(e Event, now time.Time) {
	r, n := &s.reader, &s.reader.notices
	was, removals, in := r.card.in, s.removals, e != StatusAbsent
	// Only a card that left, or a reader that restarted, loses power unasked.
	if !in || e == StatusInactive && r.card.power == on {
		s.sawRemoval(now)
	}
	if in {
		r.arrivesActive = r.arrivesActive || e == StatusActive && r.wasEmpty && !r.card.in
		r.sawCard(now)
	}
	r.wasEmpty = !in
	if r.ask {
		return // a notice overtook this reply
	}
	if was != in || removals != s.removals {
		r.fresh = now.Add(freshFor)
	}
	if n.claim == claimsIn && !in || n.claim == claimsOut && in {
		r.askAgain = now.Add(noticeLag)
	}
	n.claim, n.early = claimsNothing, n.early && !in && !r.askAgain.IsZero()
	r.card.warned, r.card.noticedOut = time.Time{}, r.card.noticedOut && !r.askAgain.IsZero()
}

// sawRemoval and sawCard take a change from a reply, whose notice may be yet to come.
func (s *State) sawRemoval(now time.Time) {
	if r := &s.reader; r.card.in && !r.card.noticedOut && !r.notices.early {
		r.notices.outDue = now.Add(noticeLag)
	}
	s.remove()
}

func (r *readerView) sawCard(now time.Time) {
	if r.card.in {
		return
	}
	if !r.notices.early {
		r.notices.inDue = now.Add(noticeLag)
	}
	r.card.in, r.notices.early = true, false
}

func (s *State) remove() {
	if r := &s.reader; r.card.in {
		r.card, r.left, r.fresh = card{}, true, time.Time{}
		s.removals++
	}
}

// stepSAM handles the events that mean something else in a SAM slot. Such a slot may have no
// switch, and its status may be anything.
func (s *State) stepSAM(e Event) (handled bool) {
	r := &s.reader
	switch e {
	case NoticeIn, NoticeOut:
		r.ask, r.card.noticedOut = true, e == NoticeOut && r.card.in
		r.probe = r.probe || e == NoticeIn && !r.card.in
	case StatusActive, StatusInactive, StatusAbsent:
		in := e != StatusAbsent
		r.card.showsPower = r.card.showsPower || e == StatusActive && r.card.power == on
		lost := r.card.showsPower && r.card.power == on && e != StatusActive
		if lost || !in && r.card.noticedOut {
			s.remove()
		}
		r.probe = r.probe || in && !r.card.in && (lost || r.wasEmpty)
		r.wasEmpty, r.card.noticedOut = !in, r.card.noticedOut && r.ask
	case RefusedInactive:
		if r.card.power == on {
			r.ask, r.card.showsPower = true, true
		}
	case SAMEmpty, RefusedAbsent:
		s.remove()
		r.probe = false
	case SAMLookAgain:
		r.probe = !r.card.in
	default:
		return false
	}
	return true
}

func (r *readerView) hidesSwaps() bool {
	return r.kind.Contactless || r.card.contactless || r.arrivesActive
}

// Card reports whether the reader has shown a card. pcscd is told Visible.
func (s State) Card() bool { return s.reader.card.in }

// CardLeft reports whether the card that was last powered on is gone.
func (s State) CardLeft() bool { return s.reader.left }

// Missing reports whether the reader declares the slot but refuses its number.
func (s State) Missing() bool { return s.reader.missing }

// NeedsProbe reports whether a SAM slot should be powered on, to see whether a card answers.
func (s State) NeedsProbe() bool { return s.reader.probe }

// HidesSwaps reports whether a command could reach a new card that nobody powered on.
func (s State) HidesSwaps() bool { return s.reader.hidesSwaps() || s.reader.kind.Activates }

// MustAsk reports whether the reader should be asked for the slot's status now.
func (s State) MustAsk(now time.Time) bool {
	return s.reader.ask || !s.reader.askAgain.IsZero() && !now.Before(s.reader.askAgain)
}

// AskAgainAt returns when MustAsk will become true with no further event, or zero.
func (s State) AskAgainAt() time.Time { return s.reader.askAgain }

// Fresh reports whether asking the reader would be a waste.
func (s State) Fresh(now time.Time) bool {
	return s.reader.missing || !s.MustAsk(now) && now.Before(s.reader.fresh)
}

// Warning returns since when an unchecked notice puts the card in doubt, or zero, and whether that
// notice said that the slot is empty.
func (s State) Warning() (since time.Time, empty bool) {
	return s.reader.card.warned, s.reader.notices.claim == claimsOut
}

// CommandsWaitUntil is in the future while a removal's notice may be stale, or may be the first half
// of a swap that the status hides. The second half would come by then.
func (s State) CommandsWaitUntil() time.Time {
	if c := s.reader.card; c.noticedOut && c.power == on && s.HidesSwaps() {
		return s.reader.askAgain
	}
	return time.Time{}
}
