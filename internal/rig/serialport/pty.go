package serialport

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"goifd/internal/linux/ttyspeed"
)

// pty is one pseudo-terminal, or two joined UARTs. It holds the host's end, the slave, open, so that
// the line stays up between hosts.
type pty struct {
	master, slave int
	closes        int // inotify: a host closed the slave
	stop          int // eventfd
	link          string
}

const flags = unix.O_RDWR | unix.O_NOCTTY | unix.O_CLOEXEC | unix.O_NONBLOCK

// openPTY makes a pseudo-terminal and a symbolic link to it.
func openPTY(link string) (_ *pty, err error) {
	t := &pty{master: -1, slave: -1, closes: -1, stop: -1}
	defer func() {
		if err != nil {
			t.close()
			err = fmt.Errorf("making a pseudo-terminal: %w", err)
		}
	}()
	if t.master, err = unix.Open("/dev/ptmx", flags, 0); err != nil {
		return nil, err
	}
	n, err := unix.IoctlGetUint32(t.master, unix.TIOCGPTN)
	if err = errors.Join(err, unix.IoctlSetPointerInt(t.master, unix.TIOCSPTLCK, 0)); err != nil {
		return nil, err
	}
	name := fmt.Sprintf("/dev/pts/%d", n)
	if err = t.holdSlave(name); err != nil {
		return nil, err
	}
	if err = os.Symlink(name, link); err != nil {
		return nil, err
	}
	t.link = link
	return t, nil
}

// openUARTs takes the reader's end of a cable.
func openUARTs(host, reader string) (_ *pty, err error) {
	t := &pty{master: -1, slave: -1, closes: -1, stop: -1}
	if t.master, err = unix.Open(reader, flags, 0); err == nil {
		// An emulated cable carries bytes whatever the speeds of its ends.
		err = errors.Join(makeRaw(t.master, unix.B115200), t.holdSlave(host))
	}
	if err != nil {
		t.close()
		return nil, fmt.Errorf("opening %s and %s: %w", host, reader, err)
	}
	return t, nil
}

func makeRaw(fd int, speed uint32) error {
	raw := unix.Termios{Cflag: speed | unix.CS8 | unix.CREAD | unix.CLOCAL}
	raw.Cc[unix.VMIN] = 1
	return unix.IoctlSetTermios(fd, unix.TCSETS, &raw)
}

func (t *pty) holdSlave(name string) (err error) {
	if t.slave, err = unix.Open(name, flags, 0); err != nil {
		return err
	}
	if err = makeRaw(t.slave, unix.B9600); err != nil {
		return err
	}
	if t.stop, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return err
	}
	if t.closes, err = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK); err != nil {
		return err
	}
	_, err = unix.InotifyAddWatch(t.closes, name, unix.IN_CLOSE)
	return err
}

func (t *pty) hostSpeed() int {
	speed, _ := ttyspeed.Get(t.slave) // 0 is no speed of the reader's
	return speed
}

func (t *pty) read(buffer []byte, timeout int) (int, error) {
	for {
		fds := []unix.PollFd{
			{Fd: int32(t.stop), Events: unix.POLLIN},
			{Fd: int32(t.closes), Events: unix.POLLIN},
			{Fd: int32(t.master), Events: unix.POLLIN},
		}
		n, err := unix.Poll(fds, timeout)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil || n == 0:
			return 0, err
		case fds[0].Revents != 0:
			return 0, os.ErrClosed
		case fds[1].Revents != 0:
			// A real port drops the exclusive flag of a host that died; here our own slave would keep it.
			_, _ = unix.Read(t.closes, buffer)
			_ = unix.IoctlSetInt(t.slave, unix.TIOCNXCL, 0)
		default:
			// The host may have flushed the bytes since the poll.
			if n, err := unix.Read(t.master, buffer); !errors.Is(err, unix.EAGAIN) {
				return max(n, 0), err
			}
		}
	}
}

// write loses what the host's buffer cannot hold, as a line without flow control does.
func (t *pty) write(b []byte) { _, _ = unix.Write(t.master, b) }

func (t *pty) interrupt() { _, _ = unix.Write(t.stop, []byte{1, 0, 0, 0, 0, 0, 0, 0}) }

func (t *pty) close() {
	if t.link != "" {
		_ = os.Remove(t.link)
	}
	for _, fd := range []int{t.master, t.slave, t.closes, t.stop} {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}
