package pcscd

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
)

// patience ends a broken test; nothing is timed by it.
const patience = 60 * time.Second

// Context returns a connection to pcscd that lasts until the test ends.
func Context(t testing.TB) *pcsc.Context {
	t.Helper()
	ctx, err := pcsc.Establish()
	testutil.Must(t, err)
	t.Cleanup(func() { _ = ctx.Release() }) // pcscd may be gone
	return ctx
}

// Readers returns the readers whose names hold part, by pcscd's index and then by slot.
func Readers(t testing.TB, part string) []string {
	t.Helper()
	ctx, err := pcsc.Establish()
	testutil.Must(t, err)
	all, err := ctx.Readers()
	if errors.Is(err, pcsc.ErrUnsupported) {
		all, err = readersElsewhere(t), nil
	}
	testutil.Must(t, errors.Join(err, ctx.Release()))
	all = slices.DeleteFunc(all, func(name string) bool { return !strings.Contains(name, part) })
	const suffix = len("00 00") // pcscd's reader index and slot
	slices.SortFunc(all, func(a, b string) int { return strings.Compare(a[len(a)-suffix:], b[len(b)-suffix:]) })
	return all
}

// WaitReaders waits until Readers gives exactly count names, and returns them.
func WaitReaders(t testing.TB, part string, count int) []string {
	t.Helper()
	for limit := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		names := Readers(t, part)
		if len(names) == count {
			return names
		}
		if time.Now().After(limit) {
			t.Fatalf("want %d readers named %q; pcscd has %q", count, part, Readers(t, ""))
		}
	}
}

// WaitState waits until a reader's state satisfies ok, and returns it.
func WaitState(t testing.TB, reader, what string, ok func(pcsc.State) bool) pcsc.ReaderState {
	t.Helper()
	ctx, err := pcsc.Establish()
	testutil.Must(t, err)
	defer ctx.Release() //nolint:errcheck // pcscd may be gone
	states := []pcsc.ReaderState{{Reader: reader}}
	for limit := time.Now().Add(patience); time.Now().Before(limit); {
		// The library does not compare event counts while the caller's is zero, so look again often.
		err := ctx.StatusChange(states, 200*time.Millisecond)
		if errors.Is(err, pcsc.ErrUnsupported) {
			states[0], err = stateElsewhere(t, reader)
		}
		if errors.Is(err, pcsc.ErrTimeout) {
			states[0].State = pcsc.StateUnaware
			continue
		}
		if err != nil {
			t.Fatalf("waiting until %q %s: %v", reader, what, err)
		}
		if ok(states[0].State) {
			return states[0]
		}
	}
	last, err := ctx.State(reader)
	t.Fatalf("gave up waiting until %q %s; its state is %#x (%v)", reader, what, last.State, err)
	return last
}

// WaitCard waits until a reader holds a card, and returns its ATR: empty for a mute card.
func WaitCard(t testing.TB, reader string) []byte {
	t.Helper()
	return WaitState(t, reader, "has a card", func(s pcsc.State) bool { return s.Has(pcsc.StatePresent) }).ATR
}

// WaitEmpty waits until a reader holds no card.
func WaitEmpty(t testing.TB, reader string) {
	t.Helper()
	WaitState(t, reader, "is empty", func(s pcsc.State) bool { return s.Has(pcsc.StateEmpty) })
}

// Connect waits for a card and connects to it, shared, on a context of its own.
func Connect(t testing.TB, reader string) *pcsc.Card {
	t.Helper()
	WaitCard(t, reader)
	return connect(t, reader, pcsc.Shared, pcsc.AnyProtocol)
}

// Direct connects to a reader, with or without a card, on a context of its own.
func Direct(t testing.TB, reader string) *pcsc.Card {
	t.Helper()
	return connect(t, reader, pcsc.Direct, pcsc.NoProtocol)
}

func connect(t testing.TB, reader string, mode pcsc.ShareMode, protocols pcsc.Protocol) *pcsc.Card {
	t.Helper()
	card, err := Context(t).Connect(reader, mode, protocols)
	if err != nil {
		t.Fatalf("connecting to %q: %v", reader, err)
	}
	t.Cleanup(func() { _ = card.Disconnect(pcsc.Leave) }) // the reader may be gone
	return card
}

// Transmit returns the reply to a command that must get one.
func Transmit(t testing.TB, card *pcsc.Card, command []byte) []byte {
	t.Helper()
	reply, err := card.Transmit(command)
	if err != nil {
		t.Fatalf("%s: %v", brief(command), err)
	}
	return reply
}

// Expect sends a command and checks its reply, both written in hex.
func Expect(t testing.TB, card *pcsc.Card, command, reply string) {
	t.Helper()
	ExpectBytes(t, card, testutil.Hex(command), testutil.Hex(reply))
}

// ExpectBytes sends a command and checks its reply.
func ExpectBytes(t testing.TB, card *pcsc.Card, command, reply []byte) {
	t.Helper()
	if got := Transmit(t, card, command); !bytes.Equal(got, reply) {
		t.Fatalf("%s\n got %s\nwant %s", brief(command), brief(got), brief(reply))
	}
}

func brief(b []byte) string {
	if len(b) > 80 {
		return fmt.Sprintf("% X ... % X (%d bytes)", b[:40], b[len(b)-8:], len(b))
	}
	return fmt.Sprintf("% X", b)
}
