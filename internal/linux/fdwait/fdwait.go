// Package fdwait waits for a file descriptor on the calling thread, in a way that others can end.
package fdwait

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Why a wait ends with nothing to read.
var (
	ErrTimeout = errors.New("the reader did not answer in time")
	ErrWoken   = errors.New("the wait was interrupted")
)

// Waiter serves one waiting thread at a time.
type Waiter struct {
	wake int
	// Fields rather than locals, so that a wait allocates nothing.
	fds     [2]unix.PollFd
	timeout unix.Timespec
}

// New returns a Waiter, which must be closed.
func New() (*Waiter, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("creating an eventfd: %w", err)
	}
	return &Waiter{wake: fd}, nil
}

// Wait returns nil once fd has one of the poll events, an error or a hang-up; else ErrWoken or
// ErrTimeout.
func (w *Waiter) Wait(fd int, events int16, deadline time.Time) error {
	w.fds = [2]unix.PollFd{{Fd: int32(fd), Events: events}, {Fd: int32(w.wake), Events: unix.POLLIN}}
	for {
		w.timeout = unix.NsecToTimespec(int64(min(max(time.Until(deadline), 0), 24*time.Hour)))
		n, err := unix.Ppoll(w.fds[:], &w.timeout, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return fmt.Errorf("waiting for the reader: %w", err)
		case n == 0:
			return ErrTimeout
		case w.fds[1].Revents != 0:
			var count [8]byte
			_, _ = unix.Read(w.wake, count[:]) // it only clears the count
			return ErrWoken
		default:
			return nil
		}
	}
}

// Wake ends the running Wait, or else the next.
func (w *Waiter) Wake() {
	one := uint64(1)
	// The write never blocks, and fails only if the count is full, which wakes too.
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(w.wake), uintptr(unsafe.Pointer(&one)), 8)
}

// Close frees the Waiter.
func (w *Waiter) Close() error { return unix.Close(w.wake) }
