// Package usbdev is a reader's firmware as a full-speed USB device, at the level of transfers.
// Its errors are the unix.Errno values that Linux gives for a URB.
package usbdev

import (
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/lifelike"
	"goifd/virtual"
)

// PacketSize is wMaxPacketSize of the bulk endpoints.
const PacketSize = 64

// ZeroPacket says when a reply is followed by a packet of no bytes.
type ZeroPacket int

// The habits of real readers.
const (
	ZeroPacketWhenDue ZeroPacket = iota // after a whole number of packets
	ZeroPacketNever
	ZeroPacketAlways
)

// Placement says where the class descriptor is.
type Placement int

// The placements.
const (
	BeforeEndpoints Placement = iota
	AfterEndpoints
	Missing
)

// Protocol is bInterfaceProtocol.
type Protocol byte

// The protocols.
const (
	Bulk Protocol = iota
	ICCDA
	ICCDB
)

// Options are what a profile leaves open. Interface.Events decides on the interrupt endpoint, and
// Descriptor.DataRates is the answer to GET_DATA_RATES.
type Options struct {
	ZeroPacket      ZeroPacket
	ClassDescriptor Placement
	Protocol        Protocol
	VendorClass     bool // class FFh
	HIDInterfaces   int  // so many come before the CCID interfaces
	StallAbort      bool // the ABORT request is not supported

	// Timing is lifelike's default if nil. With an Interval, the reader also announces its cards
	// when it is configured and when it is resumed.
	Timing *lifelike.Timing
}

// Endpoints holds the addresses of one CCID interface.
type Endpoints struct{ BulkOut, BulkIn, Interrupt byte }

// Transfer is one bulk or interrupt transfer.
type Transfer struct {
	Endpoint byte
	Data     []byte // to send
	Length   int    // to receive at most

	// Done is called once, with the bytes that crossed, perhaps before Submit returns. It runs under
	// the device's locks, on any thread, and must not call the device or the firmware. The error is
	// EPIPE for a stall, EOVERFLOW, ECONNRESET after Cancel, ESHUTDOWN after Reset or Unplug, ENODEV
	// while unplugged, or what was given to Break.
	Done func(data []byte, err error)

	received []byte
}

// Device is one USB device. Its methods are safe from any thread.
type Device struct {
	options               Options
	timing                lifelike.Timing
	functions             []*function
	device, configuration []byte
	strings               []string

	mu         sync.Mutex // never held during a call to the firmware
	pipes      map[byte]*pipe
	configured byte
	broken     error
}

// New makes a device of all the interfaces of one firmware, in order, and becomes their host.
// It wraps each in the timing and an Injector, unless it is an Injector. The device starts configured.
func New(options Options, interfaces ...virtual.Device) *Device {
	d := &Device{options: options, timing: options.Timing.OrDefault(), pipes: map[byte]*pipe{}, configured: 1}
	replies := d.timing
	replies.Interval = 0 // the interrupt pipe keeps it
	if options.Protocol != Bulk {
		replies = lifelike.Timing{APDU: d.timing.APDU} // other requests hold up their control transfer
	}
	for n := range options.HIDInterfaces {
		d.pipes[hidEndpoint(n)] = &pipe{packetSize: interruptPacket}
	}
	for i, in := range interfaces {
		faults, ok := in.(*fault.Injector)
		if !ok {
			faults = fault.New(lifelike.Wrap(in, &replies))
		}
		d.functions = append(d.functions, d.newFunction(faults, i))
	}
	d.describe()
	for _, f := range d.functions {
		f.Connect(func(message []byte) { d.fromFirmware(f, message) })
	}
	return d
}

// Of makes a device of a whole firmware.
func Of(f *virtual.Firmware, options Options) *Device {
	var interfaces []virtual.Device
	for n := range f.Profile().Interfaces {
		interfaces = append(interfaces, f.Interface(n))
	}
	return New(options, interfaces...)
}

// Faults returns the fault injector of the nth CCID interface.
func (d *Device) Faults(n int) *fault.Injector { return d.functions[n].Injector }

// Endpoints returns the addresses of the nth CCID interface.
func (d *Device) Endpoints(n int) Endpoints { return d.functions[n].endpoints }

// Submit starts a transfer. An OUT transfer runs its command on the calling thread.
func (d *Device) Submit(t *Transfer) {
	d.mu.Lock()
	p := d.pipes[t.Endpoint]
	var commands [][]byte
	resumed := false
	switch {
	case d.broken != nil:
		t.Done(nil, d.broken)
	case p == nil:
		t.Done(nil, unix.ENOENT)
	case p.halted:
		t.Done(nil, unix.EPIPE)
	case p.glitches > 0:
		p.glitches--
		t.Done(nil, p.glitch)
	case t.Endpoint&0x80 != 0:
		t.received = nil
		p.pending = append(p.pending, t)
		resumed = p.resumes()
		p.flow()
	case p.blocked:
		p.pending = append(p.pending, t)
	default:
		commands = p.assemble(t.Data)
		t.Done(t.Data, nil)
	}
	d.mu.Unlock()
	for _, command := range commands {
		p.owner.Command(command)
	}
	if resumed {
		lifelike.Announce(p.notices.from)
	}
}

// Cancel ends a transfer that is still pending, and reports whether it was. Done gets the packets
// that had arrived.
func (d *Device) Cancel(t *Transfer) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := d.pipes[t.Endpoint]
	if p == nil || !slices.Contains(p.pending, t) {
		return false
	}
	p.finish(t, unix.ECONNRESET)
	if p.notices != nil {
		p.notices.left = time.Now()
	}
	return true
}

// Glitch fails an endpoint's next transfers with err, such as EPROTO, a pending one first.
func (d *Device) Glitch(endpoint byte, err error, transfers int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := d.pipes[endpoint]
	for p.glitch, p.glitches = err, transfers; p.glitches > 0 && len(p.pending) > 0; p.glitches-- {
		p.finish(p.pending[0], err)
	}
}

// Pending returns how many transfers wait on an endpoint.
func (d *Device) Pending(endpoint byte) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.pipes[endpoint]; p != nil {
		return len(p.pending)
	}
	return 0
}

// Stall halts an endpoint until the host clears it.
func (d *Device) Stall(endpoint byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.pipes[endpoint]; p != nil {
		p.halted = true
		p.fail(unix.EPIPE)
	}
}

// Block makes an OUT endpoint take nothing until the host clears it or resets the device.
func (d *Device) Block(endpoint byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.pipes[endpoint]; p != nil {
		p.blocked = true
	}
}

// ClearHalt is CLEAR_FEATURE(ENDPOINT_HALT).
func (d *Device) ClearHalt(endpoint byte) error {
	d.mu.Lock()
	p, err := d.pipes[endpoint], d.broken
	if err == nil && p == nil {
		err = unix.EPIPE
	}
	if err == nil {
		p.halted, p.blocked, p.partial = false, false, nil
	}
	d.mu.Unlock()
	if err == nil && p.owner != nil {
		p.owner.ClearHalt()
	}
	return err
}

// Reset is a bus reset, or a resume that amounts to one: pending transfers fail, what was queued is
// lost, and cards lose power.
func (d *Device) Reset() {
	d.mu.Lock()
	d.flush(unix.ESHUTDOWN)
	d.mu.Unlock()
	for _, f := range d.functions {
		f.Reset()
	}
}

func (d *Device) flush(err error) {
	for _, p := range d.pipes {
		p.fail(err)
		p.packets, p.partial, p.halted, p.blocked = nil, nil, false, false
	}
	for _, f := range d.functions {
		f.token = token{}
	}
}

// Break fails every transfer, pending or to come, with err, such as EPROTO. Break(nil) mends it.
func (d *Device) Break(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.broken = err; err != nil {
		d.flush(err)
	}
}

// Unplug takes the device off the bus.
func (d *Device) Unplug() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.broken = unix.ENODEV
	d.flush(unix.ESHUTDOWN)
}

// Replug brings it back, as after a loss of power.
func (d *Device) Replug() {
	d.functions[0].Firmware().Restart()
	d.Break(nil)
	d.Reset()
}

// Close unplugs the device and ends all faults.
func (d *Device) Close() {
	d.Unplug()
	for _, f := range d.functions {
		f.Clear()
		f.Connect(nil)
	}
}
