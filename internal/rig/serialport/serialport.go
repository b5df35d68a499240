// Package serialport puts an ACR1281S-C1 firmware behind a pseudo-terminal, a UART or a TCP port.
package serialport

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/lifelike"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// speeds is indexed by the speed code of command 44h.
var speeds = []int{9600, 19200, 38400, 57600, 115200, 128000, 230400}

const (
	eventsOn    = 0x80 // in the mode byte
	maxRecorded = 4096
)

// Options are the unit's and the line's departures from the ideal. Speeds are in bit/s.
type Options struct {
	Speed       int  // where an earlier host left the reader; 0 is 9600
	AcceptsUpTo int  // the reader refuses to go faster
	WorksUpTo   int  // above it the reader still hears the host, but what it sends arrives garbled
	Paced       bool // bytes take the time that they take on a wire

	Timing *lifelike.Timing // nil is its default
	Flaws  Flaws
}

// Port is a reader on a serial port.
type Port struct {
	path    string
	options Options
	faults  *fault.Injector
	core    *core
	open    func() (medium, error)
	server  *server // or nil

	plugging sync.Mutex // held through Unplug and Replug
	running  sync.WaitGroup

	mu     sync.Mutex // never held during a call to the device
	line   *line      // nil while unplugged
	dead   bool       // the reader has no power
	mode   byte
	slots  byte        // the presence bits of the last event
	last   []byte      // the frame that a NAK repeats
	fault  fault.Fault // of the last command
	spoil  int         // how many more times its reply is lost or corrupt
	record []Chunk

	nextMode byte // mode, once the reply that is due has gone
	replyDue bool

	flaws  Flaws
	random *rand.Rand
}

// Chunk is bytes that crossed the wire: a frame, where they form one.
type Chunk struct {
	FromHost bool
	Bytes    []byte
}

// New serves a device on a pseudo-terminal, at a new symbolic link. Unless the device is an Injector,
// it gets one, and the timing of the options.
func New(path string, d virtual.Device, options Options) (*Port, error) {
	return serve(&Port{path: path, open: func() (medium, error) { return openPTY(path) }}, d, options)
}

// OnUART is New for two serial ports that an emulated cable joins.
func OnUART(host, reader string, d virtual.Device, options Options) (*Port, error) {
	return serve(&Port{path: host, open: func() (medium, error) { return openUARTs(host, reader) }}, d, options)
}

// Listen is New for a device server on the loopback address. Its line stays at options.Speed.
func Listen(d virtual.Device, options Options) (*Port, error) {
	s, err := newServer(cmp.Or(options.Speed, speeds[0]))
	if err != nil {
		return nil, err
	}
	p, err := serve(&Port{path: s.listener.Addr().String(), open: s.open, server: s}, d, options)
	if err != nil {
		s.shutDown()
	}
	return p, err
}

func serve(p *Port, d virtual.Device, options Options) (*Port, error) {
	p.options, p.core = options, &core{}
	p.SetFlaws(options.Flaws)
	faults, wrapped := d.(*fault.Injector)
	if wrapped {
		d = faults.Device
	}
	if options.Speed != 0 {
		code := slices.Index(speeds, options.Speed)
		if code < 0 {
			return nil, fmt.Errorf("the reader has no speed of %d bit/s", options.Speed)
		}
		if !wrapped {
			d.Connect(func([]byte) {})
		}
		d.Command(wire.Append(nil, wire.Escape, 0, 0, [3]byte{}, []byte{0x44, byte(code)}))
	}
	if !wrapped {
		p.core.Device = lifelike.Wrap(d, options.Timing)
		faults = fault.New(p.core)
	}
	p.faults = faults
	for slot := range 2 {
		if d.Firmware().Card(slot) != nil {
			p.slots |= 1 << (2 * slot)
		}
	}
	p.adoptMode()
	if err := p.Replug(); err != nil {
		return nil, err
	}
	faults.Connect(p.fromDevice)
	return p, nil
}

// Path returns the name that a host opens, or HOST:PORT. It stays the same across replugs.
func (p *Port) Path() string { return p.path }

// Faults returns the reader's fault injector.
func (p *Port) Faults() *fault.Injector { return p.faults }

// Mode returns the reader's speed and whether it sends events.
func (p *Port) Mode() (speed int, events bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.speed(), p.mode&eventsOn != 0
}

func (p *Port) speed() int { return speeds[p.mode&^eventsOn] }

func (p *Port) adoptMode() {
	mode := p.faults.Firmware().State().LineMode
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.nextMode = mode; !p.replyDue {
		p.mode = mode
	}
}

// Unplug takes the port away, as pulling a USB adapter does. The reader keeps its power.
func (p *Port) Unplug() {
	p.plugging.Lock()
	defer p.plugging.Unlock()
	p.mu.Lock()
	l := p.line
	p.line = nil
	p.mu.Unlock()
	if l == nil {
		return
	}
	close(l.stopped)
	l.interrupt()
	p.running.Wait()
	l.close()
}

// Replug brings the port back, unless it is there.
func (p *Port) Replug() error {
	p.plugging.Lock()
	defer p.plugging.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.line != nil {
		return nil
	}
	m, err := p.open()
	if err != nil {
		return err
	}
	l := &line{medium: m, out: make(chan burst, 1024), stopped: make(chan struct{})}
	p.line = l
	p.running.Go(func() { p.listen(l) })
	p.running.Go(func() { p.speak(l) })
	return nil
}

// PowerOff makes the reader dead while the port stays.
func (p *Port) PowerOff() {
	p.mu.Lock()
	p.dead, p.last = true, nil
	p.mu.Unlock()
	p.faults.Reset()
}

// PowerOn starts the reader afresh, with no sign to the host: 9600 bit/s, no events, no card
// powered. On a live reader it is a brief loss of power.
func (p *Port) PowerOn() {
	p.PowerOff()
	p.faults.Firmware().Restart()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dead, p.mode, p.nextMode = false, 0, 0
}

// Send puts raw bytes on the wire to the host.
func (p *Port) Send(raw []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.send(burst{bytes: bytes.Clone(raw)})
}

// Close removes the port and ends all faults.
func (p *Port) Close() {
	p.Unplug()
	if p.server != nil {
		p.server.shutDown()
	}
	p.faults.Clear()
	p.faults.Connect(nil)
}

// Wire returns the last few thousand chunks that the reader heard or sent, oldest first.
func (p *Port) Wire() []Chunk {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.record)
}

// Transcript returns Wire as lines such as "> 02 65 ..." from the host and "< 02 00 00 03" to it.
func (p *Port) Transcript() string {
	var text strings.Builder
	for _, c := range p.Wire() {
		arrow := '<'
		if c.FromHost {
			arrow = '>'
		}
		fmt.Fprintf(&text, "%c % X\n", arrow, c.Bytes)
	}
	return text.String()
}

func (p *Port) note(fromHost bool, b []byte) {
	if len(p.record) == 2*maxRecorded {
		p.record = slices.Delete(p.record, 0, maxRecorded)
	}
	p.record = append(p.record, Chunk{fromHost, bytes.Clone(b)})
}
