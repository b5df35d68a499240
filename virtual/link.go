package virtual

import (
	"encoding/binary"
	"sync"
	"time"

	"goifd/ccid"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// maxQueued bounds the bytes kept for a host that does not read; later messages are lost.
const maxQueued = 1 << 20

// Open connects to a device in this process. Commands run on the thread that sends them.
// A device serves one link at a time.
func Open(d Device) ccid.Link {
	p := d.Firmware().profile
	in := p.Interfaces[d.Number()]
	t := &transport{device: d, events: in.Events, ready: make(chan struct{}, 1), timer: time.NewTimer(time.Hour)}
	t.timer.Stop()
	d.Connect(t.deliver)
	return ccid.Link{
		Transport: t, Descriptor: in.Descriptor, Model: p.Model,
		Position: readers.Position{Interface: d.Number(), InterfaceName: in.Name, BCDDevice: p.BCDDevice},
		Events:   in.Events, Pipelined: true,
		USB: p.ID, Maker: p.Maker, Serial: p.Serial,
	}
}

type transport struct {
	device  Device
	events  bool
	ready   chan struct{} // holds a token when the fields under mu may have changed
	timer   *time.Timer
	current []byte // what Receive last returned

	mu    sync.Mutex
	queue []byte // messages, each after its length
	woken bool
}

func (t *transport) Send(message []byte) error {
	t.device.Command(message)
	return nil
}

func (t *transport) deliver(message []byte) {
	if wire.IsEvent(message) && !t.events {
		return
	}
	t.mu.Lock()
	if len(t.queue) < maxQueued {
		t.queue = append(binary.LittleEndian.AppendUint32(t.queue, uint32(len(message))), message...)
	}
	t.mu.Unlock()
	t.signal()
}

func (t *transport) Wake() {
	t.mu.Lock()
	t.woken = true
	t.mu.Unlock()
	t.signal()
}

func (t *transport) signal() {
	select {
	case t.ready <- struct{}{}:
	default:
	}
}

func (t *transport) Receive(deadline time.Time) ([]byte, error) {
	for {
		switch got, woken := t.take(); {
		case got:
			return t.current, nil
		case woken:
			return nil, ccid.ErrWoken
		}
		wait := time.Until(deadline)
		if wait <= 0 {
			return nil, ccid.ErrTimeout
		}
		t.timer.Reset(wait)
		select {
		case <-t.ready:
		case <-t.timer.C:
		}
		t.timer.Stop()
	}
}

// take moves the next message to t.current, or else uses up a Wake.
func (t *transport) take() (got, woken bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.queue) == 0 {
		woken, t.woken = t.woken, false
		return false, woken
	}
	end := 4 + int(binary.LittleEndian.Uint32(t.queue))
	t.current = append(t.current[:0], t.queue[4:end]...)
	t.queue = t.queue[:copy(t.queue, t.queue[end:])]
	return true, false
}

func (t *transport) Abandon(slot, seq byte) bool {
	t.device.Abort(slot, seq)
	return true
}

func (t *transport) ClearHalt() error {
	t.device.ClearHalt()
	return nil
}

func (t *transport) Reset() error {
	t.mu.Lock()
	t.queue = t.queue[:0]
	t.mu.Unlock()
	t.device.Reset()
	return nil
}

func (t *transport) Close() error {
	t.device.Connect(nil)
	return nil
}
