// Package conversation exchanges CCID messages with one reader: whose turn it is, which reply
// answers which command, how long to wait, and when to ask for a slot's status. It knows nothing of
// a card's protocols.
//
// One mutex, Reader.mu, guards everything. It is let go only to sleep and to call the transport.
// What a thread holds for longer is a field under it:
//
//	Slot.held         the slot         from Begin or Hold to End
//	  Slot.running    a turn           from Begin to End; the reader has Options.Parallel of them
//	    sending       Transport.Send   for one call
//	    receiving     Transport.Receive, for one call; its holder routes every slot's messages
//
//	listening         the transport    by Watch, for one call, and only while no turn is taken
//
// So a command is sent and its reply received on the thread that made it. Watch hears the notices
// between commands. On a Pollable transport it sleeps without holding anything, and a command
// wakes no thread; on any other, a command first takes the transport from it.
package conversation

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"goifd/internal/base/logging"
	"goifd/internal/linux/fdwait"
	"goifd/internal/wire/presence"
	"goifd/internal/wire/recorder"
)

// Options are all that a conversation needs to know.
type Options struct {
	Transport Transport
	Notices   bool          // NotifySlotChange comes and is heeded
	Pipelined bool          // Send may be called while a reply is due
	Heartbeat time.Duration // how often to check a link that can die with no sign
	Parallel  int           // how many slots may run a command at once

	Timeout        time.Duration // of silence
	MaxCommandTime time.Duration // with all time extensions

	Log          logging.Logger
	Recorder     *recorder.Recorder // may be nil
	Trace        bool
	SecretEscape func(command []byte) bool // such a one is left out of the trace

	Changed  func(slot int, in bool) // runs under the lock
	ProbeSAM func(slot int)          // runs in the slot's turn
}

// Reader is the conversation over one link. Once that breaks, every call fails.
type Reader struct {
	options Options
	slots   []*Slot

	mu      sync.Mutex
	changed sync.Cond // of anything below; Watch does not wait on it, so commands do not wake Watch
	err     error

	running                       int    // turns taken
	tickets                       uint64 // handed out
	sending, receiving, listening bool
	watch                         watcher

	seq        byte
	abandoned  []byte    // bSeq values whose replies may still come, oldest first
	suspect    bool      // a command was given up, and the reader has not been seen well since
	extendedAt time.Time // of the last time extension for a command that is not ours
}

// New returns a Reader with no slots. It sends nothing.
func New(options Options) *Reader {
	// A reply left over from an earlier process should not happen to match.
	r := &Reader{options: options, seq: byte(rand.Uint32())}
	r.changed.L = &r.mu
	r.watch.nudged = make(chan struct{}, 1)
	return r
}

// Err returns why the link broke, or nil.
func (r *Reader) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// Stop ends every wait and fails every later call.
func (r *Reader) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.fail(ErrClosed)
}

// Close is Stop, and frees the transport. It is called once.
func (r *Reader) Close() {
	r.Stop()
	r.mu.Lock()
	for r.running > 0 || r.listening || r.sending {
		r.changed.Wait()
	}
	r.mu.Unlock()
	if err := r.options.Transport.Close(); err != nil {
		r.options.Log.Debugf("closing: %v", err)
	}
}

// fail breaks the link, and returns the first cause.
func (r *Reader) fail(cause error) error {
	if r.err == nil {
		r.err = cause
		for _, s := range r.slots {
			s.step(presence.LinkDown)
		}
		r.options.Transport.Wake()
		r.nudgeWatch()
		r.changed.Broadcast()
	}
	return r.err
}

// unlocked runs f without the lock, holding one of the Reader's flags instead.
func (r *Reader) unlocked(flag *bool, f func()) {
	for *flag {
		r.changed.Wait()
	}
	*flag = true
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		*flag = false
		r.changed.Broadcast()
	}()
	f()
}

func (r *Reader) send(message []byte) (err error) {
	r.options.Recorder.Sent(message)
	r.unlocked(&r.sending, func() { err = r.options.Transport.Send(message) })
	if err != nil && !recoverable(err) {
		return r.fail(err)
	}
	return err
}

// receive takes one message from the transport and routes it.
func (r *Reader) receive(flag *bool, replyDue bool, deadline time.Time) (err error) {
	var message []byte
	r.unlocked(flag, func() {
		if l, ok := r.options.Transport.(listener); ok && !replyDue {
			message, err = l.Listen(deadline)
		} else {
			message, err = r.options.Transport.Receive(deadline)
		}
	})
	switch {
	case err == nil:
		r.options.Recorder.Received(message)
		r.route(message)
	case !recoverable(err):
		return r.fail(err)
	case errors.Is(err, ErrReplyLost):
		for _, s := range r.slots {
			s.call.lose(err)
		}
	}
	return err
}

// recoverable reports whether the link outlives a Transport's error.
func recoverable(err error) bool {
	return errors.Is(err, ErrTimeout) || errors.Is(err, fdwait.ErrWoken) || errors.Is(err, ErrReplyLost)
}

// nextSeq skips numbers that a late reply may still carry, so that none matches after a wrap.
// With spare set, the number before the one that it returns is unused too.
func (r *Reader) nextSeq(spare bool) byte {
	if r.seq++; spare {
		r.seq++
	}
	for slices.Contains(r.abandoned, r.seq) || spare && slices.Contains(r.abandoned, r.seq-1) {
		r.seq++
	}
	return r.seq
}

func (r *Reader) abandon(seq byte) {
	const most = 127 // so that two free numbers always stand side by side
	if slices.Contains(r.abandoned, seq) {
		return
	}
	if len(r.abandoned) == most {
		r.abandoned = slices.Delete(r.abandoned, 0, 1)
	}
	r.abandoned = append(r.abandoned, seq)
}

// earlier returns the earlier of two times, of which the second may be zero for never.
func earlier(a, b time.Time) time.Time {
	if !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
