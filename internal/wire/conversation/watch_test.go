package conversation

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/linux/fdwait"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/presence"
)

// socketReader is a Pollable reader that answers at once through a socket pair.
type socketReader struct {
	near, far int
	waiter    *fdwait.Waiter
	in, out   []byte
	icc       atomic.Uint32

	wakes, listens atomic.Int32
	drained        atomic.Bool
}

func (s *socketReader) Send(b []byte) error {
	m := ccidmsg.Message(b)
	s.out = ccidmsg.Reply{Type: m.Type().AnsweredBy(), Seq: m.Seq(), ICC: ccidmsg.ICCStatus(s.icc.Load())}.Append(s.out[:0], nil)
	_, err := unix.Write(s.far, s.out)
	return err
}

func (s *socketReader) Receive(deadline time.Time) ([]byte, error) {
	if err := s.waiter.Wait(s.near, unix.POLLIN, deadline); err != nil {
		return nil, err
	}
	n, err := unix.Read(s.near, s.in)
	return s.in[:max(n, 0)], err
}

func (s *socketReader) Listen(deadline time.Time) ([]byte, error) {
	s.listens.Add(1)
	return s.Receive(deadline)
}

func (s *socketReader) PollFD() (int, int16, bool) {
	s.drained.Store(true)
	return s.near, unix.POLLIN, true
}

func (s *socketReader) Wake() {
	s.wakes.Add(1)
	s.waiter.Wake()
}

func (s *socketReader) Close() error {
	_, _ = unix.Close(s.near), unix.Close(s.far)
	return s.waiter.Close()
}

func newSocketReader(t *testing.T) *socketReader {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	transport := &socketReader{near: fds[0], far: fds[1], in: make([]byte, 64)}
	if transport.waiter, err = fdwait.New(); err != nil {
		t.Fatal(err)
	}
	return transport
}

func TestCommandsLeaveTheListenerAsleepAndItStillHearsNotices(t *testing.T) {
	transport := newSocketReader(t)
	r := New(Options{Transport: transport, Notices: true, Parallel: 1, Timeout: time.Minute, Changed: func(int, bool) {}})
	slot := r.AddSlot(presence.NewSlot(), SlotOptions{Removable: true})
	slot.Present()
	ended := make(chan error)
	go func() { ended <- r.Watch() }()
	defer func() {
		r.Close()
		if err := <-ended; !errors.Is(err, ErrClosed) {
			t.Errorf("Watch ended with %v", err)
		}
	}()
	testutil.Eventually(t, "Watch sleeps", transport.drained.Load)

	listens := transport.listens.Load()
	allocations := testing.AllocsPerRun(500, func() {
		if err := slot.Begin(); err != nil {
			t.Fatal(err)
		}
		defer slot.End()
		if _, err := slot.Exchange(Command{Type: ccidmsg.XfrBlock}); err != nil {
			t.Fatal(err)
		}
	})
	if wakes, listens := transport.wakes.Load(), transport.listens.Load()-listens; allocations != 0 || wakes != 0 || listens != 0 {
		t.Errorf("%v allocations a command, %d wake-ups, %d calls of Listen", allocations, wakes, listens)
	}

	transport.icc.Store(uint32(ccidmsg.ICCAbsent))
	if _, err := unix.Write(transport.far, testutil.Hex("50 02")); err != nil {
		t.Fatal(err)
	}
	testutil.Eventually(t, "the card has left", func() bool { return !slot.State().Card() })
}

// A command wakes a listening Watch, whose call may have ended by itself just then.
func TestAWakeThatIsLeftOverHidesNoSwapFromACommand(t *testing.T) {
	transport := newSocketReader(t)
	r := New(Options{Transport: transport, Notices: true, Parallel: 1, Timeout: time.Minute, Changed: func(int, bool) {}})
	defer r.Close()
	slot := r.AddSlot(presence.NewSlot(), SlotOptions{Removable: true, Kind: presence.Kind{Contactless: true}})
	slot.Note(presence.NoticeIn)
	slot.Present()
	slot.Note(presence.PoweredOn)

	transport.Wake()
	if _, err := unix.Write(transport.far, testutil.Hex("50 03")); err != nil {
		t.Fatal(err)
	}
	err := slot.Begin()
	if err == nil {
		slot.End()
	}
	if !errors.Is(err, ErrNoCard) {
		t.Errorf("a command for the old card began with %v", err)
	}
}
