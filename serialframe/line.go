package serialframe

import (
	"errors"
	"fmt"
	"time"

	"go.bug.st/serial"
	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/fdwait"
)

// ErrUnusable marks a port that waiting will not mend: busy, forbidden, or not a serial port.
var ErrUnusable = errors.New("cannot use the serial port")

// line is an open serial port. The serial package sets it up, but its Read allocates and ends only
// by closing the port, so the bytes go through a descriptor of our own.
type line struct {
	port   serial.Port
	fd     int
	waiter *fdwait.Waiter
	baud   int
}

func openLine(path string) (_ *line, err error) {
	l := &line{}
	if l.fd, err = unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return nil, openError(path, err)
	}
	defer func() {
		if err != nil {
			unix.Close(l.fd)
		}
	}()
	// The kernel lets root past another program's exclusive mode, so look for ourselves.
	exclusive, err := unix.IoctlGetInt(l.fd, unix.TIOCGEXCL)
	if err != nil {
		return nil, openError(path, err)
	}
	if exclusive != 0 || unix.Flock(l.fd, unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, openError(path, unix.EBUSY)
	}
	l.baud = bootSpeed
	if l.port, err = serial.Open(path, &serial.Mode{BaudRate: l.baud}); err != nil {
		return nil, fmt.Errorf("setting up %s: %w", path, err)
	}
	if isPseudoTerminal(l.fd) {
		// Its exclusive mode would outlive a killed pcscd and shut out the next.
		_ = unix.IoctlSetInt(l.fd, unix.TIOCNXCL, 0)
	}
	if l.waiter, err = fdwait.New(); err != nil {
		l.port.Close()
		return nil, err
	}
	return l, nil
}

func openError(path string, err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w %s: it is busy; another program or another reader.conf entry has it", ErrUnusable, path)
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM):
		return fmt.Errorf("%w %s: %w; pcscd's user needs the port's group, usually dialout", ErrUnusable, path, err)
	case errors.Is(err, unix.ENOTTY), errors.Is(err, unix.EISDIR), errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%w %s: it is not a serial port", ErrUnusable, path)
	}
	return fmt.Errorf("opening %s: %w", path, err)
}

func isPseudoTerminal(fd int) bool {
	const firstMajor, lastMajor = 136, 143
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil {
		return false
	}
	major := unix.Major(stat.Rdev)
	return major >= firstMajor && major <= lastMajor
}

func (l *line) setSpeed(baud int) error {
	if err := l.port.SetMode(&serial.Mode{BaudRate: baud}); err != nil {
		return fmt.Errorf("setting %d baud: %w", baud, err)
	}
	l.baud = baud
	return nil
}

// wireTime is how long n bytes take at 8N1.
func (l *line) wireTime(n int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(l.baud)
}

func (l *line) write(b []byte) error {
	const step, steps = 100, 20 // milliseconds
	for waits := 0; len(b) > 0; {
		n, err := unix.Write(l.fd, b)
		switch {
		case err == nil && n > 0:
			b = b[n:]
		case err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR):
			return lineError(err)
		case waits == steps:
			return errors.New("the serial port takes no more bytes")
		default:
			waits++
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLOUT}}, step) // the next write tells
		}
	}
	return nil
}

// read returns some bytes, or none after a false alarm.
func (l *line) read(b []byte, deadline time.Time) (int, error) {
	if err := l.waiter.Wait(l.fd, unix.POLLIN, deadline); err != nil {
		return 0, err
	}
	n, err := unix.Read(l.fd, b)
	switch {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return 0, nil
	case err != nil:
		return 0, lineError(err)
	case n == 0:
		return 0, ccid.ErrUnplugged
	}
	return n, nil
}

func lineError(err error) error {
	if errors.Is(err, unix.EIO) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENODEV) {
		return ccid.ErrUnplugged
	}
	return fmt.Errorf("the serial port failed: %w", err)
}

func (l *line) close() error {
	_ = l.port.ResetOutputBuffer() // closing would wait for unsent bytes
	return errors.Join(l.port.Close(), unix.Close(l.fd), l.waiter.Close())
}
