package serialframe

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/wire/ccidmsg"
)

const (
	// frameGap is the pause that ends a burst of bytes. USB adapters hold bytes back for up to 16 ms.
	frameGap = 60 * time.Millisecond
	// maxStray is the most bytes that are put down to the glitches of a line that turns around. More are a damaged frame.
	maxStray = 6
	// maxCuts is how often the pause that ends a frame doubles, for a line that stalls inside frames.
	maxCuts = 2
)

// transport turns the line's bytes into messages. What to do when one fails to come is recovery's job.
type transport struct {
	line line
	log  logging.Logger
	gap  time.Duration // frameGap or longer
	// stepDown, if set, bars a speed and returns why the link ends.
	stepDown func(baud int) error

	in       [2 * (maxReplyData + ccidmsg.HeaderLength + 3)]byte
	from, to int       // in[from:to] is yet to be scanned
	heardAt  time.Time // of the last byte
	junk     int       // bytes of this burst that made no frame
	spoke    bool      // something other than echo and glitches has come

	frame   []byte // of the pending command
	refusal []byte // our own reply to a command that was not sent
	pending pending
	history history
	quality quality
	resume  int // the speed to go back to after a look for a restarted reader, or 0
}

func newTransport(l line, log logging.Logger) *transport {
	return &transport{line: l, log: log, gap: frameGap}
}

func (t *transport) Send(message []byte) error {
	command, whole := ccidmsg.Parse(message)
	if !whole || len(message) > ccidmsg.HeaderLength+maxData {
		return fmt.Errorf("a message of %d bytes does not fit a frame", len(message))
	}
	t.finish()
	if err := t.resumeSpeed(); err != nil {
		return err
	}
	if strands, err := t.strands(command); err != nil {
		return err
	} else if strands {
		t.log.Errorf("not sending Set Serial Communication Mode: the line cannot follow the reader to that speed")
		t.refusal = ccidmsg.Reply{Type: ccidmsg.EscapeReply, Slot: command.Slot(), Seq: command.Seq(), Status: ccidmsg.Failed}.Append(nil, nil)
		return nil
	}
	t.frame = appendFrame(t.frame[:0], message)
	t.pending = pending{active: true, began: time.Now()}
	return t.transmit()
}

// command returns the message of the pending command.
func (t *transport) command() ccidmsg.Message { return t.frame[1 : len(t.frame)-2] }

func (t *transport) Abandon(_, _ byte) bool {
	t.finish()
	return false // the reader has no Abort
}

func (t *transport) finish() {
	t.pending, t.refusal = pending{}, nil
	clear(t.frame) // it may hold a PIN
}

func (t *transport) Receive(deadline time.Time) ([]byte, error) {
	if refusal := t.refusal; refusal != nil {
		t.finish()
		return refusal, nil
	}
	if !t.pending.active {
		if err := t.resumeSpeed(); err != nil {
			return nil, err
		}
	}
	for {
		if message, err := t.nextMessage(); message != nil || err != nil {
			return message, err
		}
		now := time.Now()
		alarm := t.alarm(deadline)
		t.to, t.from = copy(t.in[:], t.in[t.from:t.to]), 0
		n, err := t.line.read(t.in[t.to:], alarm)
		if n > 0 {
			t.to, t.heardAt = t.to+n, time.Now()
		}
		switch {
		case errors.Is(err, ccid.ErrTimeout) && alarm.Before(deadline):
			if err := t.silence(); err != nil {
				return nil, err
			}
		case err != nil:
			return nil, err
		case now.After(deadline): // a line that never falls silent
			if message, err := t.nextMessage(); message != nil || err != nil {
				return message, err
			}
			return nil, ccid.ErrTimeout
		}
	}
}

// dirty reports whether this burst holds a damaged frame, so that a frame in it may be only its data.
func (t *transport) dirty() bool { return t.junk > maxStray }

// midFrame reports whether a frame has begun whose length may be false. A few bytes hold nothing up,
// so they may wait for the rest as long as it takes.
func (t *transport) midFrame() bool { return t.to-t.from > maxStray }

// alarm returns when silence will next mean something.
func (t *transport) alarm(deadline time.Time) time.Time {
	alarm := deadline
	switch {
	case t.midFrame():
		alarm = t.heardAt.Add(t.gap << min(t.pending.cuts, maxCuts))
	case t.junk > 0:
		alarm = t.heardAt.Add(t.gap)
	case t.pending.active:
		alarm = t.pending.actAt
	}
	if alarm.After(deadline) {
		return deadline
	}
	return alarm
}

func (t *transport) silence() error {
	switch {
	case t.midFrame(): // the start of a frame that never ended
		if header, whole := ccidmsg.Parse(t.in[t.from+1 : t.to]); whole {
			t.pending.spoilt = max(t.pending.spoilt, frameSize(int(header.Length())))
		}
		t.from++
		t.junk++
		t.pending.cut = true
	case t.junk > 0:
		if t.dirty() {
			t.spoke = true
			t.heardDamage()
		}
		t.junk, t.pending.cut = 0, false
	default:
		return t.recover()
	}
	return nil
}

// nextMessage scans what has been read, up to the first message for the Reader.
func (t *transport) nextMessage() ([]byte, error) {
	for {
		kind, body, used := scan(t.in[t.from:t.to])
		t.from += used
		switch kind {
		case incomplete:
			return nil, nil
		case noise:
			t.junk++
			continue
		case echo:
			clear(body) // it may hold a PIN
		default:
			t.spoke = true
		}
		if !t.dirty() {
			t.junk = 0
		}
		if news, err := t.heard(kind, body); news || err != nil {
			return body, err
		}
	}
}

// heard reports whether the Reader should see a frame.
func (t *transport) heard(kind frameKind, body []byte) (news bool, err error) {
	switch {
	case kind == ack:
		t.heardACK()
	case kind == rejection && !t.dirty():
		return false, t.heardRejection(body[0])
	case kind == event:
		// Inside a damaged frame, card data can look like an event; more bytes follow it then.
		inside := t.dirty() && t.pending.active && t.from < t.to
		return !inside && t.heardEvent(body), nil
	case kind == reply:
		return t.heardReply(body)
	}
	return false, nil
}

// PollFD lets a ccid.Reader wait for an event by itself. ok says that Receive has nothing to do
// until fd is ready.
func (t *transport) PollFD() (fd int, events int16, ok bool) {
	idle := !t.pending.active && t.refusal == nil && t.resume == 0 && t.junk == 0 && !t.midFrame()
	kind, _, _ := scan(t.in[t.from:t.to])
	return t.line.descriptor(), unix.POLLIN, idle && kind == incomplete
}

func (t *transport) Wake() { t.line.wake() }

func (t *transport) Close() error { return t.line.close() }
