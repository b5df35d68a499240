package fdwait

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Bell lets one thread sleep on a descriptor that others can take away and give back without
// waking it. It is an epoll set of at most that descriptor. Arm and Disarm must not overlap.
type Bell struct {
	waiter *Waiter
	set    int
	armed  int             // the descriptor in the set, or -1
	event  unix.EpollEvent // a field, so that Arm allocates nothing
}

// NewBell returns a disarmed Bell, which must be closed.
func NewBell() (*Bell, error) {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("creating an epoll set: %w", err)
	}
	waiter, err := New()
	if err != nil {
		return nil, errors.Join(err, unix.Close(set))
	}
	return &Bell{waiter: waiter, set: set, armed: -1}, nil
}

// Arm makes the bell ring while fd has one of the poll events, an error or a hang-up.
func (b *Bell) Arm(fd int, events int16) error {
	if b.armed == fd {
		return nil
	}
	b.event.Events = uint32(events)
	err := unix.EpollCtl(b.set, unix.EPOLL_CTL_ADD, fd, &b.event)
	if err == nil {
		b.armed = fd
	}
	return err
}

// Disarm takes the descriptor out of the set. Masking its events would not do: usbfs wakes its
// waiters without saying for which.
func (b *Bell) Disarm() {
	if b.armed >= 0 {
		_ = unix.EpollCtl(b.set, unix.EPOLL_CTL_DEL, b.armed, nil) // it fails if closing has taken it out
		b.armed = -1
	}
}

// Wait reports whether the bell rang before the deadline and before a Wake.
func (b *Bell) Wait(deadline time.Time) bool {
	return b.waiter.Wait(b.set, unix.POLLIN, deadline) == nil
}

// Wake ends the running Wait, or else the next.
func (b *Bell) Wake() { b.waiter.Wake() }

// Close frees the Bell.
func (b *Bell) Close() { _, _ = b.waiter.Close(), unix.Close(b.set) }
