package serialframe

import (
	"errors"
	"fmt"
	"time"

	"goifd/ccid"
	"goifd/internal/wire/ccidmsg"
)

// These times say only when to ask. What an answer proves is in history.go.
const (
	ackWait     = 250 * time.Millisecond // before the first NAK, if no ACK has come
	nakInterval = 500 * time.Millisecond
	// lifeWait ends the link if a command draws nothing at all. A lost ACK before a slower card looks the same.
	lifeWait = 5 * time.Second
)

const (
	// proofs is how many repeats settle what became of a command. One would do, but firmware may send a reply twice.
	proofs   = 2
	maxSends = 4
	// maxDamaged is how many frames of one command may be damaged, in either direction.
	maxDamaged = 8
	// maxFetches is how many NAKs the reader may answer to no use.
	maxFetches = 12
	// restartCheckAfter is how many NAKs may draw nothing between looks for a restarted reader.
	restartCheckAfter = 8
)

// pending is the command that awaits its reply.
type pending struct {
	active  bool
	began   time.Time
	alive   bool // the reader has answered something
	taken   bool // the reader may have run it
	sends   int
	asked   int // repeats of the reply that our frames can draw
	damaged int
	cut     bool // this burst ended inside a frame
	cuts    int
	spoilt  int      // the size of the longest frame that came damaged
	copies  []uint32 // the CRCs of replies that await a copy like them
	attempt
}

// attempt is what has happened since the command was last sent.
type attempt struct {
	actAt    time.Time // when silence calls for the next step
	nakAt    time.Time // of the last NAK, if one was sent
	rejected string    // why the reader refused a frame, if it did

	stale   int // repeats that may yet come for what was asked before
	repeats int // beyond those

	answered   bool // something has come since the last NAK
	garbled    bool // and it told of damage
	fetches    int
	unanswered int
	probed     bool // badFrame was sent
}

func (t *transport) transmit() error {
	p := &t.pending
	p.sends++
	p.attempt = attempt{stale: t.history.owed, actAt: time.Now().Add(wireTime(t.line, len(t.frame)) + ackWait)}
	return t.line.write(t.frame)
}

// hurry takes the next step as soon as the line is quiet.
func (p *pending) hurry() {
	p.alive, p.answered, p.actAt = true, true, time.Now().Add(frameGap)
}

// heardACK bars a second run even if the ACK is an older command's, since nothing tells them apart.
func (t *transport) heardACK() {
	p := &t.pending
	p.taken, p.alive, p.actAt = true, true, time.Now().Add(nakInterval)
}

// heardRejection proves nothing: the refused frame may be an older one, or noise.
func (t *transport) heardRejection(code byte) error {
	p := &t.pending
	if p.probed {
		return errors.New("the reader restarted during a command")
	}
	p.rejected, p.garbled = rejectionReason(code), true
	p.hurry()
	return nil
}

func (t *transport) heardDamage() {
	p := &t.pending
	if p.cut {
		p.cuts++
	}
	p.spoilt = max(p.spoilt, t.junk)
	p.garbled, p.actAt = true, time.Now()
}

// heardEvent reports whether the event is new. Repeated for a NAK, it would look like a swap.
func (t *transport) heardEvent(event []byte) bool {
	return !t.heardOther(event) || t.pending.nakAt.IsZero()
}

// heardOther weighs a message that does not answer the pending command, and reports whether it is a repeat.
func (t *transport) heardOther(message []byte) (repeated bool) {
	p, h := &t.pending, &t.history
	p.probed = false
	switch repeated = h.note(message); {
	case !repeated:
		if p.repeats = 0; !p.nakAt.IsZero() {
			p.hurry()
		}
	case h.owed == 0: // nobody asked for it, so it may be our reply, misnumbered
		p.taken = true
	case p.stale > 0:
		h.owed--
		p.stale--
		p.alive, p.answered, p.fetches = true, true, 0
		// Only a slow card leaves so many. On a slow line, asking at once would leave yet more to the next command.
		if p.stale > maxFetches {
			p.hurry()
		}
	default:
		h.owed--
		p.repeats++
		p.hurry()
	}
	return repeated
}

// heardReply reports whether the Reader should see the message.
func (t *transport) heardReply(reply ccidmsg.Message) (news bool, err error) {
	p := &t.pending
	if !p.active || reply.Slot() != t.command().Slot() || reply.Seq() != t.command().Seq() {
		if !t.dirty() {
			t.heardOther(reply)
		}
		return false, nil
	}
	switch status := reply.CommandStatus(); {
	case status == ccidmsg.TimeExtension:
		// One that our own NAK brings back is no sign of progress.
		news = !t.history.note(reply) || time.Since(p.nakAt) > wireTime(t.line, 2*len(nak))+frameGap
		t.heardACK()
		p.repeats, p.unanswered, p.probed = 0, 0, false
		if news {
			p.fetches, p.damaged = 0, 0
		}
		return news, nil
	case status != ccidmsg.Failed && reply.Type() != t.command().Type().AnsweredBy():
		t.history.note(reply)
		p.taken, p.alive = true, true
		return true, nil // the Reader judges it, and the proper reply may yet follow
	case !t.trusts(reply):
		t.history.note(reply)
		return false, nil
	}
	t.junk = 0
	t.quality.passed(t.command(), reply)
	t.history.anchor(reply, p.asked)
	if err = t.resumeSpeed(); err == nil {
		err = t.followSpeed(reply)
	}
	t.finish()
	return true, err
}

// recover takes the next step for a command whose reply has not come.
func (t *transport) recover() error {
	p := &t.pending
	if err := t.resumeSpeed(); err != nil {
		return err
	}
	switch {
	case p.garbled:
		p.damaged++
	case p.answered:
		p.fetches++
	default:
		p.unanswered++
	}
	silent := !p.garbled && !p.answered
	p.garbled, p.answered = false, false
	switch settled := p.repeats >= proofs; {
	case !p.alive && time.Since(p.began) > lifeWait:
		return errors.New("the reader stopped answering")
	case p.damaged >= maxDamaged && t.canStepDown():
		return t.stepDown(t.line.speed())
	case t.command().Type() == ccidmsg.GetSlotStatus: // it changes nothing, so it is sent until the Reader gives up
		return t.queryAgain()
	case settled && t.history.anchored && !p.taken:
		return t.resend()
	case settled, p.fetches >= maxFetches, p.damaged >= maxDamaged:
		t.finish()
		return ccid.ErrReplyLost
	case silent && p.unanswered%restartCheckAfter == 0:
		return t.lookForRestart()
	}
	t.expectRepeats(1)
	p.nakAt = time.Now()
	p.actAt = p.nakAt.Add(nakInterval)
	return t.line.write(nak)
}

func (t *transport) expectRepeats(n int) {
	t.pending.asked += n
	t.history.owed += n
}

func (t *transport) queryAgain() error {
	t.expectRepeats(2) // the reader answers anew, and may send that reply twice too
	err := t.transmit()
	t.pending.actAt = time.Now().Add(nakInterval)
	return err
}

func (t *transport) resend() error {
	p := &t.pending
	reason := p.rejected
	if reason == "" {
		reason = "it did not arrive"
	}
	if p.sends < maxSends {
		t.log.Debugf("sending a frame again: %s", reason)
		return t.transmit()
	}
	if t.canStepDown() {
		return t.stepDown(t.line.speed())
	}
	// Not ErrReplyLost: a line this bad is better set up anew.
	return fmt.Errorf("the reader did not take a frame in %d tries: %s", maxSends, reason)
}

// lookForRestart calls a reader that lost power during the command and is back at its first speed.
// A reply that comes meanwhile is lost, and the next NAK fetches it.
func (t *transport) lookForRestart() error {
	if working := t.line.speed(); working != bootSpeed {
		if err := t.line.setSpeed(bootSpeed); err != nil {
			return err
		}
		t.resume = working
	}
	t.pending.probed = true
	t.pending.actAt = time.Now().Add(wireTime(t.line, 2*len(badFrame)) + frameGap)
	return t.line.write(badFrame)
}

func (t *transport) resumeSpeed() error {
	if t.resume == 0 {
		return nil
	}
	baud := t.resume
	t.resume, t.pending.probed = 0, false
	return t.line.setSpeed(baud)
}
