package serialframe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/config"
	"goifd/virtual"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// bare returns a transport and the far end of its line, with no firmware of ours behind it.
func bare(t testing.TB) (*transport, *os.File) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	testutil.Must(t, err)
	far := os.NewFile(uintptr(fd), "ptmx")
	testutil.Must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	testutil.Must(t, err)
	l, err := openTTY(fmt.Sprint("/dev/pts/", number))
	testutil.Must(t, err)
	t.Cleanup(func() {
		testutil.Must(t, l.close())
		testutil.Must(t, far.Close())
	})
	return newTransport(l, logging.Logger{}), far
}

func soon() time.Time { return time.Now().Add(30 * time.Second) }

func TestPrintedFramesMatchByteForByte(t *testing.T) {
	tr, far := bare(t)
	receive := func(frame string) {
		t.Helper()
		if got, err := tr.Receive(soon()); err != nil || !bytes.Equal(got, body(hex(frame))) {
			t.Fatalf("received %X, %v; want the inside of %s", got, err, frame)
		}
	}
	for i, text := range printedCommands {
		want := hex(text)
		_, err := far.Write(hex("02 00 00 03  02 50 03 53 03" + printedReplies[i] + "02 50 02 52 03"))
		testutil.Must(t, err)
		testutil.Must(t, tr.Send(body(want)))
		got := make([]byte, len(want))
		if _, err := io.ReadFull(far, got); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("sent %X, %v; want %X", got, err, want)
		}
		receive("02 50 03 53 03")
		receive(printedReplies[i])
		receive("02 50 02 52 03")
	}
	if tr.line.speed() != 115200 {
		t.Errorf("the line is at %d", tr.line.speed())
	}
}

func TestAnExchangeAllocatesNothing(t *testing.T) {
	tr, far := bare(t)
	command, answer, sink := hex(printedCommands[4]), hex("02 00 00 03"+printedReplies[4]), make([]byte, 64)
	n := testing.AllocsPerRun(200, func() {
		testutil.Must(t, tr.Send(body(command)))
		_, err := far.Read(sink)
		testutil.Must(t, err)
		_, err = far.Write(answer)
		testutil.Must(t, err)
		_, err = tr.Receive(soon())
		testutil.Must(t, err)
	})
	if n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestQueuedEventsNeedNoWait(t *testing.T) {
	tr, far := bare(t)
	_, err := far.Write(hex("02 50 03 53 03  02 50 02 52 03  02"))
	testutil.Must(t, err)
	fd, events, _ := tr.PollFD()
	testutil.Eventually(t, "the bytes are there", func() bool {
		n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
		return n == 1
	})
	for i, want := range []string{"50 03", "50 02"} {
		got, err := tr.Receive(time.Now())
		if _, _, idle := tr.PollFD(); err != nil || !bytes.Equal(got, hex(want)) || idle != (i == 1) {
			t.Errorf("got %X, %v, idle: %v; want %s", got, err, idle, want)
		}
	}
}

func TestWakeEndsAWait(t *testing.T) {
	tr, _ := bare(t)
	tr.Wake()
	if _, err := tr.Receive(soon()); !errors.Is(err, ccid.ErrWoken) {
		t.Error(err)
	}
	if _, err := tr.Receive(time.Now()); !errors.Is(err, ccid.ErrTimeout) {
		t.Error(err)
	}
}

// Whatever the reader sends, the only reply that ends a command has its slot and bSeq, and once an
// ACK has come the command is not sent again.
func FuzzLine(f *testing.F) {
	f.Add(hex("02 00 00 03"+printedReplies[4]), uint8(3))
	f.Add(hex("02 FF FF 03 02 50 03 53 03 02 80"), uint8(200))
	tr, far := bare(f)
	go io.Copy(io.Discard, far) //nolint:errcheck // it ends when the line closes
	f.Fuzz(func(t *testing.T, wire []byte, step uint8) {
		*tr = *newTransport(tr.line, tr.log)
		testutil.Must(t, tr.Send(body(hex(printedCommands[4]))))
		for len(wire) > 0 && tr.pending.active {
			tr.to, tr.from = copy(tr.in[:], tr.in[tr.from:tr.to]), 0
			n := copy(tr.in[tr.to:], wire[:min(len(wire), int(step)+1)])
			wire, tr.to = wire[n:], tr.to+n
			for message := []byte{}; message != nil && tr.pending.active; {
				if message, _ = tr.nextMessage(); !tr.pending.active && (message[5] != 1 || message[6] != 0) {
					t.Fatalf("%X ended the command", message)
				}
			}
			if before := tr.pending; before.active && step%2 == 1 && tr.silence() == nil && before.taken && tr.pending.sends > before.sends {
				t.Fatal("a command that was taken was sent again")
			}
		}
	})
}

func simulated(t *testing.T, options serialport.Options) *serialport.Port {
	t.Parallel()
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), virtual.New(virtual.ACR1281S()).Interface(0), options)
	testutil.Must(t, err)
	t.Cleanup(port.Close)
	return port
}

func TestDialFindsTheSpeedAndRaisesIt(t *testing.T) {
	for name, c := range map[string]struct {
		options       serialport.Options
		maxBaud, want int
		complaints    int
	}{
		"fresh":          {maxBaud: 230400, want: 230400},
		"left at 115200": {options: serialport.Options{Speed: 115200}, maxBaud: 230400, want: 230400},
		"left at 19200":  {options: serialport.Options{Speed: 19200}, maxBaud: 230400, want: 230400},
		"capped":         {options: serialport.Options{Speed: 230400}, maxBaud: 57600, want: 57600},
		"reader refuses": {options: serialport.Options{AcceptsUpTo: 115200}, maxBaud: 230400, want: 115200},
		"line too long":  {options: serialport.Options{WorksUpTo: 115200}, maxBaud: 230400, want: 115200, complaints: 1},
	} {
		t.Run(name, func(t *testing.T) {
			reader := simulated(t, c.options)
			settings := config.Default()
			settings.MaxBaud = c.maxBaud
			var log testutil.Log
			port := Port{Path: reader.Path()}
			for range 2 {
				link, err := port.Dial(context.Background(), settings, log.Logger())
				testutil.Must(t, err)
				if speed, events := reader.Mode(); speed != c.want || !events {
					t.Errorf("the reader is at %d, events %v", speed, events)
				}
				testutil.Must(t, link.Transport.Close())
			}
			// Under qemu-user the port lacks 128000.
			got := slices.DeleteFunc(log.Lines(logging.Error), func(line string) bool { return strings.Contains(line, "128000") })
			if len(got) != c.complaints {
				t.Errorf("logged %q", got)
			}
		})
	}
}

func TestProbe(t *testing.T) {
	reader := simulated(t, serialport.Options{Speed: 57600})
	if version, err := Probe(reader.Path()); err != nil || version != "ACR1281S_V303.0" {
		t.Errorf("got %q, %v", version, err)
	}
	if speed, _ := reader.Mode(); speed != 57600 {
		t.Errorf("the reader is now at %d", speed)
	}
	reader.PowerOff()
	if _, err := Probe(reader.Path()); err == nil || errors.Is(err, ErrUnusable) || !strings.Contains(err.Error(), "no reader answers") {
		t.Error(err)
	}
}
