package ble

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/wire/ccidmsg"
)

// maxRepeats bounds the copies of a reply that Send clears away.
const maxRepeats = 64

var (
	errStray       = errors.New("the reader sent a frame that answers no command")
	errAbandoned   = errors.New("the link is dropped, because a reply that is overdue could pass for the next command's")
	errUnconfirmed = errors.New("the reader did not answer a presence query")
)

// phase is how far the one command has come.
type phase uint8

const (
	idle       phase = iota
	awaiting         // its reply is due
	confirming       // its reply is held in last, until a presence query is answered
	unsendable       // no frame fits it, and Receive will say so
)

// transport is a ccid.Transport. Frames carry no sequence number, so it keeps replies apart thus:
//
//   - One command runs at a time, and giving it up ends the link. So no reply is late.
//   - A frame that is cut, malformed or unasked for ends the link.
//   - A repeated reply equals the one before, and comes ahead of the next. If it cannot answer the
//     running command, it is dropped. If it can, it is held while a presence query goes out: had it
//     been a repeat, the true reply would come ahead of that query's.
//   - Short APDUs take turns between APDU and APDU2, whose replies differ in type, so that a run of
//     equal responses needs no such query.
type transport struct {
	radio    *radio
	session  *session
	tally    *tally // nil counts nothing
	hasAPDU2 bool
	log      logging.Logger

	err       error // once set, it stays
	phase     phase
	command   command
	early     bool              // the frame now arriving began before the command was sent
	doubted   bool              // a piece of this response may have been a repeat
	confirmBy time.Time         // the end of confirming
	last      frame             // the latest final reply
	icc       ccidmsg.ICCStatus // as last heard

	payload, message []byte
}

func newTransport(r *radio, s *session, hasAPDU2 bool, log logging.Logger) *transport {
	return &transport{radio: r, session: s, hasAPDU2: hasAPDU2, log: log, icc: ccidmsg.ICCAbsent}
}

func (t *transport) Send(message []byte) error {
	if t.err == nil {
		t.err = t.send(message)
	}
	return t.err
}

func (t *transport) send(b []byte) error {
	message, ok := ccidmsg.Parse(b)
	if !ok {
		return fmt.Errorf("a CCID message of %d bytes has no header", len(message))
	}
	if t.phase == awaiting && t.command.sent == getPresence && message.Type() == ccidmsg.GetSlotStatus {
		t.command.seq = message.Seq() // the answer that is due serves as well
		return nil
	}
	if t.phase != idle {
		return errAbandoned
	}
	if err := t.clearRepeats(); err != nil {
		return err
	}
	if t.command, t.payload, ok = translate(message, t.payload[:0], t.hasAPDU2, t.last.kind == apduReply); !ok {
		t.phase = unsendable
		return nil
	}
	defer clear(t.payload) // it may hold a PIN
	t.phase, t.early = awaiting, t.radio.midFrame()
	return t.radio.send(t.session.seal(frame{t.command.sent, t.payload}))
}

// clearRepeats takes the frames that came while no command ran.
func (t *transport) clearRepeats() error {
	for range maxRepeats {
		f, ok, err := t.radio.queuedFrame()
		if !ok {
			return err
		}
		if _, err := t.take(f); err != nil {
			return err
		}
	}
	return errStray
}

func (t *transport) Receive(deadline time.Time) ([]byte, error) {
	if t.err != nil {
		return nil, t.err
	}
	message, err := t.receive(deadline)
	if !errors.Is(err, ccid.ErrTimeout) && !errors.Is(err, ccid.ErrWoken) {
		t.err = err
	}
	return message, err
}

func (t *transport) receive(deadline time.Time) ([]byte, error) {
	if t.phase == unsendable {
		t.phase = idle
		return t.reply(ccidmsg.Failed, cmdNotSupported, 0, nil), nil
	}
	for {
		limit, overdue := deadline, ccid.ErrTimeout
		if t.phase == confirming && t.confirmBy.Before(deadline) {
			limit, overdue = t.confirmBy, errUnconfirmed
		}
		a, err := t.radio.receive(limit)
		switch {
		case errors.Is(err, ccid.ErrTimeout):
			return nil, overdue
		case err != nil:
			return nil, err
		case a.card != nil:
			return t.slotChange(a.card), nil
		}
		if message, err := t.take(a.frame); message != nil || err != nil {
			return message, err
		}
		if !time.Now().Before(limit) {
			return nil, overdue
		}
	}
}

// slotChange returns the NotifySlotChange for a card notification.
func (t *transport) slotChange(notification []byte) []byte {
	switch string(notification) {
	case cardIn:
		t.icc = ccidmsg.ICCInactive
	case cardOut:
		t.icc = ccidmsg.ICCAbsent
	default:
		// It may be encrypted. A state that differs, with no change, makes the Reader ask.
		if t.message = append(t.message[:0], byte(ccidmsg.NotifySlotChange), 0); t.icc == ccidmsg.ICCAbsent {
			t.message[1] = 1
		}
		return t.message
	}
	return notification
}

// take returns the CCID message that a frame makes, if it makes one.
func (t *transport) take(outer frame) ([]byte, error) {
	f, err := t.session.open(outer)
	if err != nil {
		return nil, err
	}
	phase := t.phase
	if t.early {
		phase, t.early = idle, false
	}
	repeat := f.kind == t.last.kind && bytes.Equal(f.payload, t.last.payload)
	code, failed := f.failure()
	switch {
	case failed && code.endsSession():
		t.tally.note(code)
		return nil, code
	case phase == awaiting && f.kind == moreTime && len(f.payload) == 2:
		return t.reply(ccidmsg.TimeExtension, f.payload[1], 0, nil), nil
	case phase == awaiting && t.command.answeredBy(f):
		return t.answered(f, repeat)
	case phase == confirming && f.kind == presenceReply && len(f.payload) == 1:
		t.noteCard(f)
		t.doubted = false
		message := t.finish()
		t.remember(f)
		return message, nil
	case repeat:
		t.log.Debugf("dropped a frame that equals the last reply")
		return nil, nil
	case failed:
		return nil, fmt.Errorf("%w: %w", errStray, code)
	}
	return nil, fmt.Errorf("%w (type %02Xh)", errStray, byte(f.kind))
}

// answered takes a frame that fits the running command.
func (t *transport) answered(f frame, repeat bool) ([]byte, error) {
	t.remember(f)
	t.noteCard(f)
	code, failed := f.failure()
	switch {
	case t.command.sent == getPresence && failed:
		return nil, fmt.Errorf("%s: %w", t.command.name, code)
	case t.command.sent == getPresence, f.kind == apdu2Reply && f.payload[0] == chainNext:
		return t.finish(), nil // a repeat of these tells the client nothing wrong
	}
	t.doubted = t.doubted || repeat
	// No query goes into the middle of a chain, which it might end.
	midChain := f.kind == apdu2Reply && (f.payload[0] == chainFirst || f.payload[0] == chainMiddle)
	// An error does not say whether the card is still there, so it takes a query too.
	if midChain || !t.doubted && !failed {
		return t.finish(), nil
	}
	t.phase, t.confirmBy = confirming, time.Now().Add(t.radio.patience)
	return nil, t.radio.send(t.session.seal(frame{kind: getPresence}))
}

func (t *transport) remember(f frame) {
	t.last = frame{f.kind, append(t.last.payload[:0], f.payload...)}
}

// noteCard learns the card's state from a reply.
func (t *transport) noteCard(f frame) {
	switch {
	case f.kind == powerOnReply, f.kind == apduReply, f.kind == apdu2Reply:
		t.icc = ccidmsg.ICCActive
	case f.kind == powerOffReply && t.icc == ccidmsg.ICCActive:
		t.icc = ccidmsg.ICCInactive
	case f.kind == presenceReply && f.payload[0] >= 1 && f.payload[0] <= 3: // 0 is "unknown"
		t.icc = [...]ccidmsg.ICCStatus{1: ccidmsg.ICCAbsent, 2: ccidmsg.ICCInactive, 3: ccidmsg.ICCActive}[f.payload[0]]
	}
}

// finish ends the command with the reply in last.
func (t *transport) finish() []byte {
	t.phase = idle
	code, failed := t.last.failure()
	if !failed {
		param, data := split(t.last)
		return t.reply(ccidmsg.Succeeded, 0, param, data)
	}
	report := t.log.Errorf
	if code == cardFailure && (t.icc == ccidmsg.ICCAbsent || t.command.sent == setParameters) {
		report = t.log.Infof // as happens every day: a card was pulled, or is a memory card
	}
	report("%s: %v", t.command.name, code)
	return t.reply(ccidmsg.Failed, code.slotError(), 0, nil)
}

func (t *transport) reply(status ccidmsg.CommandStatus, slotError, param byte, data []byte) []byte {
	header := ccidmsg.Reply{Type: t.command.ccidReply, Seq: t.command.seq, ICC: t.icc, Status: status, SlotError: slotError, Param: param}
	t.message = header.Append(t.message[:0], data)
	return t.message
}

// Abandon ends the link, since nothing would mark the reply as late. A presence query may stay out:
// its reply can pass only for that of another.
func (t *transport) Abandon(_, _ byte) bool {
	switch {
	case t.phase == unsendable:
		t.phase = idle
	case t.err == nil && t.phase != idle && t.command.sent != getPresence:
		t.err = errAbandoned
	}
	return false
}

func (t *transport) Battery() (byte, error) {
	level := t.radio.battery.Load()
	if level == batteryUnknown {
		return 0, errors.New("the reader has not reported its battery level")
	}
	return byte(level), nil
}

func (t *transport) Wake() { t.radio.wake() }

func (t *transport) Close() error {
	t.tally.linkEnded()
	t.radio.close()
	return nil
}
