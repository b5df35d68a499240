package bluez

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

const (
	defaultBus = "unix:path=/var/run/dbus/system_bus_socket"
	// The fixed part of a message's header, and where its numbers are.
	fixedHeader  = 16
	bodyLengthAt = 4
	serialAt     = 8
	fieldsLenAt  = 12
	maxMessage   = 1 << 27
	maxAuthLine  = 1024
	// maxRights is the most descriptors that Linux passes at once.
	maxRights = 253
)

var errGarbled = errors.New("the system D-Bus sent a malformed message")

// socket carries D-Bus messages, on its caller's goroutine alone. godbus serves only as the codec: its
// connections run goroutines in which a panic could not be caught, and would end pcscd.
type socket struct {
	conn   *net.UnixConn
	serial uint32
	in     []byte // read, but not yet a whole message
	fds    []int  // all that ever came, so that one whose call was given up is closed too
	taken  int    // how many of them belong to messages already read
}

// dialSystemBus takes the first of the bus's addresses that leads to a socket.
func dialSystemBus(ctx context.Context) (*socket, error) {
	addresses := cmp.Or(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), defaultBus)
	err := fmt.Errorf("its address %q names no Unix socket", addresses)
	for address := range strings.SplitSeq(addresses, ";") {
		if name, ok := socketName(address); ok {
			var conn net.Conn
			if conn, err = new(net.Dialer).DialContext(ctx, "unix", name); err == nil {
				return &socket{conn: conn.(*net.UnixConn)}, nil
			}
		}
	}
	return nil, err
}

func socketName(address string) (string, bool) {
	options, isUnix := strings.CutPrefix(address, "unix:")
	for option := range strings.SplitSeq(options, ",") {
		key, escaped, _ := strings.Cut(option, "=")
		value, err := dbus.UnescapeBusAddressValue(escaped)
		if prefix, known := map[string]string{"path": "", "abstract": "@"}[key]; isUnix && known && err == nil {
			return prefix + value, true
		}
	}
	return "", false
}

// within runs f, whose reads and writes end with ctx. A panic in it becomes an error.
func (s *socket) within(ctx context.Context, f func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("internal error in D-Bus: %v", p)
		}
	}()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_ = s.conn.SetDeadline(time.Time{}) // if it is closed, f finds out
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = s.conn.SetDeadline(time.Now())
		close(interrupted)
	})
	defer func() {
		if !stop() {
			<-interrupted // or it might cut the next call short
		}
	}()
	if err = f(); errors.Is(err, os.ErrDeadlineExceeded) {
		return context.Cause(ctx)
	}
	return err
}

// authenticate is the D-Bus specification's opening, by the socket's credentials.
func (s *socket) authenticate() error {
	for _, step := range [][2]string{
		{fmt.Sprintf("\x00AUTH EXTERNAL %x", strconv.Itoa(os.Geteuid())), "OK"},
		{"NEGOTIATE_UNIX_FD", "AGREE_UNIX_FD"},
	} {
		if err := s.write([]byte(step[0] + "\r\n")); err != nil {
			return err
		}
		for !bytes.HasSuffix(s.in, []byte("\r\n")) && len(s.in) < maxAuthLine {
			if err := s.fill(); err != nil {
				return err
			}
		}
		if !bytes.HasPrefix(s.in, []byte(step[1])) {
			return fmt.Errorf("it answered %.40q", bytes.TrimSpace(s.in))
		}
		s.in = nil
	}
	return s.write([]byte("BEGIN\r\n"))
}

func (s *socket) write(b []byte) error {
	_, err := s.conn.Write(b)
	return err
}

// send returns the serial that it gave the message.
func (s *socket) send(m *dbus.Message) (uint32, error) {
	if len(m.Body) > 0 {
		m.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(m.Body...))
	}
	var b bytes.Buffer
	if err := m.EncodeTo(&b, binary.LittleEndian); err != nil {
		return 0, err
	}
	s.serial++
	binary.LittleEndian.PutUint32(b.Bytes()[serialAt:], s.serial)
	return s.serial, s.write(b.Bytes())
}

// receive returns the next message. One that is interrupted is finished by the next call.
func (s *socket) receive() (*dbus.Message, error) {
	for {
		if m, err := s.next(); m != nil || err != nil {
			return m, err
		}
		if err := s.fill(); err != nil {
			return nil, err
		}
	}
}

// next takes a message from what has been read, if a whole one is there.
func (s *socket) next() (*dbus.Message, error) {
	if len(s.in) < fixedHeader {
		return nil, nil
	}
	var order binary.ByteOrder = binary.LittleEndian
	if s.in[0] == 'B' {
		order = binary.BigEndian
	}
	length := fixedHeader + (uint64(order.Uint32(s.in[fieldsLenAt:]))+7)&^7 + uint64(order.Uint32(s.in[bodyLengthAt:]))
	if length > maxMessage {
		return nil, errGarbled
	} else if uint64(len(s.in)) < length {
		return nil, nil
	}
	m, err := dbus.DecodeMessageWithFDs(bytes.NewReader(s.in[:length]), s.fds[s.taken:])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errGarbled, err)
	}
	count := header[uint32](m, dbus.FieldUnixFDs)
	if uint64(count) > uint64(len(s.fds)-s.taken) {
		return nil, fmt.Errorf("%w: its sockets did not come", errGarbled)
	}
	s.in, s.taken = s.in[length:], s.taken+int(count)
	return m, nil
}

func (s *socket) fill() error {
	data, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(4*maxRights))
	n, controlLength, _, _, err := s.conn.ReadMsgUnix(data, control)
	if err != nil {
		return err
	}
	s.in = append(s.in, data[:n]...)
	parts, err := unix.ParseSocketControlMessage(control[:controlLength])
	for _, part := range parts {
		fds, _ := unix.ParseUnixRights(&part) // other kinds hold none
		s.fds = append(s.fds, fds...)
	}
	return err
}

// header returns the zero value for a field that the message lacks.
func header[T any](m *dbus.Message, field dbus.HeaderField) T {
	value, _ := m.Headers[field].Value().(T)
	return value
}

func (s *socket) close() {
	for _, fd := range s.fds {
		unix.Close(fd)
	}
	s.fds, s.taken = nil, 0
	s.conn.Close()
}
