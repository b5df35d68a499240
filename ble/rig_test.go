package ble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/linux/bluez"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/virtual"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var hex = testutil.Hex

const (
	// long ends a broken test; short is for a wait that is meant to run out.
	long  = 30 * time.Second
	short = 400 * time.Millisecond

	debit   = "80 40 00 00 00"
	nothing = "80 30 00 00"
)

// sockets is a peripheral that leads straight to the firmware model.
type sockets struct {
	reader   *blefront.Reader
	lacks    string
	unpaired bool
	fds      []int
}

func (s *sockets) AcquireNotify(_ context.Context, uuid string) (int, error) {
	if s.unpaired {
		return -1, bluez.ErrNotPaired
	}
	if uuid == s.lacks {
		return -1, fmt.Errorf("%w: %s", bluez.ErrNoCharacteristic, uuid)
	}
	fd, err := s.reader.Open(uuid)
	if err == nil {
		s.fds = append(s.fds, fd)
	}
	return fd, err
}

func (s *sockets) AcquireWrite(ctx context.Context, uuid string) (int, error) {
	return s.AcquireNotify(ctx, uuid)
}

func (s *sockets) ReadValue(_ context.Context, uuid string) ([]byte, error) {
	if uuid == s.lacks {
		return nil, bluez.ErrNoCharacteristic
	}
	return s.reader.Value(uuid)
}

func (s *sockets) Close() {
	for _, fd := range s.fds {
		unix.Close(fd)
	}
}

// rig is a reader with a card in it, and the means to dial it.
type rig struct {
	testing.TB
	dialer
	front    *blefront.Reader
	firmware *virtual.Firmware
	faults   *fault.Injector
	card     *isocard.Card
	lines    testutil.Log
	lacks    string // a characteristic
	unpaired bool
	connects int

	// Set by open.
	reader    *ccid.Reader
	slot      *ccid.Slot
	transport *transport
	changes   chan ccid.Change
}

func newRig(t testing.TB, version string, o blefront.Options) *rig {
	t.Setenv(blekey.FolderVariable, filepath.Join(t.TempDir(), "state"))
	r := &rig{TB: t, firmware: virtual.New(blefront.Profile(version)), card: isocard.New(nil)}
	r.must(r.firmware.Insert(0, r.card))
	r.faults = fault.New(r.firmware.Interface(0))
	r.front = blefront.New(r.faults, o)
	t.Cleanup(r.front.Close)
	t.Cleanup(r.faults.Clear)
	r.dialer = dialer{
		address: Address{0xAA, 0xBB, 0xCC, 0xDD, 0xEE, 0xFF}, keyFile: config.Default().KeyFile, log: r.lines.Logger(), patience: long,
		connect: func(context.Context) (peripheral, error) {
			r.connects++
			return &sockets{reader: r.front, lacks: r.lacks, unpaired: r.unpaired}, nil
		},
	}
	return r
}

// ready returns a rig whose card is powered.
func ready(t testing.TB, version string) *rig {
	r := newRig(t, version, blefront.Options{})
	r.open()
	r.powerOn()
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatalf("%v\nlog:\n%s", err, &r.lines)
	}
}

// try dials and hangs up.
func (r *rig) try() error {
	link, err := r.dial(r.Context())
	if err == nil {
		err = link.Transport.Close()
	}
	return err
}

func (r *rig) open() {
	r.Helper()
	if r.reader != nil {
		r.reader.Close()
	} else {
		r.Cleanup(func() {
			if r.reader != nil {
				r.reader.Close()
			}
		})
	}
	r.reader = nil
	link, err := r.dial(r.Context())
	r.must(err)
	changes := make(chan ccid.Change, 4096)
	r.reader, err = ccid.Open(r.Context(), link, ccid.Options{
		Settings: config.Default(), Log: r.log, Changed: func(_ int, c ccid.Change) { changes <- c },
	})
	r.must(err)
	r.slot, r.transport, r.changes = r.reader.Slots()[0], link.Transport.(*transport), changes
}

func (r *rig) powerOn() {
	r.Helper()
	_, err := r.slot.PowerOn()
	r.must(err)
	r.must(r.slot.SetProtocol(ccid.T1))
	r.front.Heard()
}

// watch hears events in the background, and gives the error that ends the link.
func (r *rig) watch() <-chan error {
	ended, reader, ctx := make(chan error, 1), r.reader, r.Context()
	go func() { ended <- reader.Watch(ctx) }()
	return ended
}

func (r *rig) transmit(command []byte) ([]byte, error) {
	response := make([]byte, ccid.MaxAPDU)
	n, err := r.slot.Transmit(ccid.T1, command, response)
	return response[:n], err
}

func (r *rig) expect(command, want []byte) {
	r.Helper()
	got, err := r.transmit(command)
	r.must(err)
	if !bytes.Equal(got, want) {
		r.Fatalf("the response to % .12X is % X, want % X", command, got, want)
	}
}

func (r *rig) escape(command []byte) ([]byte, error) {
	response := make([]byte, 300)
	n, err := r.slot.Escape(command, response)
	return response[:n], err
}

func (r *rig) expectHeard(want string) {
	r.Helper()
	if got := r.front.Heard(); !bytes.Equal(got, hex(want)) {
		r.Errorf("the reader heard the commands % X, want %s", got, want)
	}
}

func (r *rig) expectTries(wantAll, wantWrong int) {
	r.Helper()
	if all, wrong := r.front.KeyTries(); all != wantAll || wrong != wantWrong {
		r.Errorf("the reader judged %d keys, %d of them wrong; want %d and %d", all, wrong, wantAll, wantWrong)
	}
}

func (r *rig) expectBroken(err, want error) {
	r.Helper()
	if !errors.Is(err, want) || r.reader.Err() == nil {
		r.Fatalf("got %v, and %v from the link; want both to be: %v", err, r.reader.Err(), want)
	}
}

func (r *rig) useKey(digits string) {
	r.keyFile = filepath.Join(r.TempDir(), "key")
	r.must(os.WriteFile(r.keyFile, []byte(digits), 0o600))
}

// tamperOnce alters the next frame of one type.
func (r *rig) tamperOnce(kind frameType, alter func(frame []byte) [][]byte) {
	done := false
	r.front.SetTamper(func(k byte, frame []byte) [][]byte {
		if done || frameType(k) != kind {
			return blefront.Pieces(frame)
		}
		done = true
		return alter(frame)
	})
}

func expectText(t testing.TB, got any, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(fmt.Sprint(got), part) {
			t.Errorf("%q is missing from: %v", part, got)
		}
	}
}

func next[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(long):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}
