package serialframe

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/linux/fdwait"
)

// line carries bytes. It may delay, lose, damage or echo them, but it keeps their order.
type line interface {
	// read returns some bytes, or none after a false alarm.
	read(b []byte, deadline time.Time) (int, error)
	write(b []byte) error
	speed() int
	// setSpeed leaves the speed as it was if it fails.
	setSpeed(baud int) error
	descriptor() int
	wake()
	close() error
}

// wireTime is how long n bytes take at 8N1.
func wireTime(l line, n int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(l.speed())
}

// canRunAt tries a speed and goes back. The reader must never be sent where the line cannot follow.
func canRunAt(l line, baud int) (bool, error) {
	current := l.speed()
	if l.setSpeed(baud) != nil {
		return false, nil
	}
	return true, l.setSpeed(current)
}

// stream is what a serial port and a socket share: a non-blocking descriptor, waited for on the calling thread.
type stream struct {
	fd     int
	waiter *fdwait.Waiter
	send   func(fd int, b []byte) (int, error)
	failed func(error) error // words an errno, or the end of the stream as nil
}

func (s *stream) write(b []byte) error {
	const step, steps = 100, 20 // milliseconds
	for waits := 0; len(b) > 0; {
		n, err := s.send(s.fd, b)
		switch {
		case err == nil && n > 0:
			b = b[n:]
		case err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR):
			return s.failed(err)
		case waits == steps:
			return errors.New("the line takes no more bytes")
		default:
			waits++
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLOUT}}, step) // the next write tells
		}
	}
	return nil
}

func (s *stream) read(b []byte, deadline time.Time) (int, error) {
	if err := s.waiter.Wait(s.fd, unix.POLLIN, deadline); err != nil {
		return 0, err
	}
	n, err := unix.Read(s.fd, b)
	switch {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return 0, nil
	case err != nil, n == 0:
		return 0, s.failed(err)
	}
	return n, nil
}

func (s *stream) descriptor() int { return s.fd }

func (s *stream) wake() { s.waiter.Wake() }

func (s *stream) close() error { return errors.Join(unix.Close(s.fd), s.waiter.Close()) }
