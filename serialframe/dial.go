package serialframe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

const (
	heartbeat = 2200 * time.Millisecond
	// patience is the longest round trip that is waited for. A ccid.Reader gives a status query no more.
	patience = 3 * time.Second
)

// descriptor stands in for the one that a serial reader does not send. The manual has no
// SetParameters, so the reader negotiates; the APDU level and chaining are the USB twin's.
var descriptor = ccid.Descriptor{
	MaxSlotIndex: 2, VoltageSupport: 7, Protocols: 3, DefaultClock: 4800, MaximumClock: 4800,
	DataRate: 12903, MaxDataRate: 412903, MaxIFSD: 254, Features: 0x0004047A,
	MaxCCIDMessageLength: ccidmsg.HeaderLength + maxData, MaxCCIDBusySlots: 1,
}

// dialer makes the few exchanges that come before a ccid.Reader takes over.
type dialer struct {
	*transport
	ctx   context.Context
	place string // the path or the address
	seq   byte
	lag   time.Duration // how long the last reply took
}

func newDialer(ctx context.Context, l line, place string, log logging.Logger) *dialer {
	// Replies to an earlier connection may still be on their way, so its numbers are best not reused.
	return &dialer{transport: newTransport(l, log), ctx: ctx, place: place, seq: byte(rand.Uint32())}
}

func (d *dialer) link(identity string, events bool) *ccid.Link {
	return &ccid.Link{
		Transport: d.transport, Descriptor: descriptor, Model: readers.ACR1281S,
		Events: events, Heartbeat: heartbeat,
		Maker: readers.ACR1281S.Vendor, Identity: identity, ChannelID: 0x0001 << 16,
	}
}

// ask returns the data of the reply, or ErrTimeout.
func (d *dialer) ask(kind ccidmsg.Type, data []byte, wait time.Duration) ([]byte, error) {
	const glance = 200 * time.Millisecond // between looks at ctx
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	defer d.finish()
	d.seq++
	began := time.Now()
	if err := d.Send(ccidmsg.Append(nil, kind, 0, d.seq, [3]byte{}, data)); err != nil {
		return nil, err
	}
	deadline := began.Add(wireTime(d.line, len(d.frame)+64) + wait)
	for time.Now().Before(deadline) && d.ctx.Err() == nil {
		message, err := d.Receive(time.Now().Add(min(glance, time.Until(deadline))))
		switch {
		case errors.Is(err, ccid.ErrTimeout):
		case errors.Is(err, ccid.ErrReplyLost):
			return nil, ccid.ErrTimeout
		case err != nil:
			return nil, err
		case !d.pending.active:
			d.lag = time.Since(began)
			answer, _ := ccidmsg.Message(message).Data() // a frame is as long as it says
			return answer, nil
		}
	}
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	return nil, ccid.ErrTimeout
}

// answers reports whether a reader answers a status query.
func (d *dialer) answers(wait time.Duration) (bool, error) {
	_, err := d.ask(ccidmsg.GetSlotStatus, nil, wait)
	if errors.Is(err, ccid.ErrTimeout) {
		return false, nil
	}
	return err == nil, err
}

func (d *dialer) version() (string, error) {
	const headLength = 5
	answer, err := d.ask(ccidmsg.Escape, []byte{0xE0, 0, 0, 0x18, 0}, 2*time.Second+d.lag)
	if err != nil || len(answer) <= headLength {
		return "", errors.Join(fmt.Errorf("the device on %s gives no firmware version", d.place), err)
	}
	return string(bytes.TrimRight(answer[headLength:], "\x00 ")), nil
}
