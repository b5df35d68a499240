package e2e

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/virtual"
)

// keeper is a device server that greets its callers, and keeps the reader's bytes from one
// connection for the next.
type keeper struct {
	port    string
	line    net.Conn
	running sync.WaitGroup

	mu     sync.Mutex
	caller *net.TCPConn // nil while bytes are kept
	kept   []byte
	onMark func(*net.TCPConn) // what befalls the connection that next carries keeperMark
}

var keeperMark = []byte("a debit")

func startKeeper(t *testing.T, host string, card *isocard.Card) *keeper {
	t.Helper()
	firmware := virtual.New(virtual.ACR1281S())
	testutil.Must(t, firmware.Insert(1, card))
	reader, err := serialport.Listen(firmware.Interface(0), serialport.Options{})
	testutil.Must(t, err)
	t.Cleanup(reader.Close)
	k := &keeper{}
	k.line, err = net.Dial("tcp", reader.Path())
	testutil.Must(t, err)
	listener, err := net.Listen("tcp", host+":0")
	testutil.Must(t, err)
	_, k.port, _ = net.SplitHostPort(listener.Addr().String())
	k.running.Go(func() { pump(k.line, k.fromReader) })
	k.running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			k.take(conn.(*net.TCPConn))
			defer conn.Close()
		}
	})
	t.Cleanup(func() {
		listener.Close()
		k.line.Close()
		k.running.Wait()
	})
	return k
}

func pump(from net.Conn, to func([]byte)) {
	b := make([]byte, 1024)
	for n, err := from.Read(b); err == nil; n, err = from.Read(b) {
		to(b[:n])
	}
}

func (k *keeper) take(conn *net.TCPConn) {
	k.mu.Lock()
	defer k.mu.Unlock()
	_, _ = conn.Write(append([]byte("\r\nport 1, 9600 N81\r\n"), k.kept...))
	k.caller, k.kept = conn, nil
	k.running.Go(func() {
		pump(conn, func(b []byte) {
			k.mu.Lock()
			defer k.mu.Unlock()
			if k.onMark != nil && bytes.Contains(b, keeperMark) {
				k.onMark(conn)
				k.caller, k.onMark = nil, nil
			}
			_, _ = k.line.Write(b)
		})
	})
}

func (k *keeper) fromReader(b []byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.caller == nil {
		k.kept = append(k.kept, b...)
	} else {
		_, _ = k.caller.Write(b)
	}
}

func TestADebitRunsOnceHoweverItsConnectionEnds(t *testing.T) {
	inserted := isocard.New(nil)
	k := startKeeper(t, "127.0.0.1", inserted)
	d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Gate", Device: "tcp:127.0.0.1:" + k.port}}})
	slot := pcscd.WaitReaders(t, "Gate", 3)[1]
	for i, c := range []struct {
		name string
		end  func(*net.TCPConn)
	}{
		{"closed", func(c *net.TCPConn) { _ = c.Close() }},
		{"half closed", func(c *net.TCPConn) { _ = c.CloseWrite() }},
		{"reset", func(c *net.TCPConn) { _, _ = c.SetLinger(0), c.Close() }},
		{"cut inside a frame", func(c *net.TCPConn) {
			_, _ = c.Write(testutil.Hex("02 00 00 03  02 80 FF 00 00 00 01"))
			_ = c.Close()
		}},
		{"silent", func(*net.TCPConn) {}},
		{"pcscd restarts", nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			eventuallyEchoes(t, slot, 8)
			card, err := pcscd.Context(t).Connect(slot, pcsc.Shared, pcsc.AnyProtocol)
			testutil.Must(t, err)
			k.mu.Lock()
			if k.onMark = c.end; c.end == nil {
				k.onMark = func(*net.TCPConn) {}
			}
			k.mu.Unlock()
			result := make(chan error, 1)
			go func() {
				_, err := card.Transmit(testutil.Hex(fmt.Sprintf("80 40 00 00 %02X %X 00", len(keeperMark), keeperMark)))
				result <- err
			}()
			testutil.Eventually(t, "the card has run the debit", func() bool { return inserted.Debits() > i })
			if c.end == nil {
				d.Stop(t, syscall.SIGKILL)
			}
			if <-result == nil {
				t.Error("the debit succeeded with no reply")
			}
			if c.end == nil {
				d.Start(t)
				defer d.Stop(t, syscall.SIGTERM)
			}
			if eventuallyEchoes(t, slot, 8); inserted.Debits() != i+1 {
				t.Errorf("%d debits ran %d times", i+1, inserted.Debits())
			}
		})
	}
}

func TestADeviceServerIsReachedByNameAndOverIPv6(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	hosts := map[string]string{"Named": "LocalHost", "Six": "[::1]"}
	for name, host := range hosts {
		k := startKeeper(t, strings.Replace(host, "LocalHost", "127.0.0.1", 1), isocard.New(nil))
		toolSays(t, []string{"add", "tcp", host + ":" + k.port, "--name", name}, `Found "ACR1281S_V`)
	}
	d.Start(t)
	for name := range hosts {
		eventuallyEchoes(t, pcscd.WaitReaders(t, name, 3)[1], 255)
	}
	doctorFinds(t)
	for name := range hosts {
		toolSays(t, []string{"remove", name}, "Removed")
	}
}
