package serialframe

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/fdwait"
	"goifd/internal/settings/tcpaddr"
)

const (
	connectWait = 5 * time.Second
	// socketGap is the frameGap of a network: it covers one retransmission of a segment.
	socketGap = 250 * time.Millisecond
)

// DialTCP reaches an ACR1281S-C1 through the raw TCP port of a device server, at HOST:PORT.
//
// The slots are polled. The command that turns events on also names a speed, and only the device
// server knows the right one.
func DialTCP(ctx context.Context, address string, log logging.Logger) (*ccid.Link, error) {
	d, err := connectTCP(ctx, address, log)
	if err != nil {
		return nil, err
	}
	return d.link("tcp:"+d.place, false), nil
}

// ProbeTCP is Probe for the HOST:PORT of a device server.
func ProbeTCP(address string) (version string, err error) {
	d, err := connectTCP(context.Background(), address, logging.Logger{})
	if err != nil {
		return "", err
	}
	defer d.Close()
	return d.version()
}

func connectTCP(ctx context.Context, text string, log logging.Logger) (*dialer, error) {
	address, err := tcpaddr.Parse(text)
	if err != nil {
		return nil, err
	}
	s, err := openSocket(ctx, address)
	if err != nil {
		return nil, fmt.Errorf("connecting to %s: %w", address, err)
	}
	d := newDialer(ctx, s, address, log)
	d.gap = socketGap
	found, err := d.answers(patience)
	if err == nil && !found {
		err = fmt.Errorf("no reader answers behind %s; check its power, and that the device server is set to raw TCP and 9600 baud, 8N1", address)
	}
	if err != nil {
		_ = d.Close() // the first error is the cause
		return nil, err
	}
	return d, nil
}

// socket is a connection to a device server.
type socket struct{ stream }

func openSocket(ctx context.Context, address string) (*socket, error) {
	conn, err := (&net.Dialer{Timeout: connectWait}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, dialCause(err)
	}
	defer conn.Close()
	tcp := conn.(*net.TCPConn)
	// Closing must drop what is unsent, or a command that has failed could still reach the card.
	if err := tcp.SetLinger(0); err != nil {
		return nil, err
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{stream{send: sendQuietly, failed: socketError}}
	var dupErr error
	err = raw.Control(func(fd uintptr) { s.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(err, dupErr); err != nil {
		return nil, err
	}
	if s.waiter, err = fdwait.New(); err != nil {
		unix.Close(s.fd)
		return nil, err
	}
	return s, nil
}

// dialCause leaves out the ports that differ at each try, so that an outage is logged once.
func dialCause(err error) error {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		if lookup.IsNotFound {
			return errors.New("no machine has that name")
		}
		return errors.New("the name cannot be looked up now")
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

// sendQuietly raises no SIGPIPE, which on one of pcscd's threads would be pcscd's to survive.
func sendQuietly(fd int, b []byte) (int, error) {
	return unix.SendmsgN(fd, b, nil, nil, unix.MSG_NOSIGNAL)
}

func socketError(err error) error {
	if err == nil || errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE) {
		return errors.New("the device server closed the connection")
	}
	return fmt.Errorf("the connection to the device server failed: %w", err)
}

// speed is the slowest that the far line can have, which makes every wait long enough.
func (*socket) speed() int { return bootSpeed }

func (*socket) setSpeed(int) error { return errors.New("the device server fixes the line's speed") }
