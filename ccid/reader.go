package ccid

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"goifd/internal/base/logging"
	"goifd/internal/settings/config"
)

// Options configure a Reader.
type Options struct {
	Settings config.Settings
	Log      logging.Logger
	// Changed is told that a slot's card came or went. It must not block or call the Reader.
	Changed func(slot int, change Change)
}

// Reader is the conversation with one reader over one Link. When the link breaks, every call
// fails from then on, and the owner closes the Reader and opens another.
type Reader struct {
	link     Link
	settings config.Settings
	log      logging.Logger
	changed  func(int, Change)

	channels []*channel
	slots    []*Slot

	calls []*call
	turns chan *call    // the idle calls: one for each command that the reader can run at once
	lead  chan struct{} // holds a token while nobody is in Transport.Receive
	dead  chan struct{} // closed once err is set

	sendMu sync.Mutex

	mu        sync.Mutex // also guards each channel's presence and each call's outcome
	err       error
	seq       byte
	owed      []byte // bSeq values whose replies may still come, oldest first
	active    int    // turns taken
	begun     uint64 // counts turns, and other reasons for Watch to stand back
	listening bool   // Watch has the lead
	suspect   bool   // a command was given up, and the reader has not been seen well since
}

// Open greets the reader and learns its slots. It closes the link's Transport if it fails.
// ctx bounds the opening alone.
func Open(ctx context.Context, link *Link, options Options) (_ *Reader, err error) {
	r := &Reader{
		link: *link, settings: options.Settings, log: options.Log, changed: options.Changed,
		lead: make(chan struct{}, 1), dead: make(chan struct{}),
		// A reply left over from an earlier process should not happen to match.
		seq: byte(rand.Uint32()),
	}
	if r.settings.Model != nil {
		r.link.Model = r.settings.Model
	}
	r.link.Events = r.link.Events && r.settings.Events
	if r.changed == nil {
		r.changed = func(int, Change) {}
	}
	r.lead <- struct{}{}
	for i := range int(link.Descriptor.MaxSlotIndex) + 1 {
		r.channels = append(r.channels, newChannel(r, i))
	}
	r.turns = make(chan *call, r.parallelism())
	for range cap(r.turns) {
		c := newCall()
		r.calls = append(r.calls, c)
		r.turns <- c
	}

	stop := context.AfterFunc(ctx, func() { _ = r.fail(ErrClosed) })
	defer func() {
		if !stop() && err == nil {
			err = ErrClosed
		}
		if err != nil {
			r.Close()
		}
	}()
	if err := r.start(); err != nil {
		return nil, err
	}
	return r, nil
}

// parallelism trusts bMaxCCIDBusySlots only as far as the slots and the transport go.
func (r *Reader) parallelism() int {
	if !r.link.Pipelined {
		return 1
	}
	return max(1, min(int(r.link.Descriptor.MaxCCIDBusySlots), len(r.channels)))
}

// Link returns what is known of the reader.
func (r *Reader) Link() *Link { return &r.link }

// Slots returns the reader's slots, those that it declares but lacks included.
func (r *Reader) Slots() []*Slot { return r.slots }

// Err returns why the link broke, or nil.
func (r *Reader) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// fail breaks the link and ends every wait. It returns the first cause.
func (r *Reader) fail(cause error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.err = cause
		close(r.dead)
		r.link.Transport.Wake()
		for _, ch := range r.channels {
			ch.noteAbsent()
		}
	}
	return r.err
}

// Close ends every running call and frees the link. It is called once.
func (r *Reader) Close() {
	_ = r.fail(ErrClosed)
	for range r.calls {
		<-r.turns
	}
	<-r.lead
	if err := r.link.Transport.Close(); err != nil {
		r.log.Debugf("closing: %v", err)
	}
}

// nextSeq skips numbers that a late reply may still carry, so that none matches after a wrap.
// The caller holds mu.
func (r *Reader) nextSeq() byte {
	r.seq++
	for slices.Contains(r.owed, r.seq) {
		r.seq++
	}
	return r.seq
}

func (r *Reader) owe(seq byte) {
	const maxOwed = 128 // half of the numbers stay free
	if slices.Contains(r.owed, seq) {
		return
	}
	if len(r.owed) == maxOwed {
		r.owed = append(r.owed[:0], r.owed[1:]...)
	}
	r.owed = append(r.owed, seq)
}

// stoppedTimer returns a timer for reuse, so that a wait allocates nothing.
func stoppedTimer() *time.Timer {
	t := time.NewTimer(time.Hour)
	t.Stop()
	return t
}
