// Package watch follows the cards that come and go, through replugs and pcscd's restarts.
package watch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
)

// Change is what happened to a card.
type Change string

// The changes.
const (
	Arrived Change = "arrived"
	Removed Change = "removed"
)

// Event is one arrival or removal. A removal repeats what was known of the card.
type Event struct {
	Time     time.Time `json:"time"`
	Change   Change    `json:"event"`
	Reader   string    `json:"reader"`
	Role     string    `json:"role,omitempty"`
	Identity string    `json:"identity,omitempty"`
	Card     string    `json:"card"`
	ATR      string    `json:"atr,omitempty"`
	UID      string    `json:"uid,omitempty"`
	Error    string    `json:"error,omitempty"` // why the UID is missing
}

// Watcher reports on the slots that Choice means.
type Watcher struct {
	Choice slot.Choice
	Report func(Event) error // an error ends the watch
	Note   func(string)      // of readers and of pcscd

	slots  []*watched
	listed bool // some pcscd has listed its readers
}

type watched struct {
	slot.Slot
	chosen bool
	card   *Event // the arrival of the card that is in
}

// pause is the longest between two looks. pcscd 1.9 does not wake a client for every change.
const pause = 500 * time.Millisecond

// ErrNeedsNewProcess ends a watch, after its cards are reported as removed. libpcsclite 2.5 fails for good
// in a process that has met a pcscd with more slots than the present one.
var ErrNeedsNewProcess = errors.New("libpcsclite cannot follow the new pcscd in this process")

// fatalError is one that waiting for pcscd would not mend.
type fatalError struct{ error }

// Run reports the cards that are in as arrivals, and then every change until ctx ends. A reader or a
// pcscd that goes takes its cards along.
func (w *Watcher) Run(ctx context.Context) error {
	for first, said := true, ""; ctx.Err() == nil; first = false {
		conn, err := slot.Establish()
		if first && errors.Is(err, pcsc.ErrAccessDenied) { // a pcscd that is stopping gives the same code
			return err
		} else if err == nil {
			err, said = w.follow(ctx, conn), ""
			_ = conn.Release() // pcscd may have gone
		}
		if failure, ok := errors.AsType[fatalError](err); ok {
			return failure.error
		} else if err == nil {
			time.Sleep(pause / 50) // in case the step is lost each time
			continue
		}
		if err := w.drop(nil); err != nil {
			return err
		}
		if said != err.Error() {
			said = err.Error()
			w.Note(said + "; waiting for pcscd")
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	return nil
}

// follow returns nil if it needs a new context, or has been told to end.
func (w *Watcher) follow(ctx context.Context, conn *pcsc.Context) error {
	for first := true; ctx.Err() == nil; first = false {
		slot.EndOverdue()
		err := w.look(conn)
		if first && err == nil && !slices.ContainsFunc(w.slots, func(s *watched) bool { return s.chosen }) {
			if slices.ContainsFunc(w.slots, func(s *watched) bool { return s.Denied }) { // so no role or identity can fit
				return fatalError{pcsc.ErrCardDenied}
			}
			w.Note("waiting for a reader")
		}
		if err == nil {
			states := []pcsc.ReaderState{{Reader: pcsc.AnyNewReader}}
			for _, s := range w.slots {
				states = append(states, pcsc.ReaderState{Reader: s.Name, State: s.State})
			}
			err = conn.StatusChange(states, pause)
			if err == nil && slices.ContainsFunc(states[1:], func(s pcsc.ReaderState) bool { return slot.LostStep(s, nil) }) {
				return nil
			}
		}
		if slot.LostStep(pcsc.ReaderState{}, err) {
			return nil
		} else if err != nil && !errors.Is(err, pcsc.ErrTimeout) {
			return err
		}
	}
	return nil
}

// look brings the slots up to date.
func (w *Watcher) look(conn *pcsc.Context) error {
	names, err := conn.Readers()
	if errors.Is(err, pcsc.ErrUnsupported) && w.listed {
		return fatalError{cmp.Or(w.drop(nil), ErrNeedsNewProcess)}
	} else if err != nil {
		return err
	}
	w.listed = true
	if err := w.drop(names); err != nil {
		return err
	}
	fresh, err := slot.Describe(slices.DeleteFunc(names, func(name string) bool {
		return slices.ContainsFunc(w.slots, func(s *watched) bool { return s.Name == name && (!s.Busy || s.InUse()) }) // a busy one is asked once it is free
	}))
	if err != nil {
		return err
	}
	w.add(fresh)
	for _, s := range w.slots {
		now, err := conn.State(s.Name)
		if slot.LostStep(now, err) {
			return pcsc.ErrUnknownReader
		} else if err != nil {
			return err
		}
		if err := w.update(s, now); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) add(fresh []slot.Slot) {
	var all []slot.Slot
	for _, s := range fresh {
		if i := slices.IndexFunc(w.slots, func(old *watched) bool { return old.Name == s.Name }); i >= 0 {
			s.State = w.slots[i].State // so that update sees what has happened since
			w.slots[i].Slot = s
		} else {
			w.slots = append(w.slots, &watched{Slot: s})
		}
	}
	for _, s := range w.slots {
		all = append(all, s.Slot)
	}
	chosen := w.Choice.Among(all)
	for _, s := range w.slots {
		if !s.chosen && slices.ContainsFunc(chosen, func(c slot.Slot) bool { return c.Name == s.Name }) {
			s.chosen = true
			w.Note(fmt.Sprintf("watching %q", s.Name))
		}
	}
}

// drop forgets the slots that are not among the names.
func (w *Watcher) drop(names []string) (err error) {
	w.slots = slices.DeleteFunc(w.slots, func(s *watched) bool {
		gone := !slices.Contains(names, s.Name)
		if gone && s.chosen {
			err = cmp.Or(err, w.remove(s))
			w.Note(fmt.Sprintf("%q has gone", s.Name))
		}
		return gone
	})
	return err
}

// update goes by pcscd's count of events too, since a card can be swapped, or come and go, between two looks.
func (w *Watcher) update(s *watched, now pcsc.ReaderState) error {
	events, hadCard := now.State.Events()-s.State.Events(), s.HasCard()
	s.State, s.ATR = now.State, now.ATR
	if !s.chosen {
		return nil
	}
	if events != 0 || !s.HasCard() {
		if err := w.remove(s); err != nil {
			return err
		}
	}
	for unseen := (events - flag(hadCard) - flag(s.HasCard())) / 2; unseen > 0; unseen-- {
		if err := cmp.Or(w.arrive(s, Event{Card: "a card that left before it was seen"}), w.remove(s)); err != nil {
			return err
		}
	}
	if s.HasCard() && s.card == nil {
		return w.arrive(s, identify(s.Slot))
	}
	return nil
}

func flag(set bool) int {
	if set {
		return 1
	}
	return 0
}

func (w *Watcher) arrive(s *watched, e Event) error {
	e.Reader, e.Role, e.Identity = s.Name, s.Role, s.Identity
	s.card = &e
	return w.report(e, Arrived)
}

func (w *Watcher) remove(s *watched) error {
	card := s.card
	if s.card = nil; card == nil {
		return nil
	}
	return w.report(*card, Removed)
}

func (w *Watcher) report(e Event, change Change) error {
	e.Time, e.Change = time.Now().Truncate(time.Millisecond), change
	if err := w.Report(e); err != nil {
		return fatalError{err}
	}
	return nil
}
