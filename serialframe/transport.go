package serialframe

import (
	"errors"
	"fmt"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
)

// frameGap is the pause that ends a burst of bytes. USB adapters hold bytes back for up to 16 ms.
const frameGap = 60 * time.Millisecond

// transport turns the line's bytes into messages. What to do when one fails to come is recovery's job.
type transport struct {
	line *line
	log  logging.Logger

	in        [2 * (maxReplyData + ccid.HeaderLength + 3)]byte
	from, to  int       // in[from:to] is yet to be scanned
	heardAt   time.Time // of the last byte
	dirty     bool      // this burst had noise, so a frame in it may be the inside of another
	frame     []byte    // of the pending command
	pending   pending
	lastReply [ccid.HeaderLength + 1]byte // its header and checksum
	lastEvent int                         // bmSlotICCState if the reader's last message was an event, else -1
}

func (t *transport) Send(message []byte) error {
	if len(message) < ccid.HeaderLength || len(message) > ccid.HeaderLength+maxData {
		return fmt.Errorf("a message of %d bytes does not fit a frame", len(message))
	}
	t.frame = appendFrame(t.frame[:0], message)
	t.pending = pending{active: true, slot: message[5], seq: message[6], began: time.Now()}
	return t.transmit()
}

func (t *transport) Abandon(_, _ byte) bool {
	t.settle()
	return false // the reader has no Abort
}

func (t *transport) settle() {
	t.pending = pending{}
	clear(t.frame) // it may hold a PIN
}

func (t *transport) Receive(deadline time.Time) ([]byte, error) {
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
			return nil, ccid.ErrTimeout
		}
	}
}

// alarm returns when silence will next mean something.
func (t *transport) alarm(deadline time.Time) time.Time {
	alarm := deadline
	if t.dirty || t.from < t.to {
		alarm = t.heardAt.Add(frameGap)
	} else if t.pending.active {
		alarm = t.pending.actAt
	}
	if alarm.After(deadline) {
		return deadline
	}
	return alarm
}

func (t *transport) silence() error {
	switch {
	case t.from < t.to: // the start of a frame that never ended
		t.from++
		t.noise()
	case t.dirty:
		t.dirty = false
		t.pending.actAt = time.Now()
	default:
		return t.recover()
	}
	return nil
}

func (t *transport) noise() {
	t.dirty, t.pending.noisy = true, true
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
			t.noise()
		case ack:
			t.heardACK()
		case rejection:
			if !t.dirty {
				t.heardRejection(body[0])
			}
		case event:
			// Inside a damaged reply, card data can look like an event; more bytes follow it then.
			inside := t.dirty && t.pending.active && t.from < t.to
			if !inside && t.heardEvent(body[1]) {
				return body, nil
			}
		case reply:
			if news, err := t.heardReply(body); news || err != nil {
				return body, err
			}
		}
	}
}

func (t *transport) Wake() { t.line.waiter.Wake() }

func (t *transport) Close() error { return t.line.close() }
