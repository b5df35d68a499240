package presence

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// world is a slot, a reader with delays, the conversation and pcscd around a State. Each party
// schedules its next move after a drawn delay, so that the moves come in any order.
type world struct {
	t     *rapid.T
	state State
	now   time.Time
	moves []move

	// The reader.
	hides      bool // the status says "active" of any card
	card       int  // 0 is none
	cards      int
	powered    bool
	lastNotice time.Time

	// The conversation.
	busy     bool
	statuses int

	// pcscd's event thread.
	polling     bool
	wantsPower  bool
	shows       bool
	emptySince  time.Time
	removals    int    // that it saw
	session     int    // the card that it powered on
	sessionMark uint64 // State.Removals before that
}

type move struct {
	at time.Time
	do func()
}

func (w *world) step(e Event) { w.state = w.state.Step(e, w.now) }

func (w *world) delay(low, high int) time.Duration {
	return time.Duration(rapid.IntRange(low, high).Draw(w.t, "ms")) * time.Millisecond
}

func (w *world) after(d time.Duration, do func()) { w.moves = append(w.moves, move{w.now.Add(d), do}) }

// notify keeps notices in order, each at most 255 ms late.
func (w *world) notify(e Event) {
	d := max(w.delay(0, 255), w.lastNotice.Sub(w.now))
	w.lastNotice = w.now.Add(d)
	w.after(d, func() { w.step(e) })
}

func (w *world) insert() {
	w.cards++
	w.card, w.powered = w.cards, false
	w.notify(NoticeIn)
}

func (w *world) remove() {
	w.card, w.powered = 0, false
	w.notify(NoticeOut)
}

// command has the reader act at one moment, and the reply arrive at a later one.
func (w *world) command(sent Event, takes time.Duration, act func() (reply func())) {
	w.busy = true
	w.step(sent)
	w.after(takes, func() {
		reply := act()
		w.after(w.delay(0, 10), func() {
			w.busy = false
			reply()
		})
	})
}

func (w *world) ask() {
	w.statuses++
	w.command(StatusSent, w.delay(0, 10), func() func() {
		e := StatusInactive
		if w.card == 0 {
			e = StatusAbsent
		} else if w.powered || w.hides {
			e = StatusActive
		}
		return func() { w.step(e) }
	})
}

func (w *world) powerOn() {
	mark := w.state.Removals()
	w.wantsPower = false
	w.command(PowerOnSent, w.delay(1, 100), func() func() {
		card := w.card
		w.powered = card != 0
		return func() {
			if card == 0 {
				w.step(RefusedAbsent)
				w.step(PowerLost)
			} else {
				w.step(PoweredOn)
				w.session, w.sessionMark = card, mark
			}
			w.after(w.delay(0, 30), w.eventThread)
		}
	})
}

// present is any thread's IFDHICCPresence.
func (w *world) present() bool {
	visible := w.state.Visible(w.now)
	w.step(Answered)
	return visible
}

func (w *world) eventThread() {
	was := w.shows
	switch w.shows = w.present(); {
	case was && !w.shows:
		w.removals++
		w.session, w.emptySince = 0, w.now
	case !was && w.shows:
		if w.now.Sub(w.emptySince) < 20*time.Millisecond {
			w.t.Fatalf("the slot was empty for %v", w.now.Sub(w.emptySince))
		}
		w.wantsPower = true
		return
	}
	w.after(w.delay(0, 30), func() {
		w.step(PollBegan)
		w.polling = true
	})
}

// react is what the waiting threads do about the state.
func (w *world) react() {
	if w.polling && w.state.EndsPoll(w.now) {
		w.polling = false
		w.step(PollEnded)
		w.after(w.delay(0, 30), w.eventThread)
	}
	switch {
	case w.busy:
	case w.state.MustAsk(w.now):
		w.ask()
	case w.wantsPower && w.state.RemovalUnseen():
		w.wantsPower = false
		w.after(0, w.eventThread)
	case w.wantsPower:
		w.powerOn()
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); ; {
		w.react()
		slices.SortStableFunc(w.moves, func(a, b move) int { return cmp.Compare(a.at.UnixNano(), b.at.UnixNano()) })
		next := end
		for _, alarm := range []time.Time{w.state.AskAgainAt(), w.state.pcscd.emptyUntil} {
			if alarm.After(w.now) && alarm.Before(next) {
				next = alarm
			}
		}
		if len(w.moves) > 0 && !w.moves[0].at.After(next) {
			m := w.moves[0]
			w.now, w.moves = m.at, w.moves[1:]
			m.do()
		} else if w.now = next; next.Equal(end) {
			return
		}
	}
}

// live reports whether a client's command would go to the reader.
func (w *world) live() bool {
	return w.session != 0 && w.sessionMark == w.state.Removals() && !w.state.CardLeft()
}

// newWorld starts pcscd, with a card in or none, on a reader that may send a start-up notice.
func newWorld(t *rapid.T, card bool) *world {
	kind := Kind{Contactless: rapid.Bool().Draw(t, "contactless")}
	w := &world{t: t, now: time.Unix(1000, 0), state: State{}.Connect(kind)}
	w.hides = kind.Contactless && rapid.Bool().Draw(t, "hides")
	if card {
		if w.card, w.cards = 1, 1; rapid.Bool().Draw(t, "start-up notice") {
			w.notify(NoticeIn)
		}
	}
	w.run(21 * time.Millisecond)
	w.step(LinkUp)
	w.step(Opened)
	w.present()
	w.after(w.delay(0, 30), w.eventThread)
	return w
}

// client asks for presence from another thread, which also asks the reader.
func (w *world) client() {
	if !w.state.Fresh(w.now) {
		w.step(Doubt)
	}
	w.after(w.delay(0, 30), func() { w.present() })
}

// settle checks that pcscd comes to show the truth, and that all then falls silent.
func (w *world) settle() {
	w.run(3 * time.Second)
	if w.shows != (w.card != 0) || !w.polling {
		w.t.Fatalf("pcscd shows a card: %v, waits: %v; the slot has card %d", w.shows, w.polling, w.card)
	}
	statuses := w.statuses
	if w.run(time.Hour); w.statuses != statuses || !w.polling {
		w.t.Fatal("an idle slot is not quiet")
	}
}

// repeat makes up for rapid's 100 cases, which are few for so many orders.
func repeat(t *testing.T, property func(*rapid.T)) {
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			property(t)
		}
	})
}

func TestACardThatStaysKeepsItsSession(t *testing.T) {
	repeat(t, func(t *rapid.T) {
		w := newWorld(t, true)
		for range rapid.IntRange(0, 8).Draw(t, "steps") {
			w.run(w.delay(0, 700))
			switch rapid.IntRange(0, 2).Draw(t, "step") {
			case 0:
				w.client()
			case 1:
				w.notify(NoticeOut)
			case 2:
				if w.live() && !w.state.HidesSwaps() {
					w.notify(NoticeIn)
				}
			}
		}
		if w.settle(); w.removals != 0 || !w.live() {
			t.Fatalf("pcscd saw %d removals; the session lives: %v", w.removals, w.live())
		}
	})
}

func TestEveryOrderEndsInTheTruthAndASwapEndsTheSession(t *testing.T) {
	repeat(t, func(t *rapid.T) {
		w := newWorld(t, rapid.Bool().Draw(t, "card"))
		changedAt := w.now
		for range rapid.IntRange(1, 10).Draw(t, "steps") {
			w.run(w.delay(0, 1500))
			step := rapid.IntRange(0, 4).Draw(t, "step")
			// Where the status hides a swap, its notice must not be mistaken for the last change's.
			plain := w.live() && w.session == w.card && (!w.hides || w.now.Sub(changedAt) > 2*noticeLag)
			mark, removals := w.state.Removals(), w.removals
			switch {
			case step == 0:
				w.client()
				continue
			case step == 1 && w.card != 0:
				w.notify(NoticeOut)
				continue
			case step == 2 && w.card != 0:
				w.remove()
			case step == 3 && w.card != 0:
				w.remove()
				w.run(w.delay(0, 300))
				w.insert()
			default:
				w.insert()
			}
			if changedAt = w.now; plain {
				w.after(2*time.Second, func() {
					if w.state.Removals() == mark || w.removals == removals {
						t.Fatal("the session outlived its card")
					}
				})
			}
		}
		if w.settle(); w.card != 0 && (!w.live() || !w.hides && w.session != w.card) {
			t.Fatalf("card %d is in; the session is with card %d, and lives: %v", w.card, w.session, w.live())
		}
	})
}
