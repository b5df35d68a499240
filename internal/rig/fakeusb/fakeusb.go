// Package fakeusb puts simulated USB devices behind the usbfs seam, for tests that need no kernel.
package fakeusb

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
	"goifd/internal/rig/usbdev"
)

// Bus is a usbfs.Bus. The zero value is empty.
type Bus struct {
	mu    sync.Mutex
	ports []*Port
}

// Port holds one device.
type Port struct {
	*usbdev.Device
	bus  *Bus
	info usbfs.Device
	// Guarded by bus.mu.
	gone, forbidden bool
	handles         int
	drivers         map[int]string
	evicted         map[int]string
}

// Plug attaches a device whose CCID interfaces follow so many others.
func (b *Bus) Plug(d *usbdev.Device, others int) *Port {
	b.mu.Lock()
	defer b.mu.Unlock()
	profile := d.Faults(0).Firmware().Profile()
	p := &Port{Device: d, bus: b, drivers: map[int]string{}, evicted: map[int]string{}, info: usbfs.Device{
		Bus: 1, Address: 8 + len(b.ports), Port: fmt.Sprint("1-", 1+len(b.ports)),
		Descriptors: d.Descriptors(), Active: 1,
		Maker: profile.Maker, Product: profile.Product, Serial: profile.Serial,
		Interfaces: map[int]usbfs.Interface{},
	}}
	for n, in := range profile.Interfaces {
		p.info.Interfaces[others+n] = usbfs.Interface{Name: in.Name}
	}
	b.ports = append(b.ports, p)
	return p
}

// Name returns pcscd's device string for an interface.
func (p *Port) Name(number int) string {
	id := p.Faults(0).Firmware().Profile().ID
	return fmt.Sprintf("usb:%04x/%04x:libudev:%d:%s", id.Vendor, id.Product, number, p.info.Node())
}

func (p *Port) locked(f func()) {
	p.bus.mu.Lock()
	defer p.bus.mu.Unlock()
	f()
}

// Unplug takes the device away for good.
func (p *Port) Unplug() {
	p.locked(func() { p.gone = true })
	p.Device.Unplug()
}

// Forbid denies access to the device's node.
func (p *Port) Forbid() { p.locked(func() { p.forbidden = true }) }

// Bind gives an interface to a kernel driver.
func (p *Port) Bind(number int, driver string) { p.locked(func() { p.drivers[number] = driver }) }

// Driver returns who holds an interface.
func (p *Port) Driver(number int) (driver string) {
	p.locked(func() { driver = p.drivers[number] })
	return driver
}

// Handles returns how many handles are open.
func (p *Port) Handles() (n int) {
	p.locked(func() { n = p.handles })
	return n
}

// Devices implements usbfs.Bus.
func (b *Bus) Devices() ([]usbfs.Device, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var devices []usbfs.Device
	for _, p := range b.ports {
		if p.gone {
			continue
		}
		d := p.info
		d.Interfaces = map[int]usbfs.Interface{}
		for n, in := range p.info.Interfaces {
			d.Interfaces[n] = usbfs.Interface{Name: in.Name, Driver: p.drivers[n]}
		}
		devices = append(devices, d)
	}
	return devices, nil
}

// At implements usbfs.Bus.
func (b *Bus) At(bus, address int) ([]usbfs.Device, error) {
	devices, err := b.Devices()
	return slices.DeleteFunc(devices, func(d usbfs.Device) bool { return d.Bus != bus || d.Address != address }), err
}

// Open implements usbfs.Bus.
func (b *Bus) Open(d usbfs.Device) (usbfs.Handle, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.ports[d.Address-8]
	if p.gone {
		return nil, unix.ENOENT
	} else if p.forbidden {
		return nil, unix.EACCES
	}
	p.handles++
	return &handle{
		port: p, pending: map[*usbfs.Transfer]*usbdev.Transfer{},
		done: make(chan *usbfs.Transfer, 256), wake: make(chan struct{}, 1),
	}, nil
}

type handle struct {
	port *Port
	done chan *usbfs.Transfer
	wake chan struct{}

	mu      sync.Mutex
	pending map[*usbfs.Transfer]*usbdev.Transfer
}

func (h *handle) Claim(number int, evict string) (err error) {
	p := h.port
	p.locked(func() {
		if holder := p.drivers[number]; holder != "" && holder != evict {
			err = unix.EBUSY
		} else if p.drivers[number] = "usbfs"; holder != "" {
			p.evicted[number] = holder
		}
	})
	return err
}

func (h *handle) Release(number int, rebind bool) error {
	p := h.port
	p.locked(func() {
		if p.drivers[number] = ""; rebind {
			p.drivers[number] = p.evicted[number]
		}
	})
	return nil
}

func (h *handle) Control(s usbfs.Setup, data []byte, _ time.Duration) (int, error) {
	setup := usbdev.Setup{RequestType: s.RequestType, Request: s.Request, Value: s.Value, Index: s.Index, Length: uint16(len(data))}
	if s.RequestType&0x80 == 0 {
		_, err := h.port.Control(setup, data)
		return len(data), err
	}
	answer, err := h.port.Control(setup, nil)
	return copy(data, answer), err
}

func (h *handle) Submit(t *usbfs.Transfer) error {
	if !h.Connected() {
		return unix.ENODEV
	}
	wire := &usbdev.Transfer{Endpoint: t.Endpoint, Length: len(t.Buffer)}
	in := t.Endpoint&0x80 != 0
	if !in {
		wire.Data = append([]byte(nil), t.Buffer...)
	}
	wire.Done = func(data []byte, err error) {
		if t.Done, t.Err = len(data), err; in {
			copy(t.Buffer, data)
		}
		if errors.Is(err, unix.ECONNRESET) {
			t.Err = unix.ENOENT
		}
		h.done <- t
	}
	h.mu.Lock()
	_, busy := h.pending[t]
	h.pending[t] = wire
	h.mu.Unlock()
	if busy {
		panic("a transfer was submitted again before it was reaped")
	}
	h.port.Submit(wire)
	return nil
}

func (h *handle) Discard(t *usbfs.Transfer) {
	h.mu.Lock()
	wire := h.pending[t]
	h.mu.Unlock()
	if wire != nil {
		h.port.Cancel(wire)
	}
}

func (h *handle) Reap(deadline time.Time) (*usbfs.Transfer, error) {
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	if len(h.done) == 0 && !h.Connected() {
		return nil, unix.ENODEV
	}
	select {
	case t := <-h.done:
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.pending, t)
		return t, nil
	case <-h.wake:
		return nil, ccid.ErrWoken
	case <-timer.C:
		return nil, ccid.ErrTimeout
	}
}

func (h *handle) Wake() {
	select {
	case h.wake <- struct{}{}:
	default:
	}
}

func (h *handle) ClearHalt(endpoint byte) error { return h.port.ClearHalt(endpoint) }

func (h *handle) Reset() error {
	h.port.Reset()
	return nil
}

func (h *handle) Connected() (connected bool) {
	h.port.locked(func() { connected = !h.port.gone })
	return connected
}

func (h *handle) Close() error {
	for _, wire := range h.pending {
		h.port.Cancel(wire)
	}
	h.port.locked(func() { h.port.handles-- })
	return nil
}
