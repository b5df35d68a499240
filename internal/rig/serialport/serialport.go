// Package serialport puts an ACR1281S-C1 firmware behind a pseudo-terminal.
package serialport

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"goifd/internal/rig/fault"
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
}

// Port is a reader on a serial port.
type Port struct {
	path    string
	options Options
	faults  *fault.Injector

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
}

// Chunk is bytes that crossed the wire: a frame, where they form one.
type Chunk struct {
	FromHost bool
	Bytes    []byte
}

// New serves a device at a new symbolic link. It wraps the device in an Injector unless it is one.
func New(path string, d virtual.Device, options Options) (*Port, error) {
	faults, ok := d.(*fault.Injector)
	if !ok {
		faults = fault.New(d)
	}
	p := &Port{path: path, options: options, faults: faults}
	if options.Speed != 0 {
		code := slices.Index(speeds, options.Speed)
		if code < 0 {
			return nil, fmt.Errorf("the reader has no speed of %d bit/s", options.Speed)
		}
		faults.Device.Command(wire.Append(nil, wire.Escape, 0, 0, [3]byte{}, []byte{0x44, byte(code)}))
	}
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

// Path returns the name that a host opens. It stays the same across replugs.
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
	p.mode = mode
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
	_ = os.Remove(p.path)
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
	t, err := openPTY()
	if err != nil {
		return err
	}
	if err := os.Symlink(t.name, p.path); err != nil {
		t.close()
		return err
	}
	l := &line{pty: t, out: make(chan burst, 1024), stopped: make(chan struct{})}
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
	p.dead, p.mode = false, 0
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
