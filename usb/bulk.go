package usb

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
	"goifd/internal/wire/ccidmsg"
)

const (
	// restTimeout is how long the rest of a reply may take. After it, what comes is another message.
	restTimeout = time.Second
	// maxFiller bounds the empty packets and padding that one Receive drops.
	maxFiller = 2048
	// maxWrites bounds the commands that the reader has yet to take.
	maxWrites = 64
)

// bulk is the transport of CCID proper. Transfers run while nobody waits, and Receive reaps them.
type bulk struct {
	*claim
	resetSpent *bool

	mu       sync.Mutex // Send may run beside Receive
	due      bool       // a reply is awaited, so a read must be pending
	writes   []*write
	read     usbfs.Transfer
	reading  bool
	reply    assembly
	readBy   time.Time // when to take read back, if ever
	recalled bool      // it has been
	notices  notices
}

type write struct {
	usbfs.Transfer
	slot               byte
	pending, withdrawn bool
}

func openBulk(c *claim, link *ccid.Link, resetSpent *bool) error {
	l := c.layout
	if l.bulkIn.packet == 0 || l.bulkOut.packet == 0 {
		return errors.New("the interface lacks a bulk endpoint")
	}
	link.Events, link.Pipelined = l.interrupt.packet > 0, true
	b := &bulk{
		claim: c, resetSpent: resetSpent,
		reply:   assembly{packet: l.bulkIn.packet},
		read:    usbfs.Transfer{Endpoint: l.bulkIn.address},
		notices: notices{Transfer: usbfs.Transfer{Endpoint: l.interrupt.address, Interrupt: true, Buffer: make([]byte, l.interrupt.packet)}},
	}
	link.Transport = b
	if h, ok := c.handle.(interface{ FD() int }); ok {
		link.Transport = pollable{b, h.FD()}
	}
	return nil
}

func (b *bulk) Send(message []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	w := b.freeWrite()
	if w == nil {
		return errors.New("the reader takes no commands")
	}
	w.slot, w.withdrawn, w.Buffer, b.due = ccidmsg.Message(message).Slot(), false, message, true
	// With the read already waiting, the reply costs no further trip through the kernel.
	if err := b.arm(); err != nil {
		return err
	}
	return b.submit(&w.Transfer, &w.pending)
}

func (b *bulk) freeWrite() *write {
	for _, w := range b.writes {
		if !w.pending {
			return w
		}
	}
	if len(b.writes) == maxWrites {
		return nil
	}
	b.writes = append(b.writes, &write{Transfer: usbfs.Transfer{Endpoint: b.layout.bulkOut.address}})
	return b.writes[len(b.writes)-1]
}

// arm submits the reads that should be pending.
func (b *bulk) arm() error {
	if err := b.armNotices(); err != nil {
		return err
	}
	if b.reading || !b.due && b.reply.have == 0 {
		return nil
	}
	b.read.Buffer, b.readBy = b.reply.next(), time.Time{}
	if b.reply.have > 0 {
		b.readBy = time.Now().Add(restTimeout)
	}
	return b.submit(&b.read, &b.reading)
}

func (b *bulk) submit(t *usbfs.Transfer, pending *bool) error {
	if err := b.handle.Submit(t); err != nil {
		return b.broken("starting a USB transfer", err)
	}
	*pending = true
	return nil
}

func (b *bulk) Receive(deadline time.Time) ([]byte, error) {
	b.mu.Lock()
	b.due = true
	b.mu.Unlock()
	return b.Listen(deadline)
}

// Listen starts no read of its own accord: the host would poll an idle reader for it without pause.
func (b *bulk) Listen(deadline time.Time) ([]byte, error) {
	for range maxFiller {
		until, err := b.prepare(deadline)
		if err != nil {
			return nil, err
		}
		t, err := b.handle.Reap(until)
		switch {
		case errors.Is(err, ccid.ErrTimeout) && until.Before(deadline):
			continue
		case errors.Is(err, ccid.ErrTimeout), errors.Is(err, ccid.ErrWoken):
			return nil, err
		case err != nil:
			return nil, b.broken("waiting for a USB transfer", err)
		}
		if message, ok, err := b.finished(t); ok || err != nil {
			return message, err
		}
	}
	return nil, nil // an empty message, which the Reader counts as a stray
}

// pollable is bulk on a back end that has a descriptor.
type pollable struct {
	*bulk
	fd int
}

// PollFD lets the Reader wait for a notice without a call into the transport. With ok, Listen would
// do nothing until the descriptor is ready.
func (p pollable) PollFD() (fd int, events int16, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	unarmed := !p.notices.pending && len(p.notices.Buffer) > 0 || !p.reading && p.due
	return p.fd, unix.POLLOUT, !unarmed && p.reply.have == 0 // the rest of a reply has a time limit
}

// prepare arms the reads and returns how long to wait for them.
func (b *bulk) prepare(deadline time.Time) (time.Time, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	err := b.arm()
	if n := &b.notices; !n.restUntil.IsZero() && n.restUntil.Before(deadline) {
		deadline = n.restUntil
	}
	if err != nil || !b.reading || b.recalled || b.readBy.IsZero() {
		return deadline, err
	}
	if !time.Now().Before(b.readBy) {
		b.recalled = true
		b.handle.Discard(&b.read)
	} else if b.readBy.Before(deadline) {
		return b.readBy, nil
	}
	return deadline, nil
}

// finished handles a reaped transfer, and returns the message that it completes, if any.
func (b *bulk) finished(t *usbfs.Transfer) (message []byte, ok bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch t {
	case &b.read:
		b.reading = false
		return b.finishedRead()
	case &b.notices.Transfer:
		message, err = b.finishedNotice()
		return message, true, err
	}
	for _, w := range b.writes {
		if t == &w.Transfer {
			if w.pending = false; t.Err != nil && !w.withdrawn {
				err = b.failed(t, "OUT")
			}
		}
	}
	return nil, false, err
}

func (b *bulk) finishedRead() (message []byte, ok bool, err error) {
	t := &b.read
	recalled := b.recalled && (errors.Is(t.Err, unix.ENOENT) || errors.Is(t.Err, unix.ECONNRESET))
	b.recalled = false
	if t.Err != nil && !recalled {
		if !errors.Is(t.Err, unix.EOVERFLOW) {
			err = b.failed(t, "IN")
		}
		b.due = false
		return b.reply.flush(), true, err
	}
	// A recalled read keeps the packets that it had, and cuts the reply there.
	if message, ok = b.reply.add(t.Done, t.Done < len(t.Buffer)); ok {
		b.due, b.lineErrors, *b.resetSpent = false, 0, false
	}
	return message, ok, nil
}

// failed words the error of a bulk transfer. It is ErrReplyLost if the link lives on.
func (b *bulk) failed(t *usbfs.Transfer, direction string) error {
	err := t.Err
	if errors.Is(err, unix.EPIPE) {
		if err = b.handle.ClearHalt(t.Endpoint); err == nil {
			return fmt.Errorf("%w: the bulk %s endpoint stalled", ccid.ErrReplyLost, direction)
		}
	}
	return b.transferFailed(err)
}
