//go:build bench

package bench

import (
	"bytes"
	"cmp"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/virtual"
)

// Rounds returns the number of rounds: five, or GOIFD_ROUNDS.
func Rounds(t testing.TB) int {
	n, err := strconv.Atoi(cmp.Or(os.Getenv("GOIFD_ROUNDS"), "5"))
	if err != nil || n < 1 {
		t.Fatal("GOIFD_ROUNDS must be a positive number")
	}
	return n
}

// TakeTurns calls turn for each contender in each round. Another one goes first every round, and
// what a turn starts ends with it.
func TakeTurns[C any](t testing.TB, contenders []C, turn func(t testing.TB, contender C)) {
	for round := range Rounds(t) {
		for i := range contenders {
			Scoped(t, func(t testing.TB) { turn(t, contenders[(round+i)%len(contenders)]) })
		}
	}
}

// Scoped runs f with clean-ups of its own, as a subtest would, but prints nothing.
func Scoped(t testing.TB, f func(testing.TB)) {
	s := &scope{TB: t}
	defer func() {
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
	}()
	f(s)
}

type scope struct {
	testing.TB
	cleanups []func()
}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// Exchange sends an APDU n times, checks every reply, and returns the round trips in microseconds.
// Any goroutine may call it.
func Exchange(t testing.TB, card *pcsc.Card, command, want []byte, n int) Samples {
	trips, reply := make(Samples, n), make([]byte, len(want))
	for i := range trips {
		began := time.Now()
		length, err := card.TransmitInto(command, reply)
		trips[i] = Microseconds(time.Since(began))
		if err != nil || !bytes.Equal(reply[:length], want) {
			t.Errorf("a wrong reply of %d bytes, %v", length, err)
			break
		}
	}
	return trips
}

// Microseconds returns d with its fraction.
func Microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// Arrival returns the time from putting a card into slot 0 until a waiting client has its first
// reply. It calls arriving just before and answered just after, and takes the card out again.
func Arrival(t testing.TB, firmware *virtual.Firmware, reader string, card virtual.Card, command, reply []byte, arriving, answered func()) (took time.Duration) {
	Scoped(t, func(t testing.TB) {
		ctx := pcscd.Context(t)
		states := []pcsc.ReaderState{{Reader: reader, State: pcsc.StateEmpty}}
		inserted := make(chan time.Time, 1)
		// By then the client is waiting and the driver has done with the last removal.
		time.AfterFunc(50*time.Millisecond, func() {
			arriving()
			inserted <- time.Now()
			if err := firmware.Insert(0, card); err != nil {
				t.Error(err)
			}
		})
		for !states[0].State.Has(pcsc.StatePresent) {
			testutil.Must(t, ctx.StatusChange(states, time.Minute))
		}
		connection, err := ctx.Connect(reader, pcsc.Shared, pcsc.AnyProtocol)
		testutil.Must(t, err)
		pcscd.ExpectBytes(t, connection, command, reply)
		took = time.Since(<-inserted)
		answered()
		testutil.Must(t, connection.Disconnect(pcsc.Leave))
	})
	time.Sleep(30 * time.Millisecond) // the peers notice a removal 5 s late if it meets the disconnect
	firmware.Remove(0)
	pcscd.WaitEmpty(t, reader)
	return took
}
