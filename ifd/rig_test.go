package ifd

import (
	"bytes"
	"context"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fakeusb"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/settings/config"
	"goifd/virtual"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var hex = testutil.Hex

type transport string

const (
	inProcess transport = "in-process"
	overUSB   transport = "usb"
	overLine  transport = "serial"
)

// rig is a Handler and a simulated reader. Change its fields between newRig and open.
type rig struct {
	*testing.T
	*Handler
	transport transport
	firmware  *virtual.Firmware
	faults    *fault.Injector
	logged    testutil.Log
	settings  config.Settings
	name      string
	usb       *fakeusb.Port
	line      *serialport.Port

	contact, contactless, sam Lun
	card                      *isocard.Card // in the contact slot, after start
	threads                   map[Lun]*eventThread
}

// on runs a test on each transport. All but the serial line run on a fake clock, where the default
// timeouts cost nothing and durations are exact.
func on(t *testing.T, test func(*rig), transports ...transport) {
	t.Helper()
	t.Parallel()
	if len(transports) == 0 {
		transports = []transport{inProcess, overUSB, overLine}
	}
	for _, tr := range transports {
		t.Run(string(tr), func(t *testing.T) {
			profile := virtual.ACR1281U("532.02")
			if tr == overLine {
				profile = virtual.ACR1281S()
			}
			profile.SharedMode = true
			run(t, tr, profile, usbdev.Options{}, test)
		})
	}
}

func run(t *testing.T, tr transport, profile virtual.Profile, options usbdev.Options, test func(*rig)) {
	t.Helper()
	if tr == overLine {
		test(newRig(t, tr, profile, options))
		return
	}
	synctest.Test(t, func(t *testing.T) { test(newRig(t, tr, profile, options)) })
}

func newRig(t *testing.T, tr transport, profile virtual.Profile, options usbdev.Options) *rig {
	r := &rig{
		T: t, transport: tr, firmware: virtual.New(profile), settings: config.Default(),
		contact: 0, contactless: 1, sam: 2, threads: map[Lun]*eventThread{},
	}
	r.Handler = New(r.logged.Logger())
	r.startup.firstShare = time.Minute // Open waits for the reader, however busy the machine
	r.loadSettings = func([]string) (config.Settings, error) { return r.settings, nil }
	switch tr {
	case inProcess:
		r.attach(r.firmware.Interface(0))
	case overUSB:
		bus := &fakeusb.Bus{}
		r.usb = bus.Plug(usbdev.Of(r.firmware, options), options.HIDInterfaces)
		r.faults, r.name = r.usb.Faults(0), r.usb.Name(options.HIDInterfaces)
		r.resolve = func(name string) (*source, error) { return resolve(name, bus) }
		t.Cleanup(r.usb.Close)
	case overLine:
		var err error
		if r.line, err = serialport.New(filepath.Join(t.TempDir(), "tty"), r.firmware.Interface(0), serialport.Options{}); err != nil {
			t.Fatal(err)
		}
		r.faults, r.name = r.line.Faults(), "serial:"+r.line.Path()
		r.contact, r.contactless = 1, 0
		r.settings.Timeout = 3 * time.Second
		t.Cleanup(r.line.Close)
	}
	t.Cleanup(func() {
		r.closeAll()
		r.faults.Clear()
		if t.Failed() {
			lines := r.logged.Lines(logging.Debug)
			t.Log("\n" + strings.Join(lines[max(len(lines)-20, 0):], "\n"))
		}
		if panics := r.logged.Lines(logging.Critical); len(panics) > 0 {
			t.Error(panics)
		}
	})
	return r
}

// attach makes a device the in-process reader.
func (r *rig) attach(device virtual.Device) {
	r.faults, r.name = fault.New(device), "test"
	r.resolve = func(string) (*source, error) { return direct(r.faults), nil }
}

func direct(device virtual.Device) *source {
	return &source{
		model: device.Firmware().Profile().Model, identity: "test", hotplugged: true, maxBackoff: time.Second,
		dial: func(context.Context, config.Settings, logging.Logger) (*ccid.Link, error) {
			link := virtual.Open(device)
			return &link, nil
		},
	}
}

func (r *rig) must(err error) {
	r.Helper()
	testutil.Must(r, err)
}

// open opens every slot, as pcscd does.
func (r *rig) open() {
	r.Helper()
	r.must(r.Open(0, r.name))
	for lun := range Lun(r.attribute(0, uint32(tagSlotsNumber))[0]) {
		if lun > 0 {
			r.must(r.Open(lun, r.name))
		}
	}
}

func (r *rig) closeAll() {
	for _, thread := range r.threads {
		thread.stop()
	}
	for lun := range Lun(maxSlots) {
		_ = r.Close(lun) // most are not open
		_ = r.Close(lun << 16)
	}
}

// start opens the reader with a card in the contact slot, and powers the card on.
func (r *rig) start() {
	r.Helper()
	r.card = r.insert(r.contact)
	r.open()
	r.connect(r.contact)
}

func (r *rig) insert(lun Lun) *isocard.Card {
	r.Helper()
	card := isocard.New(nil)
	if lun == r.contactless {
		card = isocard.NewContactless(hex("A2 9F 47 15"))
	}
	r.must(r.firmware.Insert(lun.slot(), card))
	return card
}

func (r *rig) present(lun Lun) bool {
	r.Helper()
	present, err := r.Present(lun)
	r.must(err)
	return present
}

func (r *rig) connect(lun Lun) {
	r.Helper()
	testutil.Eventually(r, "the card shows", func() bool { return r.present(lun) })
	_, err := r.PowerUp(lun, make([]byte, 33))
	r.must(err)
	r.must(r.SetProtocol(lun, ccid.T1))
}

func (r *rig) send(lun Lun, command []byte) ([]byte, error) {
	response := make([]byte, ccid.MaxAPDU)
	n, err := r.Transmit(lun, ccid.T1, command, response)
	return response[:n], err
}

func (r *rig) expect(lun Lun, command, want []byte) {
	r.Helper()
	if got, err := r.send(lun, command); err != nil || !bytes.Equal(got, want) {
		r.Fatalf("%.20X gave %.40X (%d bytes), %v; want %.40X", command, got, len(got), err, want)
	}
}

// works checks that a command gets its own reply.
func (r *rig) works(lun Lun) {
	r.Helper()
	r.expect(lun, hex("80 D2 00 00 03 4F 4B 21 00"), hex("4F 4B 21 90 00"))
}

func (r *rig) control(lun Lun, code uint32, in []byte) ([]byte, error) {
	out := make([]byte, 512)
	n, err := r.Control(lun, code, in, out)
	return out[:n], err
}

func (r *rig) attribute(lun Lun, tag uint32) []byte {
	r.Helper()
	out := make([]byte, 264)
	n, err := r.Attribute(lun, tag, out)
	r.must(err)
	return out[:n]
}

// errorsLogged checks that the lines that pcscd shows by default are exactly one with each of the parts.
func (r *rig) errorsLogged(parts ...string) {
	r.Helper()
	lines := r.logged.Lines(logging.Error)
	ok := len(lines) == len(parts)
	for i := 0; ok && i < len(parts); i++ {
		ok = strings.Contains(lines[i], parts[i])
	}
	if !ok {
		r.Errorf("logged %q, want %q", lines, parts)
	}
}

// within checks a duration on the fake clock. On the real one, it would only measure the machine.
func (r *rig) within(low, high time.Duration, f func()) {
	r.Helper()
	began := time.Now()
	f()
	if took := time.Since(began); r.transport != overLine && (took < low || took > high) {
		r.Errorf("took %v, want %v to %v", took, low, high)
	}
}

// eventThread does what pcscd's does, and records the changes that it sees.
type eventThread struct {
	rig  *rig
	lun  Lun
	done chan struct{}

	mu   sync.Mutex
	seen string // + for each insertion, - for each removal, ! for each error
	quit bool
}

func (r *rig) watch(lun Lun) *eventThread {
	e := &eventThread{rig: r, lun: lun, done: make(chan struct{})}
	r.threads[lun] = e
	was := r.present(lun)
	r.must(r.Poll(lun, 0)) // so that the driver knows of the thread before the test goes on
	go func() {
		defer close(e.done)
		for {
			is, err := r.Present(lun)
			e.mu.Lock()
			if err != nil {
				e.seen += "!"
			} else if is != was {
				was, e.seen = is, e.seen+map[bool]string{true: "+", false: "-"}[is]
			}
			quit := e.quit
			e.mu.Unlock()
			if quit || err != nil || r.Poll(lun, 10*time.Minute) != nil {
				return
			}
		}
	}()
	return e
}

func (e *eventThread) stop() {
	e.mu.Lock()
	e.quit = true
	e.mu.Unlock()
	_ = e.rig.StopPoll(e.lun) // the slot may be closed
	<-e.done
}

func (e *eventThread) saw() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.seen
}

func (e *eventThread) await(changes string) {
	e.rig.Helper()
	testutil.Eventually(e.rig, "the event thread has seen "+changes, func() bool { return len(e.saw()) >= len(changes) })
	if got := e.saw(); got != changes {
		e.rig.Fatalf("the event thread saw %q, want %q", got, changes)
	}
}
