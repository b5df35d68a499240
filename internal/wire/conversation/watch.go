package conversation

import (
	"errors"
	"time"

	"goifd/internal/linux/fdwait"
	"goifd/internal/wire/presence"
)

const (
	// pollInterval is how often each slot of a reader without notices is asked.
	pollInterval = 200 * time.Millisecond
	// Watch takes at most maxBurst messages in a burstTime, so that a babbling reader costs little.
	maxBurst  = 32
	burstTime = 20 * time.Millisecond
)

// watcher is Watch's state.
type watcher struct {
	bell   *fdwait.Bell  // where Watch sleeps if the transport is Pollable
	nudged chan struct{} // and where it sleeps if not

	pollAt time.Time // of the next poll or heartbeat
	beat   int       // the slot that had the last heartbeat

	burst      int
	burstBegan time.Time
}

// Watch hears notices and asks for the status where it must, until the link breaks. It returns why.
func (r *Reader) Watch() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := &r.watch
	if _, ok := r.options.Transport.(Pollable); ok {
		if bell, err := fdwait.NewBell(); err == nil { // else it listens as on any other transport
			w.bell = bell
			defer func() {
				w.bell = nil
				bell.Close()
			}()
		}
	}
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	w.pollAt = time.Now().Add(r.pollInterval())
	for rung := true; r.err == nil; {
		r.poll()
		deadline, asked := r.serve()
		switch {
		case asked || r.err != nil:
		case r.running > 0:
			r.sleepWatch(timer, deadline)
		case w.bell != nil && rung:
			rung = !errors.Is(r.listen(time.Now()), ErrTimeout)
		case r.armBell():
			rung = r.sleepWatch(timer, deadline)
		default:
			_ = r.listen(deadline) // the loop ends if the link broke
			rung = true
		}
	}
	return r.err
}

func (r *Reader) pollInterval() time.Duration {
	switch {
	case !r.options.Notices:
		return pollInterval
	case r.options.Heartbeat > 0:
		return r.options.Heartbeat
	}
	return 24 * time.Hour
}

// poll puts slots in doubt when it is time. A heartbeat takes them in turn, so that it also makes
// up for lost notices.
func (r *Reader) poll() {
	w := &r.watch
	if time.Now().Before(w.pollAt) {
		return
	}
	w.pollAt = time.Now().Add(r.pollInterval())
	first, found := w.beat+1, false
	for i := range r.slots {
		s := r.slots[(first+i)%len(r.slots)]
		if !s.options.Removable || s.State().Missing() || found && r.options.Notices {
			continue
		}
		if found, w.beat = true, int(s.index); !s.held {
			s.step(presence.Doubt)
		}
	}
	if !found && r.options.Heartbeat > 0 {
		r.slots[0].step(presence.Doubt)
	}
}

// serve asks for the status of the slots that need it and can have a turn. If there are none, it
// returns when to look again.
func (r *Reader) serve() (deadline time.Time, asked bool) {
	deadline = r.watch.pollAt
	for _, s := range r.slots {
		now, state := time.Now(), s.State()
		switch {
		case s.running: // its thread checks the card itself, and end calls us back
		case !state.MustAsk(now):
			deadline = earlier(deadline, state.AskAgainAt())
			if !s.held && s.ticket != 0 {
				s.ticket = 0
				r.changed.Broadcast()
			}
		case s.tryRefresh():
			asked = true
		default: // another slot has the reader, perhaps for minutes
			check := s.nextNoticeCheck()
			if _, empty := state.Warning(); !empty || check.IsZero() {
				continue
			}
			if now.Before(check) {
				deadline = earlier(deadline, check)
			} else {
				s.checkCard(now)
				asked = true
			}
		}
	}
	if asked {
		r.limitBurst()
	}
	return deadline, asked
}

func (r *Reader) listen(deadline time.Time) error {
	err := r.receive(&r.listening, false, deadline)
	if err == nil || errors.Is(err, ErrReplyLost) {
		r.limitBurst()
	}
	return err
}

func (r *Reader) limitBurst() {
	w := &r.watch
	if time.Since(w.burstBegan) > burstTime {
		w.burst, w.burstBegan = 0, time.Now()
	}
	if w.burst++; w.burst > maxBurst {
		r.mu.Unlock()
		defer r.mu.Lock()
		time.Sleep(burstTime)
	}
}

// sleepWatch lasts until a nudge or the deadline, or reports that the bell rang.
func (r *Reader) sleepWatch(timer *time.Timer, deadline time.Time) (rung bool) {
	w := &r.watch
	r.mu.Unlock()
	defer r.mu.Lock()
	if w.bell != nil {
		return w.bell.Wait(deadline)
	}
	timer.Reset(time.Until(deadline))
	select {
	case <-w.nudged:
	case <-timer.C:
	}
	return false
}

// armBell reports whether the bell will ring for the transport's next message. No turn is taken.
func (r *Reader) armBell() bool {
	if r.watch.bell == nil || r.err != nil {
		return false
	}
	fd, events, ok := r.options.Transport.(Pollable).PollFD()
	return ok && r.watch.bell.Arm(fd, events) == nil
}

// nudgeWatch has Watch look at the slots again.
func (r *Reader) nudgeWatch() {
	switch w := &r.watch; {
	case r.listening:
		r.options.Transport.Wake()
	case w.bell != nil:
		w.bell.Wake()
	default:
		select {
		case w.nudged <- struct{}{}:
		default:
		}
	}
}

// quietWatch keeps Watch from the transport, for a slot that has just got a turn.
func (r *Reader) quietWatch() {
	if r.watch.bell != nil {
		r.watch.bell.Disarm()
	}
	if r.listening {
		r.options.Transport.Wake()
	}
	for r.listening {
		r.changed.Wait()
	}
}

// resumeWatch follows the end of an operation. It wakes Watch only if that has something to do.
func (r *Reader) resumeWatch() {
	work := r.running == 0 && !r.listening && !r.armBell()
	for _, s := range r.slots {
		state := s.State()
		work = work || !s.held && (s.ticket != 0 || state.MustAsk(time.Time{}) || !state.AskAgainAt().IsZero())
	}
	if work {
		r.nudgeWatch()
	}
}
