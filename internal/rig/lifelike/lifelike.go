// Package lifelike gives a firmware model the delays of a real reader, on any transport.
package lifelike

import (
	"bytes"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// Timing is how long a reader takes. The zero value is instant.
type Timing struct {
	PowerOn       time.Duration // at least
	PowerOnSpread time.Duration // so much more at most, drawn anew each time
	APDU          time.Duration // for each XfrBlock
	Reply         time.Duration // for any other command
	Interval      time.Duration // a notice waits for the next multiple of it
}

// Real returns a reader's usual pace, with a card that is quick enough for tests of many APDUs.
func Real() *Timing {
	const ms = time.Millisecond
	return &Timing{PowerOn: 60 * ms, PowerOnSpread: 40 * ms, APDU: 2 * ms, Reply: ms, Interval: 16 * ms}
}

// Instant returns the timing of a reader that replies before its command returns.
func Instant() *Timing { return &Timing{} }

// OrDefault returns t. For nil it returns Real in a test binary that runs pcscd, and else Instant.
func (t *Timing) OrDefault() Timing {
	if t != nil {
		return *t
	}
	if os.Getenv("GOIFD_RIG_ROOT") != "" { // pcscd.Isolated, whose package would bring cgo into every unit test
		return *Real()
	}
	return *Instant()
}

// UntilNotice returns how long a notice that is ready now has to wait.
func (t Timing) UntilNotice() time.Duration {
	if t.Interval == 0 {
		return 0
	}
	return t.Interval - time.Duration(time.Now().UnixNano())%t.Interval
}

// Wrap becomes d's host and returns it with a timing, or with the default for nil. A command still
// runs at once; its reply is what waits. A fault.Injector goes on top.
func Wrap(d virtual.Device, timing *Timing) virtual.Device {
	t := timing.OrDefault()
	if t == (Timing{}) {
		return d
	}
	w := &device{Device: d, timing: t, random: rand.New(rand.NewPCG(uint64(d.Number()), 0))}
	d.Connect(w.fromFirmware)
	return w
}

// Announce has the firmware under d send a notice of the cards that it holds, as a reader does once
// it is configured or resumed (CCID 6.3.1).
func Announce(d virtual.Device) {
	d.Firmware().Interface(d.Number()).(interface{ Announce() }).Announce()
}

type device struct {
	virtual.Device
	timing Timing

	mu               sync.Mutex // never held during a call to the Device
	host             func([]byte)
	random           *rand.Rand
	takes            [256]time.Duration // the last command to each slot
	replies, notices queue
}

// queue holds messages, in order, until they are due.
type queue struct {
	held  []held
	timer *time.Timer
}

type held struct {
	message []byte
	due     time.Time
}

func (d *device) Connect(host func([]byte)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.host = host
}

func (d *device) Command(message []byte) {
	if m := wire.Message(message); len(m) >= wire.HeaderLength {
		d.mu.Lock()
		d.takes[m.Slot()] = d.duration(m.Type())
		d.mu.Unlock()
	}
	d.Device.Command(message)
}

func (d *device) duration(kind byte) time.Duration {
	switch kind {
	case wire.PowerOn:
		return d.timing.PowerOn + time.Duration(d.random.Int64N(int64(d.timing.PowerOnSpread)+1))
	case wire.XfrBlock:
		return d.timing.APDU
	}
	return d.timing.Reply
}

func (d *device) Reset() {
	d.mu.Lock()
	d.replies.held, d.notices.held = nil, nil
	d.mu.Unlock()
	d.Device.Reset()
}

func (d *device) fromFirmware(message []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	q, delay := &d.replies, time.Duration(0)
	if wire.IsEvent(message) {
		q, delay = &d.notices, d.timing.UntilNotice()
	} else if len(message) >= wire.HeaderLength {
		delay = d.takes[wire.Message(message).Slot()]
	}
	q.held = append(q.held, held{bytes.Clone(message), time.Now().Add(delay)})
	d.release(q)
}

// release sends what is due, and comes back for the rest.
func (d *device) release(q *queue) {
	for ; len(q.held) > 0; q.held = q.held[1:] {
		if wait := time.Until(q.held[0].due); wait > 0 {
			if q.timer != nil {
				q.timer.Stop()
			}
			q.timer = time.AfterFunc(wait, func() {
				d.mu.Lock()
				defer d.mu.Unlock()
				d.release(q)
			})
			return
		}
		if d.host != nil {
			d.host(q.held[0].message)
		}
	}
}
