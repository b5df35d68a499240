package conversation

import (
	"errors"
	"fmt"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/presence"
)

const (
	// garbleGrace is how long a proper reply may follow a malformed one.
	garbleGrace  = time.Second
	abortTimeout = 300 * time.Millisecond
)

// Command is a PC_to_RDR message without its slot and sequence numbers.
type Command struct {
	Type    ccidmsg.Type
	Params  [3]byte
	Data    []byte
	Timeout time.Duration // of silence; 0 takes Options.Timeout
}

// Reply is the answer to a Command. Its Data lasts until the slot's next exchange or End.
type Reply struct {
	Type  ccidmsg.Type
	ICC   ccidmsg.ICCStatus
	Param byte // bChainParameter, bClockStatus or bProtocolNum
	Data  []byte
}

// call is a slot's command in flight, with the buffers that it reuses.
type call struct {
	out, in []byte
	waiting bool
	sent    bool

	kind     ccidmsg.Type
	seq      byte
	greeting bool // the reader may be busy with a command of an earlier process
	timeout  time.Duration
	deadline time.Time
	limit    time.Time // no time extension goes past it
	overdue  error     // what the deadline means, if not plain silence
	strays   int
	extended int
	probe    probe

	reply Reply
	err   error
}

// needsSession reports whether a command is meant for the card that was last powered on.
func needsSession(t ccidmsg.Type) bool {
	return t == ccidmsg.XfrBlock || t == ccidmsg.Secure || t == ccidmsg.SetParameters
}

// needsCard reports whether a command's reply is no longer worth waiting for once the card has left.
func needsCard(t ccidmsg.Type) bool {
	return needsSession(t) || t == ccidmsg.IccPowerOn || t == ccidmsg.IccPowerOff || t == ccidmsg.GetParameters
}

// Exchange sends one command, once, within a turn. FailureCode knows a failure that the reader
// reports. After any other error but ErrNoCard, nobody knows whether the card got the command.
func (s *Slot) Exchange(cmd Command) (Reply, error) {
	s.reader.mu.Lock()
	defer s.reader.mu.Unlock()
	return s.exchange(cmd)
}

func (s *Slot) exchange(cmd Command) (Reply, error) {
	reply, err := s.roundTrip(cmd, false)
	if err == nil || s.reader.err != nil {
		return reply, err
	}
	if cmd.Type == ccidmsg.IccPowerOn {
		s.step(presence.PowerLost)
	}
	if s.call.sent && !Answered(err) {
		s.giveUp()
	}
	if since, _ := s.State().Warning(); !since.IsZero() && needsCard(cmd.Type) {
		// A notice came meanwhile. If it is true, that is the cause that the client needs.
		card := s.State().Removals()
		if s.refresh(); s.reader.err == nil && s.State().Removals() != card {
			return Reply{}, fmt.Errorf("%v: %w", cmd.Type, ErrNoCard)
		}
	}
	return reply, err
}

func (s *Slot) roundTrip(cmd Command, greeting bool) (reply Reply, err error) {
	r, c := s.reader, &s.call
	c.sent = false
	if cmd.Type != ccidmsg.Abort {
		s.awaitProbes()
	}
	switch {
	case r.err != nil:
		return reply, r.err
	case needsSession(cmd.Type) && s.State().CardLeft():
		// Whatever card is there now, it is not the one that the client means.
		return reply, ErrNoCard
	case cmd.Type == ccidmsg.GetSlotStatus:
		s.step(presence.StatusSent)
	case cmd.Type == ccidmsg.IccPowerOn:
		s.step(presence.PowerOnSent)
	case cmd.Type == ccidmsg.IccPowerOff:
		s.step(presence.PowerLost)
	}
	began := time.Now()
	s.prepare(cmd, greeting, began)
	defer func() { c.waiting = false }()
	c.out = ccidmsg.Append(c.out[:0], cmd.Type, s.index, c.seq, cmd.Params, cmd.Data)
	err = r.send(c.out)
	clear(c.out) // it may hold a PIN
	if err == nil {
		reply, err = s.await()
	}
	if r.options.Trace {
		s.trace(cmd, reply, err, time.Since(began))
	}
	return reply, err
}

func (s *Slot) prepare(cmd Command, greeting bool, now time.Time) {
	r, c := s.reader, &s.call
	*c = call{
		out: c.out, in: c.in, waiting: true, sent: true, kind: cmd.Type, seq: c.seq, greeting: greeting,
		timeout: cmd.Timeout, probe: probe{last: now},
	}
	// An Abort repeats the bSeq of its control request. A lagging bSeq must be one that no command
	// had, or a repeat of the previous reply would pass for this one's.
	if cmd.Type != ccidmsg.Abort {
		c.seq = r.nextSeq(s.options.SeqLags)
	}
	if c.timeout == 0 {
		c.timeout = r.options.Timeout
	}
	c.deadline, c.limit = now.Add(c.timeout), now.Add(c.timeout)
	switch {
	case greeting:
		c.limit = now.Add(max(c.timeout, r.options.Timeout))
	case cmd.Type.AnsweredBy() != ccidmsg.SlotStatus:
		c.limit = now.Add(max(c.timeout, r.options.MaxCommandTime))
	}
}

func (s *Slot) await() (Reply, error) {
	r, c := s.reader, &s.call
	for c.waiting {
		now, check := time.Now(), s.nextCardCheck()
		switch {
		case r.err != nil:
			return Reply{}, r.err
		case !now.Before(c.deadline):
			if c.overdue == nil {
				c.overdue = fmt.Errorf("%w (%v)", ErrTimeout, c.timeout)
			}
			return Reply{}, fmt.Errorf("%v: %w", c.kind, c.overdue)
		case !check.IsZero() && !now.Before(check):
			s.checkCard(now)
		default:
			s.hear(true, earlier(c.deadline, check))
		}
	}
	return c.reply, c.err
}

// giveUp ends the wait for the slot's command, so that the reader is free for the next.
func (s *Slot) giveUp() {
	r, seq, aborting := s.reader, s.call.seq, false
	if a, ok := r.options.Transport.(abandoner); ok {
		r.unlocked(&r.sending, func() { aborting = a.Abandon(s.index, seq) })
	}
	if r.abandon(seq); s.options.SeqLags {
		r.abandon(seq - 1)
	}
	r.suspect = true
	s.step(presence.Doubt)
	if aborting {
		if _, err := s.roundTrip(Command{Type: ccidmsg.Abort, Timeout: abortTimeout}, false); err != nil {
			r.options.Log.Debugf("slot %d: aborting: %v", s.index, err)
		}
	}
}

// extend renews the silence limit. The multiplier is ignored: it would only compound.
func (c *call) extend() {
	if errors.Is(c.overdue, ErrNoCard) {
		return
	}
	silence := c.timeout
	if c.greeting {
		silence = busySilence
	}
	c.extended++
	c.strays, c.deadline, c.overdue = 0, time.Now().Add(silence), nil
	if c.deadline.After(c.limit) {
		c.deadline, c.overdue = c.limit, errEndlessExtensions
	}
}

// hurry brings the deadline forward.
func (c *call) hurry(deadline time.Time, cause error) {
	c.deadline = earlier(c.deadline, deadline)
	if !errors.Is(c.overdue, ErrNoCard) {
		c.overdue = cause
	}
}

// lose ends a call, if there is one, whose reply will not come.
func (c *call) lose(cause error) {
	if !c.waiting {
		return
	}
	if errors.Is(c.overdue, ErrNoCard) {
		cause = ErrNoCard
	}
	c.waiting, c.err = false, fmt.Errorf("%v: %w", c.kind, cause)
}
