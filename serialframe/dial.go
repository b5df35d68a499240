package serialframe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/settings/config"
	"goifd/readers"
)

// speeds is indexed by the speed code of Set Serial Communication Mode.
var speeds = []int{9600, 19200, 38400, 57600, 115200, 128000, 230400}

const (
	bootSpeed = 9600
	setMode   = 0x44
	modeSet   = 0x90
	eventsOn  = 0x80
	speedMask = 0x0F

	heartbeat = 2200 * time.Millisecond
)

// descriptor stands in for the one that a serial reader does not send. The manual has no
// SetParameters, so the reader negotiates; the APDU level and chaining are the USB twin's.
var descriptor = ccid.Descriptor{
	MaxSlotIndex: 2, VoltageSupport: 7, Protocols: 3, DefaultClock: 4800, MaximumClock: 4800,
	DataRate: 12903, MaxDataRate: 412903, MaxIFSD: 254, Features: 0x0004047A,
	MaxCCIDMessageLength: ccid.HeaderLength + maxData, MaxCCIDBusySlots: 1,
}

// Port is a serial port with an ACR1281S-C1 on it, now or later.
type Port struct {
	Path string
	// tooFast is the lowest speed that failed. The reader cannot be reached there, so it is not tried again.
	tooFast int
}

// Dial opens the port, finds the reader's speed, and raises it. It may be called again once the last
// link is closed.
func (p *Port) Dial(ctx context.Context, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
	d, err := connect(ctx, p.Path, log)
	if err != nil {
		return nil, err
	}
	if err := p.raise(d, settings); err != nil {
		_ = d.Close() // the first error is the cause
		return nil, err
	}
	log.Infof("the line runs at %d baud", d.line.baud)
	return &ccid.Link{
		Transport: d.transport, Descriptor: descriptor, Model: readers.ACR1281S,
		Events: settings.Events, Heartbeat: heartbeat,
		Maker: readers.ACR1281S.Vendor, Identity: "serial:" + p.Path, ChannelID: 0x0001 << 16,
	}, nil
}

// Probe returns the firmware version of the reader on a port, and changes nothing in it.
func Probe(path string) (version string, err error) {
	d, err := connect(context.Background(), path, logging.Logger{})
	if err != nil {
		return "", err
	}
	defer d.Close()
	const headLength = 5
	answer, err := d.ask(0x6B, []byte{0xE0, 0, 0, 0x18, 0}, 2*time.Second)
	if err != nil || len(answer) <= headLength {
		return "", errors.Join(fmt.Errorf("the device on %s gives no firmware version", path), err)
	}
	return string(bytes.TrimRight(answer[headLength:], "\x00 ")), nil
}

// dialer makes the few exchanges that come before a ccid.Reader takes over.
type dialer struct {
	*transport
	ctx  context.Context
	path string
	seq  byte
}

func connect(ctx context.Context, path string, log logging.Logger) (*dialer, error) {
	l, err := openLine(path)
	if err != nil {
		return nil, err
	}
	d := &dialer{transport: &transport{line: l, log: log, lastEvent: -1}, ctx: ctx, path: path}
	if err := d.find(); err != nil {
		_ = d.Close() // the first error is the cause
		return nil, err
	}
	return d, nil
}

// ask returns the data of the reply, or ErrTimeout.
func (d *dialer) ask(kind byte, data []byte, wait time.Duration) ([]byte, error) {
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	defer d.settle()
	d.seq++
	if err := d.Send(append([]byte{kind, byte(len(data)), 0, 0, 0, 0, d.seq, 0, 0, 0}, data...)); err != nil {
		return nil, err
	}
	deadline := time.Now().Add(d.line.wireTime(len(d.frame)+64) + wait)
	for time.Now().Before(deadline) {
		message, err := d.Receive(deadline)
		if errors.Is(err, ccid.ErrReplyLost) {
			break
		} else if err != nil {
			return nil, err
		}
		if !d.pending.active {
			return message[ccid.HeaderLength:], nil
		}
	}
	return nil, ccid.ErrTimeout
}

// hears reports whether the reader answers at a speed.
func (d *dialer) hears(baud int, wait time.Duration) (bool, error) {
	if d.line.setSpeed(baud) != nil {
		return false, nil // the port lacks that speed
	}
	_ = d.line.port.ResetInputBuffer() // bytes of another speed; any that stay are only noise
	d.from, d.to, d.dirty = 0, 0, false
	_, err := d.ask(0x65, nil, wait)
	if errors.Is(err, ccid.ErrTimeout) {
		return false, nil
	}
	return err == nil, err
}

// find tries the likeliest speeds first: a reader's own at power-on, then where an earlier pcscd left
// it. The second round is for a reader that the wrong speeds left in mid-frame.
func (d *dialer) find() error {
	order := slices.Clone(speeds)
	slices.Reverse(order[1:])
	for _, wait := range []time.Duration{60 * time.Millisecond, 200 * time.Millisecond} {
		for _, baud := range order {
			if found, err := d.hears(baud, wait); found || err != nil {
				return err
			}
		}
	}
	return fmt.Errorf("no reader answers on %s at any speed; check its power and cable", d.path)
}

// raise moves the reader to the fastest speed that works, and turns events on or off.
func (p *Port) raise(d *dialer, settings config.Settings) error {
	for code, baud := range slices.Backward(speeds) {
		current := d.line.baud
		if code > 0 && (baud > settings.MaxBaud || p.tooFast > 0 && baud >= p.tooFast) {
			continue
		}
		if d.line.setSpeed(baud) != nil { // never send the reader where the port cannot follow
			continue
		}
		if err := d.line.setSpeed(current); err != nil {
			return err
		}
		mode := byte(code)
		if settings.Events {
			mode |= eventsOn
		}
		if done, err := p.try(d, mode); done || err != nil {
			return err
		}
	}
	return fmt.Errorf("the reader on %s takes no Set Serial Communication Mode; is it an ACR1281S?", d.path)
}

// try asks for a mode. If that fails, it leaves the line at a speed that the reader answers at.
func (p *Port) try(d *dialer, mode byte) (bool, error) {
	baud := speeds[mode&speedMask]
	for range 2 { // a lost frame is no reason to settle for less
		answer, err := d.ask(0x6B, []byte{setMode, mode}, time.Second)
		if err == nil && !bytes.Equal(answer, []byte{modeSet, mode}) {
			return false, nil
		} else if err == nil {
			return p.verify(d, baud)
		} else if !errors.Is(err, ccid.ErrTimeout) {
			return false, err
		}
		if err := d.find(); err != nil {
			return false, err
		}
	}
	return false, nil
}

func (p *Port) verify(d *dialer, baud int) (bool, error) {
	if works, err := d.hears(baud, 900*time.Millisecond); works || err != nil {
		return works, err
	}
	d.log.Errorf("the line does not work at %d baud; going slower (max_baud skips this try)", baud)
	p.tooFast = baud
	// The reader may hear us although we cannot hear it.
	if _, err := d.ask(0x6B, []byte{setMode, 0}, frameGap); err != nil && !errors.Is(err, ccid.ErrTimeout) {
		return false, err
	}
	return false, d.find()
}

// followSpeed switches the line once the reader has confirmed a new speed, whoever asked for it.
func (t *transport) followSpeed(reply []byte) error {
	asked, got := t.frame[1+ccid.HeaderLength:len(t.frame)-2], reply[ccid.HeaderLength:]
	if t.frame[1] != 0x6B || len(asked) != 2 || asked[0] != setMode || !bytes.Equal(got, []byte{modeSet, asked[1]}) {
		return nil
	}
	if code := int(asked[1] & speedMask); code < len(speeds) {
		return t.line.setSpeed(speeds[code])
	}
	return nil
}
