package serialframe

import (
	"errors"
	"fmt"

	"go.bug.st/serial"
	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/fdwait"
	"goifd/internal/linux/ttyspeed"
)

// ErrUnusable marks a port that waiting will not mend: busy, forbidden, or not a serial port.
var ErrUnusable = errors.New("cannot use the serial port")

// tty is an open serial port. The serial package sets it up, but its Read allocates and ends only
// by closing the port, so the bytes go through a descriptor of our own.
type tty struct {
	stream
	port serial.Port
	baud int
}

func openTTY(path string) (_ *tty, err error) {
	l := &tty{stream: stream{send: unix.Write, failed: ttyError}}
	if l.fd, err = unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return nil, openError(path, err)
	}
	defer func() {
		if err != nil {
			unix.Close(l.fd)
		}
	}()
	if _, err := unix.IoctlGetTermios(l.fd, unix.TCGETS); err != nil {
		return nil, openError(path, err)
	}
	// The kernel lets root past another program's exclusive mode, so look for ourselves. Under
	// qemu-user, which lacks the ioctl, the lock alone must do.
	exclusive, err := unix.IoctlGetUint32(l.fd, unix.TIOCGEXCL)
	if err == nil && exclusive != 0 || unix.Flock(l.fd, unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, openError(path, unix.EBUSY)
	}
	l.baud = bootSpeed
	if l.port, err = serial.Open(path, &serial.Mode{BaudRate: l.baud}); err != nil {
		return nil, fmt.Errorf("setting up %s: %w", path, err)
	}
	_ = l.port.ResetInputBuffer() // what an earlier program left; any that stays is only noise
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
		return fmt.Errorf(`%w %s: %w; "sudo goifd doctor" says how to give pcscd's user access`, ErrUnusable, path, err)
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

func (l *tty) speed() int { return l.baud }

func (l *tty) setSpeed(baud int) error {
	if err := l.trySpeed(baud); err != nil {
		_ = l.port.SetMode(&serial.Mode{BaudRate: l.baud}) // a port that refuses this too is gone, and the next read tells
		return fmt.Errorf("setting %d baud: %w", baud, err)
	}
	l.baud = baud
	return nil
}

func (l *tty) trySpeed(baud int) error {
	if err := l.port.SetMode(&serial.Mode{BaudRate: baud}); err != nil {
		return err
	}
	got, err := ttyspeed.Get(l.fd)
	// Adapters report what their divider gives. A byte survives an error of about 3 % at one end.
	if err == nil && max(got-baud, baud-got) > baud*3/100 {
		return fmt.Errorf("the port runs at %d instead", got)
	}
	return err
}

func ttyError(err error) error {
	if err == nil || errors.Is(err, unix.EIO) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENODEV) {
		return ccid.ErrUnplugged
	}
	return fmt.Errorf("the serial port failed: %w", err)
}

func (l *tty) close() error {
	_ = l.port.ResetOutputBuffer() // closing would wait for unsent bytes
	return errors.Join(l.port.Close(), l.stream.close())
}
