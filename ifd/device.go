package ifd

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/config"
	"goifd/internal/wire/presence"
	"goifd/serialframe"
)

const (
	// maxSlots is all that pcscd before 2.5 has; a reader that declares more would be dropped whole.
	maxSlots = 16

	firstBackoff = 100 * time.Millisecond
	// stableAfter is how long a link must last to end an outage. One that flaps stays in back-off, unlogged.
	stableAfter = 10 * time.Second
)

var errOffline = errors.New("the reader is not connected")

// device is one reader, connected or not. Its goroutine hears events, and reconnects.
type device struct {
	handler *Handler
	name    string
	source  *source
	log     logging.Logger
	open    int // slots open; guarded by Handler.openMu

	all   [maxSlots]slot
	slots []*slot

	connection atomic.Pointer[connection] // nil while the reader is out of reach
	unplugged  atomic.Bool
	recording  atomic.Pointer[recording] // nil until it is first reached

	first   attempt
	stop    context.CancelFunc
	running sync.WaitGroup

	// Only the connecting goroutine uses these.
	settings config.Settings
	outage   map[string]bool // the errors logged since the link was last stable
}

// connection is a Reader and the settings that it was opened with.
type connection struct {
	*ccid.Reader
	settings config.Settings
}

func (h *Handler) openDevice(name string) (*device, error) {
	src, err := h.resolve(name)
	if err != nil {
		return nil, err
	}
	d := &device{handler: h, name: name, source: src, log: h.log.Named(src.identity), outage: map[string]bool{}}
	if d.settings, err = h.loadSettings(src.names()); err != nil {
		return nil, err
	}
	for i := range d.all {
		d.all[i].init(d, i)
	}
	d.first = attempt{began: time.Now(), reached: make(chan struct{}), done: make(chan struct{})}
	silence := time.Hour // a USB reader's dial bounds itself, and its slots are unknown before
	if !src.hotplugged {
		silence, d.first.until = h.startup.allow(src)
	}
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	listed := make(chan struct{})
	d.running.Go(func() {
		heard := bluez.WhenHeard(ctx, func() { d.first.heard.Store(true) })
		d.first.err = d.guarded(func() error { return d.connect(heard) })
		close(d.first.done)
		<-listed
		if d.first.err != nil && ctx.Err() == nil {
			d.report(d.first.err)
		}
		d.run(ctx)
	})
	d.first.wait(silence)
	err = d.list()
	if close(listed); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

// list gives the device its slots, as far as the first attempt to connect has shown them.
func (d *device) list() error {
	count, ended := len(d.source.model.Roles), d.first.ended()
	if ended && d.first.err != nil {
		if d.source.hotplugged || errors.Is(d.first.err, serialframe.ErrUnusable) {
			d.stop()
			return d.first.err
		}
		d.report(d.first.err)
	} else if closed(d.first.reached) {
		count = min(d.first.slots, maxSlots)
	}
	for i := range count {
		d.slots = append(d.slots, &d.all[i])
	}
	if !ended {
		d.handler.startup.add(d)
	}
	return nil
}

func (d *device) close() {
	d.stop()
	d.running.Wait()
	d.shelveRecorder()
}

func (d *device) connect(ctx context.Context) error {
	link, err := d.source.dial(ctx, d.settings, d.log)
	if err != nil {
		return err
	}
	if !d.first.ended() {
		d.first.slots = int(link.Descriptor.MaxSlotIndex) + 1
		close(d.first.reached)
	}
	options := ccid.Options{Settings: d.settings, Log: d.log, Recorder: d.recorderFor(link)}
	for i := range d.all {
		options.Presence = append(options.Presence, d.all[i].presence)
	}
	reader, err := ccid.Open(ctx, link, options)
	if err != nil {
		return err
	}
	d.unplugged.Store(false)
	d.connection.Store(&connection{reader, d.settings})
	d.noteAll(presence.LinkUp)
	return nil
}

func (d *device) noteAll(e presence.Event) {
	for i := range d.all {
		d.all[i].note(e)
	}
}

// run keeps the reader connected until ctx ends.
func (d *device) run(ctx context.Context) {
	for backoff := time.Duration(0); ; backoff = min(max(2*backoff, firstBackoff), d.source.maxBackoff) {
		if d.connection.Load() != nil {
			began := time.Now()
			err := d.guarded(func() error { return d.watch(ctx) })
			if time.Since(began) > stableAfter {
				clear(d.outage)
				backoff = 0
			}
			d.report(err)
		}
		if ctx.Err() != nil {
			return // rather than dial once more, which the select may choose
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(backoff):
		}
		if err := d.guarded(func() error { return d.reconnect(ctx) }); err != nil && ctx.Err() == nil {
			d.report(err)
		}
	}
}

func (d *device) watch(ctx context.Context) error {
	c := d.connection.Load()
	defer func() {
		d.unplugged.Store(errors.Is(c.Err(), ccid.ErrUnplugged))
		d.connection.Store(nil)
		c.Close()
		d.noteAll(presence.LinkDown)
	}()
	return c.Watch(ctx)
}

func (d *device) reconnect(ctx context.Context) error {
	// A file that is broken now changes nothing: what was in force stays so.
	if settings, err := d.handler.loadSettings(d.source.names()); err == nil {
		d.settings = settings
	} else if !d.outage[err.Error()] {
		d.outage[err.Error()] = true
		d.log.Errorf("%v; keeping the settings in force", err)
	}
	err := d.connect(ctx)
	if err == nil {
		d.log.Infof("the reader is connected")
	} else if errors.Is(err, ccid.ErrUnplugged) {
		d.unplugged.Store(true)
	}
	return err
}

// report logs why the reader is out of reach, once in an outage. Later causes are mostly echoes of
// the first, so only those that need the user are errors too.
func (d *device) report(err error) {
	const maxCauses = 8
	cause := err.Error()
	if errors.Is(err, ccid.ErrClosed) || d.outage[cause] || len(d.outage) >= maxCauses {
		return
	}
	first := len(d.outage) == 0
	d.outage[cause] = true
	switch {
	case routine(err), d.source.hotplugged && errors.Is(err, ccid.ErrUnplugged):
		d.log.Infof("%v", err)
	case first || d.source.background || errors.Is(err, serialframe.ErrUnusable):
		d.log.Errorf("%v; its slots show empty until it is back", err)
	default:
		d.log.Infof("%v", err)
	}
}

// routine reports whether a transport calls an error no fault, such as a reader's falling asleep.
func routine(err error) bool {
	var r interface{ Routine() bool }
	return errors.As(err, &r) && r.Routine()
}

// guarded turns a panic, which would kill pcscd, into an error.
func (d *device) guarded(f func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			if err = fmt.Errorf("internal error: %v", p); !d.outage[err.Error()] {
				d.log.Criticalf("%v\n%s", err, debug.Stack())
			}
		}
	}()
	return f()
}

// vanished reports whether pcscd is about to remove the reader. It must then not hear of a card's
// removal, which can make it lose its own request to stop the event thread.
func (d *device) vanished() bool {
	if !d.source.hotplugged {
		return false
	}
	if c := d.connection.Load(); c != nil {
		return errors.Is(c.Err(), ccid.ErrUnplugged)
	}
	return d.unplugged.Load()
}
