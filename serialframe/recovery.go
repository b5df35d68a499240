package serialframe

import (
	"errors"
	"fmt"
	"time"

	"goifd/ccid"
	"goifd/internal/wire/lrc"
)

// A command is sent again only when the reader has shown that it did not take it. The means is the
// NAK: a busy reader ignores it, and an idle one repeats its last message. If that is the reply to
// the command before, and there was no ACK, this command never ran.

const (
	ackWait     = 250 * time.Millisecond // before the first NAK, if no ACK has come
	nakInterval = 500 * time.Millisecond
	// lifeWait ends the link if a command draws nothing at all. A lost ACK before a slower card looks the same.
	lifeWait = 5 * time.Second
	// rebootCheckAfter is how many NAKs a reader that took the command may ignore between checks for a restart.
	rebootCheckAfter = 8
	// proofs is how many NAKs in a row must be answered alike. One answer could be left over from an earlier NAK.
	proofs     = 2
	maxSends   = 4
	maxFetches = 8 // NAKs that the reader answers to no use
)

// pending is the command that awaits its reply.
type pending struct {
	active    bool
	slot, seq byte
	began     time.Time
	actAt     time.Time // when silence calls for the next step
	sends     int

	taken    bool   // the reader may have run it
	rejected string // why the reader refused the frame, if it said so before any NAK
	noisy    bool   // bytes came that made no frame
	alive    bool   // the reader has answered something

	nakAt      time.Time // of the last NAK, if one was sent
	answer     nakAnswer // to the last NAK
	alike      int       // NAKs in a row with that answer
	previous   nakAnswer
	fetches    int
	unanswered int
}

// nakAnswer is what a NAK brought, other than the reply that we want.
type nakAnswer uint8

const (
	nothing nakAnswer = iota
	earlierReply
	otherMessage // an event or a strange reply: the reader is idle, and whatever came before is gone
	nakRejected
)

func (t *transport) transmit() error {
	p := &t.pending
	*p = pending{active: true, slot: p.slot, seq: p.seq, began: p.began, sends: p.sends + 1, alive: p.alive}
	p.actAt = time.Now().Add(t.line.wireTime(len(t.frame)) + ackWait)
	return t.line.write(t.frame)
}

func (t *transport) heardACK() {
	p := &t.pending
	p.taken, p.alive, p.actAt = true, true, time.Now().Add(nakInterval)
	p.answer, p.alike = nothing, 0
}

func (t *transport) heardRejection(code byte) {
	p := &t.pending
	if p.nakAt.IsZero() && !p.taken {
		p.rejected, p.alive, p.actAt = rejectionReason(code), true, time.Now().Add(frameGap)
	}
	p.answered(nakRejected)
}

// answered notes a message as the answer to the last NAK, and leaves a moment for more to follow.
func (p *pending) answered(with nakAnswer) {
	if !p.nakAt.IsZero() && p.answer == nothing {
		p.answer, p.alive, p.actAt = with, true, time.Now().Add(frameGap)
	}
}

// heardEvent reports whether the event is new. Repeated for a NAK, it would look like a swap.
func (t *transport) heardEvent(states byte) bool {
	repeated := !t.pending.nakAt.IsZero() && t.lastEvent == int(states)
	t.lastEvent = int(states)
	t.pending.answered(otherMessage)
	return !repeated
}

// heardReply reports whether the Reader should see the message.
func (t *transport) heardReply(message []byte) (news bool, err error) {
	p := &t.pending
	mark := [len(t.lastReply)]byte{ccid.HeaderLength: lrc.Sum(message)}
	copy(mark[:ccid.HeaderLength], message)
	repeated := mark == t.lastReply && t.lastEvent < 0
	ours := p.active && message[5] == p.slot && message[6] == p.seq
	if t.dirty && !ours {
		return false, nil
	}
	t.lastReply, t.lastEvent = mark, -1
	const timeExtension = 2
	switch {
	case !ours && repeated && !p.nakAt.IsZero():
		p.answered(earlierReply)
		return false, nil
	case !ours:
		p.taken = p.taken || !repeated || p.sends == 1 && p.rejected == "" // it may be our reply, misnumbered
		p.answered(otherMessage)
		return false, nil
	case message[7]>>6 == timeExtension:
		// One that our own NAK brings back is no sign of progress.
		news = !repeated || time.Since(p.nakAt) > t.line.wireTime(2*len(nak))+frameGap
		t.heardACK()
		p.unanswered = 0
		return news, nil
	case !answers(t.frame[1], message):
		p.taken = true
		return true, nil // the Reader judges it, and the proper reply may yet follow
	}
	t.dirty = false
	err = t.followSpeed(message)
	t.settle()
	return true, err
}

// answers reports whether a reply is of a type that can end the command.
func answers(command byte, reply []byte) bool {
	const failed = 1
	switch command {
	case 0x62, 0x69, 0x6F:
		return reply[0] == 0x80 || reply[7]>>6 == failed
	case 0x6B:
		return reply[0] == 0x83 || reply[7]>>6 == failed
	}
	return true
}

// recover takes the next step for a command whose reply has not come.
func (t *transport) recover() error {
	const getSlotStatus = 0x65
	p := &t.pending
	if p.answer == p.previous {
		p.alike++
	} else {
		p.alike = 1
	}
	proven := p.answer != nothing && p.alike >= proofs
	notTaken := !p.taken && proven && (p.answer == earlierReply || p.rejected != "" && !p.noisy)
	switch {
	case !p.alive && time.Since(p.began) > lifeWait:
		return errors.New("the reader stopped answering")
	case t.frame[1] == getSlotStatus && (proven || !p.taken):
		return t.transmit() // it changes nothing, so it is asked until the Reader gives up
	case notTaken:
		return t.resend()
	case proven && p.answer != nakRejected, p.fetches == maxFetches:
		t.settle()
		return ccid.ErrReplyLost
	}
	if p.answer != nothing || !p.nakAt.IsZero() && t.heardAt.After(p.nakAt) && p.noisy {
		p.fetches++
	} else if p.unanswered++; p.unanswered%rebootCheckAfter == 0 {
		if err := t.checkReboot(); err != nil {
			return err
		}
	}
	p.previous, p.answer, p.nakAt = p.answer, nothing, time.Now()
	p.actAt = p.nakAt.Add(nakInterval)
	return t.line.write(nak)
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
	// Not ErrReplyLost: a line this bad is better set up anew.
	return fmt.Errorf("the reader did not take a frame in %d tries: %s", maxSends, reason)
}

// checkReboot looks for a reader that lost power during the command and is back at its first speed.
// A frame with a wrong checksum draws an answer and changes nothing. A reply that comes meanwhile is
// lost, and the next NAK fetches it.
func (t *transport) checkReboot() error {
	working := t.line.baud
	if err := t.line.setSpeed(bootSpeed); err != nil {
		return err
	}
	bad := appendFrame(nil, []byte{0x65, 9: 0})
	bad[len(bad)-2]++
	err := t.line.write(bad)
	var got []byte
	for deadline := time.Now().Add(t.line.wireTime(2*len(bad)) + frameGap); err == nil && len(got) < 4; {
		var b [4]byte
		var n int
		n, err = t.line.read(b[:], deadline)
		got = append(got, b[:n]...)
	}
	if kind, _, _ := scan(got); kind == rejection {
		return errors.New("the reader restarted during a command")
	}
	if errors.Is(err, ccid.ErrWoken) {
		t.Wake() // it was meant for Receive
	} else if err != nil && !errors.Is(err, ccid.ErrTimeout) {
		return err
	}
	return t.line.setSpeed(working)
}
