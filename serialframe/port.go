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
	"goifd/internal/wire/ccidmsg"
)

// likeliest orders the speeds for a search: a reader's own at power-on, then where an earlier pcscd left it.
var likeliest = []int{9600, 230400, 128000, 115200, 57600, 38400, 19200}

// Port is a serial port with an ACR1281S-C1 on it, now or later.
type Port struct {
	Path string
	// tooFast is the lowest speed that failed. Neither it nor a higher one is set again.
	tooFast int
	// guess indexes likeliest: where the next search waits for a line that delays.
	guess int
}

// Dial opens the port, finds the reader's speed, and raises it. It may be called again once the last
// link is closed.
func (p *Port) Dial(ctx context.Context, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
	l, err := openTTY(p.Path)
	if err != nil {
		return nil, err
	}
	return p.setUp(newDialer(ctx, l, p.Path, log), settings.MaxBaud, settings.Events)
}

func (p *Port) setUp(d *dialer, maxBaud int, events bool) (*ccid.Link, error) {
	err := p.find(d)
	if err == nil {
		err = p.raise(d, maxBaud, events)
	}
	if err != nil {
		_ = d.Close() // the first error is the cause
		return nil, err
	}
	d.log.Infof("the line runs at %d baud", d.line.speed())
	p.guess = slices.Index(likeliest, d.line.speed())
	d.stepDown = p.stepDown
	return d.link("serial:"+p.Path, events), nil
}

// Probe returns the firmware version of the reader on a port, and changes nothing in it.
func Probe(path string) (version string, err error) {
	l, err := openTTY(path)
	if err != nil {
		return "", err
	}
	d := newDialer(context.Background(), l, path, logging.Logger{})
	defer d.Close()
	if err := new(Port).find(d); err != nil {
		return "", err
	}
	return d.version()
}

// stepDown bars a speed that damages frames, and words the error that has the link set up anew.
func (p *Port) stepDown(baud int) error {
	// Each step costs a command, and 128000 is too close to 115200 to be worth one.
	p.tooFast = min(baud, 128000)
	return fmt.Errorf("the line damages frames at %d baud; going slower (max_baud skips this try)", baud)
}

// hears reports whether the reader answers at a speed.
func (d *dialer) hears(baud int, wait time.Duration) (bool, error) {
	if d.line.setSpeed(baud) != nil {
		return false, nil // the port lacks that speed
	}
	d.from, d.to, d.junk = 0, 0, 0 // bytes of another speed
	return d.answers(wait)
}

// find leaves the line at the reader's speed. The second round is for a reader that the wrong speeds
// left in mid-frame.
func (p *Port) find(d *dialer) error {
	for _, wait := range []time.Duration{60 * time.Millisecond, 200 * time.Millisecond} {
		for _, baud := range likeliest {
			if found, err := d.hears(baud, wait); found || err != nil {
				return err
			}
		}
	}
	// Something spoke, perhaps too late. Waiting that long at every speed would hold pcscd up.
	if d.spoke {
		if found, err := d.hears(likeliest[p.guess], patience); found || err != nil {
			return err
		}
		p.guess = (p.guess + 1) % len(likeliest)
	}
	return fmt.Errorf("no reader answers on %s at any speed; check its power and cable", d.place)
}

// raise moves the reader to the fastest speed that works, and turns events on or off.
func (p *Port) raise(d *dialer, maxBaud int, events bool) error {
	for code, baud := range slices.Backward(speeds) {
		if code > 0 && (baud > maxBaud || p.tooFast > 0 && baud >= p.tooFast) {
			continue
		}
		if can, err := canRunAt(d.line, baud); err != nil {
			return err
		} else if !can {
			d.log.Debugf("the port lacks %d baud", baud)
			continue
		}
		mode := byte(code)
		if events {
			mode |= eventsOn
		}
		if done, err := p.try(d, mode); done || err != nil {
			return err
		}
	}
	return fmt.Errorf("the reader on %s takes no Set Serial Communication Mode; is it an ACR1281S?", d.place)
}

// try asks for a mode. If that fails, it leaves the line at a speed that the reader answers at.
func (p *Port) try(d *dialer, mode byte) (bool, error) {
	baud := speeds[mode&speedMask]
	for range 2 { // a lost frame is no reason to settle for less
		answer, err := d.ask(ccidmsg.Escape, []byte{setMode, mode}, 2*time.Second+d.lag)
		if err == nil && !bytes.Equal(answer, []byte{modeSet, mode}) {
			return false, nil
		} else if err == nil {
			return p.verify(d, baud)
		} else if !errors.Is(err, ccid.ErrTimeout) {
			return false, err
		}
		if err := p.find(d); err != nil {
			return false, err
		}
	}
	return false, nil
}

func (p *Port) verify(d *dialer, baud int) (bool, error) {
	if works, err := d.hears(baud, 900*time.Millisecond+d.lag); works || err != nil {
		return works, err
	}
	d.log.Errorf("the line does not work at %d baud; going slower (max_baud skips this try)", baud)
	// The reader may hear us although we cannot hear it.
	if _, err := d.ask(ccidmsg.Escape, []byte{setMode, 0}, frameGap); err != nil && !errors.Is(err, ccid.ErrTimeout) {
		return false, err
	}
	p.tooFast, p.guess = baud, 0
	return false, p.find(d)
}
