package serialframe

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/ccidmsg"
)

const ms = time.Millisecond

// host uses a transport as a ccid.Reader does.
type host struct {
	*testing.T
	*world
	port   Port
	tr     *transport
	number uint32
	seq    byte
	events int
}

func simulate(t *testing.T, seed uint64, test func(*host)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := &host{T: t, world: newWorld(seed)}
		h.tr = newTransport(h.world, logging.Logger{})
		defer func() {
			if t.Failed() {
				t.Logf("seed %d:\n%s", seed, h.world)
			}
		}()
		test(h)
	})
}

func (h *host) dial() error {
	d := newDialer(context.Background(), h.world, "the line", logging.Logger{})
	d.seq, h.tr = h.seq, d.transport
	_, err := h.port.setUp(d, 230400, true)
	h.seq = d.seq
	return err
}

func (h *host) exchange(kind ccidmsg.Type, data []byte, timeout time.Duration) (ccidmsg.Message, error) {
	h.seq++
	if err := h.tr.Send(ccidmsg.Append(nil, kind, 0, h.seq, [3]byte{}, data)); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(timeout); ; {
		message, err := h.tr.Receive(deadline)
		if err != nil {
			h.tr.Abandon(0, h.seq)
			return nil, err
		}
		if reply, ok := ccidmsg.Parse(message); !ok {
			h.events++
		} else if reply.CommandStatus() != ccidmsg.TimeExtension && reply.Seq() == h.seq {
			return reply, nil
		}
	}
}

// debit sends a new number and more data. Success must mean that the card ran it.
func (h *host) debit(more []byte, timeout time.Duration) error {
	h.Helper()
	h.number++
	data := append(binary.BigEndian.AppendUint32(nil, h.number), more...)
	reply, err := h.exchange(ccidmsg.XfrBlock, data, timeout)
	h.tell("debit %d: %v", h.number, err)
	if err == nil {
		// Damage in several places can slip past an XOR, so on a spoiled line only the runs are sure.
		got, _ := reply.Data()
		if h.runs[h.seq] == 0 || !h.spoiled && !bytes.HasPrefix(got, data[:4]) {
			h.Fatalf("debit %d ran %d times and gave %X", h.number, h.runs[h.seq], got)
		}
	}
	return err
}

func (h *host) mustDebit(more []byte) {
	h.Helper()
	if err := h.debit(more, time.Minute); err != nil || h.runs[h.seq] != 1 {
		h.Fatalf("debit %d ran %d times: %v", h.number, h.runs[h.seq], err)
	}
}

func (h *host) idle(d time.Duration) {
	for deadline := time.Now().Add(d); time.Now().Before(deadline); {
		if _, err := h.tr.Receive(deadline); err == nil {
			h.events++
		}
	}
}

func (h *host) noneRanTwice() {
	h.Helper()
	h.idle(time.Minute)
	for seq, runs := range h.runs {
		if runs > 1 {
			h.Errorf("the debit with bSeq %02X ran %d times", seq, runs)
		}
	}
}

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

func (w *world) spoil(y *way) {
	w.spoiled = true
	share := func() float64 { return pick(w, 0, 0, 0, 0.05, 0.2, 0.5) }
	*y = way{
		free: y.free, delay: pick(w, 0, 0, 16*ms, w.upTo(600*ms), w.upTo(2*time.Second), w.upTo(6*time.Second)),
		jitter: pick(w, 0, 0, 16*ms, 300*ms, 2*time.Second),
		loss:   share(), flip: share(), cut: share(), stall: share(), stray: share(), echo: share(),
	}
}

// framesInData looks like an ACK, a rejection, an event and a NAK.
var framesInData = hex("02 00 00 03  02 FF FF 03  02 50 03 53 03  02 00 00 00 00 00 00 00 00 00 00 00 03")

func TestNoMixOfDelayLossDamageAndEchoRunsACommandTwice(t *testing.T) {
	var answered, resent int
	for seed := range uint64(400) {
		simulate(t, seed, func(h *host) {
			w := h.world
			w.queues, w.extends, w.twice = w.chance(0.2), w.chance(0.3), pick(w, 0, 0, 0.3)
			for n := range 30 {
				if n%6 == 0 { // congestion comes and goes
					w.spoil(&w.toReader)
					w.spoil(&w.back)
					w.toReader.echo = pick(w, 0, 1, w.toReader.echo)
				}
				w.cardTime = pick(w, 5*ms, 5*ms, w.upTo(2*time.Second))
				if w.chance(0.1) {
					w.after(w.upTo(time.Second), func() { w.message(0x50, 0x0C) })
				}
				if w.chance(0.2) {
					_, _ = h.exchange(ccidmsg.GetSlotStatus, nil, 3*time.Second)
				}
				var more []byte
				if w.chance(0.8) {
					more = pick(w, []byte{0}, framesInData)
				}
				w.sends = 0
				if h.debit(more, pick(w, time.Minute, time.Minute, w.upTo(3*time.Second))) == nil {
					answered++
					resent += min(w.sends-1, 1)
				}
				h.idle(pick(w, 0, w.upTo(500*ms), w.upTo(3*time.Second)))
			}
			h.noneRanTwice()
		})
	}
	// Failing every command, or never sending one again, would keep the promise too.
	if t.Logf("%d of 12000 answered, %d of them sent again", answered, resent); answered < 4000 || resent < 200 {
		t.Error("too few")
	}
}

func TestLateRepeatsOfTheLastReplyProveNothing(t *testing.T) {
	for delay := 200 * ms; delay < 4500*ms; delay += 300 * ms {
		for pause := time.Duration(0); pause < time.Second; pause += 75 * ms {
			simulate(t, 0, func(h *host) {
				h.back.delay = delay
				for range 10 {
					h.mustDebit([]byte{0})
					h.idle(pause)
				}
				h.noneRanTwice()
			})
		}
	}
}

func TestACommandThatWasLostOnASlowLineIsStillSentAgain(t *testing.T) {
	simulate(t, 0, func(h *host) {
		h.back.delay = 1400 * ms
		h.mustDebit(nil)
		lost := false
		h.toReader.lose = func([]byte) bool { defer func() { lost = true }(); return !lost }
		h.mustDebit(nil)
		h.noneRanTwice()
	})
}

func TestFlawsThatLoseNothingCostNothing(t *testing.T) {
	for name, flaw := range map[string]func(*world){
		"echo":        func(w *world) { w.toReader.echo = 1 },
		"stray bytes": func(w *world) { w.back.stray = 1 },
		"16 ms":       func(w *world) { w.back.delay, w.back.jitter, w.back.stall = 16*ms, 16*ms, 1 },
		"1.4 s":       func(w *world) { w.back.delay = 1400 * ms },
		"stalls":      func(w *world) { w.back.jitter, w.back.stall = 200*ms, 1 },
		"all":         func(w *world) { w.toReader.echo, w.back.stray, w.back.jitter, w.back.stall = 1, 1, 16*ms, 1 },
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(10) {
				simulate(t, seed, func(h *host) {
					flaw(h.world)
					if err := h.dial(); err != nil || h.readerSpeed != 230400 {
						h.Fatalf("at %d: %v", h.readerSpeed, err)
					}
					for _, h.cardTime = range []time.Duration{5 * ms, 1500 * ms, 5 * ms, 4 * time.Second, 20 * time.Second, 5 * ms} {
						h.mustDebit(nil)
						h.mustDebit(framesInData)
					}
					if h.noneRanTwice(); h.events != 0 && name != "stalls" {
						h.Errorf("%d false events", h.events)
					}
				})
			}
		})
	}
}

func TestARestartDuringACommandIsSeenThroughEchoAndStrayBytes(t *testing.T) {
	simulate(t, 0, func(h *host) {
		h.toReader.echo, h.back.stray, h.back.delay = 1, 1, 16*ms
		testutil.Must(h, h.dial())
		h.cardTime = time.Hour
		h.after(time.Second, func() { h.busy, h.last, h.readerSpeed = false, nil, bootSpeed })
		if err := h.debit(nil, 6*time.Second); err == nil || !strings.Contains(err.Error(), "restarted") {
			h.Error(err)
		}
	})
}

func TestALineThatDamagesLongFramesStepsDownAndStaysDown(t *testing.T) {
	for _, long := range []string{"command", "reply"} {
		for limit, failures := range map[int]int{115200: 1, 38400: 3, 9600: 5} {
			t.Run(fmt.Sprint(long, limit), func(t *testing.T) {
				simulate(t, 0, func(h *host) {
					var more []byte
					if long == "command" {
						h.toReader.longUpTo, more = limit, make([]byte, 200)
					} else {
						h.back.longUpTo = limit
					}
					for n := range failures + 3 {
						testutil.Must(h, h.dial())
						err := h.debit(more, time.Minute)
						if n >= failures {
							testutil.Must(h, err)
						} else if err == nil || errors.Is(err, ccid.ErrReplyLost) || !strings.Contains(err.Error(), "going slower") {
							h.Fatalf("at %d: %v", h.readerSpeed, err)
						}
					}
					h.readerSpeed = bootSpeed // its power was cut
					if testutil.Must(h, h.dial()); h.readerSpeed != limit {
						h.Errorf("the reader is at %d", h.readerSpeed)
					}
					h.noneRanTwice()
				})
			})
		}
	}
}

func TestNobodySendsTheReaderWhereThePortCannotFollow(t *testing.T) {
	simulate(t, 0, func(h *host) {
		h.topSpeed = 115200
		testutil.Must(h, h.dial())
		for _, c := range []struct {
			mode   byte
			status ccidmsg.CommandStatus
			speed  int
		}{{0x86, ccidmsg.Failed, 115200}, {0x09, ccidmsg.Failed, 115200}, {0x82, ccidmsg.Succeeded, 38400}} {
			reply, err := h.exchange(ccidmsg.Escape, []byte{setMode, c.mode}, time.Second)
			if testutil.Must(h, err); reply.CommandStatus() != c.status || h.readerSpeed != c.speed {
				h.Errorf("mode %02X gave %X, and the reader is at %d", c.mode, reply, h.readerSpeed)
			}
			h.mustDebit(nil)
		}
	})
}

func TestACommandThatIsLostAfterASlowCardIsStillSentAgain(t *testing.T) {
	for _, slow := range []time.Duration{6 * time.Second, 80 * time.Second} {
		simulate(t, 0, func(h *host) {
			h.cardTime = slow
			testutil.Must(h, h.debit(nil, 90*time.Second))
			lost := false
			h.cardTime, h.toReader.lose = 5*ms, func([]byte) bool { defer func() { lost = true }(); return !lost }
			testutil.Must(h, h.debit(nil, 20*time.Second))
			h.noneRanTwice()
		})
	}
}
