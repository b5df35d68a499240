package conversation

import (
	"errors"
	"time"

	"goifd/internal/wire/ccidmsg"
)

// busySilence is how long a reader that has asked for time on an earlier process's command may
// stay silent before it counts as wedged.
const busySilence = 10 * time.Second

// remedies are tried in turn on a reader that does not answer, each until so long after the first.
// The first has the 3 s that libccid and acsccid allow.
var remedies = []struct {
	name  string
	apply func(reviver) error
	until time.Duration
}{
	{until: 3000 * time.Millisecond},
	{until: 4000 * time.Millisecond},
	{until: 5000 * time.Millisecond},
	{"clearing its endpoints", reviver.ClearHalt, 6200 * time.Millisecond},
	{"resetting it", reviver.Reset, 7800 * time.Millisecond},
	{until: 9400 * time.Millisecond},
}

// Greet waits for a reader that may still be booting, with ever stronger remedies, under 10 s in all.
// One that keeps asking for time on a command of an earlier process is left to finish it first, for
// up to Options.Timeout.
func (r *Reader) Greet() error {
	s := r.slots[0]
	if err := s.BeginWithoutCard(); err != nil {
		return err
	}
	defer s.End()
	r.mu.Lock()
	defer r.mu.Unlock()
	began := time.Now()
	patientUntil := began.Add(r.options.Timeout)
	for step := 0; step < len(remedies); step++ {
		r.revive(remedies[step].name, remedies[step].apply)
		extendedAt := r.extendedAt
		wait := max(remedies[step].until-time.Since(began), 200*time.Millisecond)
		_, err := s.roundTrip(Command{Type: ccidmsg.GetSlotStatus, Timeout: wait}, true)
		if Answered(err) {
			r.seq += 97 // replies queued before we came would have to match twice, across this gap
			return nil
		}
		for until := time.Now().Add(min(wait, time.Second)); stuck(err) && r.err == nil && time.Now().Before(until); {
			s.hear(true, until)
		}
		if r.err != nil {
			return r.err
		}
		// A reader that refuses us as busy gets as long between signs of life as one that ignores us.
		switch now := time.Now(); {
		case stuck(err) && now.Sub(r.extendedAt) < busySilence && now.Before(patientUntil):
			began, step = now, -1
		case stuck(err) && step == 0 && now.Sub(began) < remedies[0].until:
			step = -1
		default:
			if s.giveUp(); !r.extendedAt.Equal(extendedAt) && now.Before(patientUntil) {
				began, step = time.Now(), -1
			}
		}
	}
	return errors.New("the reader does not answer")
}

func (r *Reader) revive(name string, apply func(reviver) error) {
	transport, ok := r.options.Transport.(reviver)
	if !ok || apply == nil {
		return
	}
	r.options.Log.Debugf("the reader does not answer; %s", name)
	r.unlocked(&r.sending, func() {
		if err := apply(transport); err != nil {
			r.options.Log.Debugf("%s: %v", name, err)
		}
	})
}

// noteEarlierCommand follows the replies to a command that is not ours, and reports whether m took
// the greeting forward.
func (r *Reader) noteEarlierCommand(m ccidmsg.Message) bool {
	c := &r.slots[0].call
	extension := m.Type().IsReply() && m.CommandStatus() == ccidmsg.TimeExtension
	if extension { // even between two greetings, as during an Abort
		r.extendedAt = time.Now()
	}
	switch {
	case !c.greeting || !m.Type().IsReply():
	case extension:
		c.extend()
		return true
	case c.extended > 0: // it has ended, and the reader may have dropped ours meanwhile
		c.hurry(time.Now().Add(time.Second), nil)
	}
	return false
}
