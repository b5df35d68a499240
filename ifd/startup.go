package ifd

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// silenceLimit is how long pcscd's start waits for all silent readers together.
	silenceLimit = 1300 * time.Millisecond
	// lateShare is left for a reader that is opened when others have used that up.
	lateShare = 250 * time.Millisecond
	// firstShare is how long Open waits for the first reader to answer. It halves with each silent one.
	firstShare = 150 * time.Millisecond
	// firstRadioShare is how long Open waits to hear a Bluetooth reader. These have one slot, so each
	// is waited for in turn, and each silent one takes radioStep from those after it.
	firstRadioShare = 1500 * time.Millisecond
	radioStep       = 500 * time.Millisecond
	// heardLimit is for one that is awake. It may first have to drop an earlier pcscd's link.
	heardLimit = 6 * time.Second
	// greetingLimit is for a reader that has been reached. Only one that is busy takes longer.
	greetingLimit = 12 * time.Second
	// startsApart is the quiet after which an Open belongs to a new start.
	startsApart = 30 * time.Second
)

// startup makes pcscd's start wait for readers that connect in the background, so that the program
// that started pcscd finds their cards, and for all of them at once, so that silent ones cost little.
//
// pcscd opens readers one by one, and serves clients once each slot's event thread has asked for
// presence. It never says which reader is the last. So the event thread of the newest reader's last
// slot is held in that first call until all readers are ready, or until pcscd begins to add another,
// which it does by asking for TAG_IFD_SIMULTANEOUS_ACCESS. A reader with one slot cannot be held so,
// as pcscd needs that slot's lock to go on; its Open waits instead.
type startup struct {
	firstShare time.Duration
	held       atomic.Pointer[slot]

	mu         sync.Mutex
	lastOpen   time.Time
	until      time.Time
	share      time.Duration
	radioShare time.Duration
	pending    []*device
}

// allow returns how long Open, and until when pcscd's start, may wait for a sign of life.
func (u *startup) allow(src *source) (inOpen time.Duration, until time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	now := time.Now()
	if now.Sub(u.lastOpen) > startsApart {
		u.until, u.share, u.radioShare = now.Add(silenceLimit), u.firstShare, firstRadioShare
	}
	u.lastOpen = now
	if isRadio(src) {
		return u.radioShare, now.Add(u.radioShare)
	}
	return u.share, now.Add(max(u.until.Sub(now), lateShare))
}

func isRadio(src *source) bool { return src.background && len(src.model.Roles) == 1 }

// add takes a reader that Open has stopped waiting for.
func (u *startup) add(d *device) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.pending = append(u.pending, d)
	if !isRadio(d.source) {
		u.share /= 2
	} else if !d.first.heard.Load() {
		u.radioShare = max(u.radioShare-radioStep, 0)
	}
}

// opened follows every Open. s is nil if that failed.
func (u *startup) opened(s *slot) {
	switch {
	case s == nil || len(s.device.slots) == 1:
		u.wait(nil)
	case s.index == len(s.device.slots)-1:
		u.held.Store(s)
	}
}

// asked comes before every answer about presence. The first call is from the thread that adds the
// reader, and the second from the slot's event thread.
func (u *startup) asked(s *slot) {
	if s.asked.Load() > 1 || s.asked.Add(1) == 1 {
		return
	}
	if u.held.Load() == s {
		u.wait(s)
	}
	s.missedStart.Store(!s.device.first.ended())
}

// release lets the held event thread go.
func (u *startup) release() { u.held.Store(nil) }

func (u *startup) wait(held *slot) {
	for !u.ready() && (held == nil || u.held.Load() == held) {
		time.Sleep(2 * time.Millisecond)
	}
}

func (u *startup) ready() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.pending = slices.DeleteFunc(u.pending, (*device).ready)
	return len(u.pending) == 0
}

// ready reports whether pcscd's start has no more reason to wait for the reader.
func (d *device) ready() bool {
	if time.Now().After(d.first.limit()) {
		return true
	}
	return d.first.ended() && !slices.ContainsFunc(d.slots, func(s *slot) bool {
		return s.missedStart.Load() && !s.presence.CaughtUp()
	})
}

// attempt is a device's first try to connect.
type attempt struct {
	began, until time.Time // until bounds the wait for a sign of life

	heard   atomic.Bool   // a Bluetooth reader is awake
	reached chan struct{} // closed once the transport is open
	slots   int           // as its descriptor declares
	done    chan struct{}
	err     error
}

func closed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (a *attempt) ended() bool { return closed(a.done) }

func (a *attempt) limit() time.Time {
	if closed(a.reached) {
		return a.began.Add(greetingLimit)
	}
	if a.heard.Load() {
		return a.began.Add(heardLimit)
	}
	return a.until
}

// await returns when the attempt has ended, or has had all the time that a healthy reader takes.
func (a *attempt) await() {
	if !a.ended() {
		a.wait(time.Until(a.began.Add(greetingLimit)))
	}
}

// wait returns when the attempt has ended, or the reader has stayed silent for so long, or it has
// been reached and is still busy at the limit.
func (a *attempt) wait(silence time.Duration) {
	select {
	case <-a.done:
	case <-time.After(silence):
	case <-a.reached:
		select {
		case <-a.done:
		case <-time.After(time.Until(a.limit())):
		}
	}
}
