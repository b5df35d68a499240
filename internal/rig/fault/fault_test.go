package fault

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

const (
	debit  = "6F 04000000 00 05 000000 80400000"
	paid   = "80 06000000 00 05 000000 00000001 9000"
	status = "65 00000000 00 06 000000"
	idle   = "81 00000000 00 06 000000"
	busy   = "81 00000000 00 06 40E000"
	wait   = "80 00000000 00 05 800200"
)

type bench struct {
	*testing.T
	*Injector
	card *isocard.Card
	link ccid.Transport
}

func newBench(t *testing.T) bench {
	f, card := virtual.New(virtual.ACR3901U()), isocard.New(nil)
	if err := f.Insert(0, card); err != nil {
		t.Fatal(err)
	}
	f.Interface(0).Command(testutil.Hex("62 00000000 00 00 000000"))
	in := New(f.Interface(0))
	t.Cleanup(in.Clear)
	return bench{t, in, card, virtual.Open(in).Transport}
}

// exchange checks that a command, if there is one, draws just these messages.
func (b bench) exchange(command string, want ...string) {
	b.Helper()
	if command != "" {
		b.Command(testutil.Hex(command))
	}
	for _, w := range want {
		if got, err := b.link.Receive(time.Now().Add(30 * time.Second)); err != nil || !bytes.Equal(got, testutil.Hex(w)) {
			b.Fatalf("got % X, %v; want %s", got, err, w)
		}
	}
	if got, err := b.link.Receive(time.Now()); !errors.Is(err, ccid.ErrTimeout) {
		b.Fatalf("surplus % X, %v", got, err)
	}
}

func TestEachFaultStrikesOneCommand(t *testing.T) {
	for _, c := range []struct {
		fault      Fault
		runs       int
		want, next []string
	}{
		{Fault{Kind: Drop}, 0, nil, nil},
		{Fault{Kind: Fail, Code: 0xC3}, 0, []string{"80 00000000 00 05 40C300"}, nil},
		{Fault{Kind: Swallow}, 1, nil, nil},
		{Fault{Kind: Overtaken}, 1, nil, []string{paid, idle}},
		{Fault{Kind: Hang}, 1, nil, []string{busy}},
		{Fault{Kind: Late, Delay: time.Millisecond}, 1, []string{paid}, nil},
		{Fault{Kind: Extend, N: 2, Code: 2}, 1, []string{wait, wait, paid}, nil},
		{Fault{Kind: ExtendThenHang, N: 1, Code: 2}, 1, []string{wait}, []string{busy}},
		{Fault{Kind: ExtendForever, Code: 2, Delay: time.Hour}, 1, []string{wait}, []string{busy}},
		{Fault{Kind: Repeat}, 1, []string{paid, paid}, nil},
		{Fault{Kind: Pad, N: 2}, 1, []string{paid + "0000"}, nil},
		{Fault{Kind: ShortData, N: 1}, 1, []string{"80 01000000 00 05 000000 00"}, nil},
		{Fault{Kind: Rewrite, Rewrite: func(c, r []byte) [][]byte { return [][]byte{c[:1], r[:1]} }}, 1, []string{"6F", "80"}, nil},
		{Fault{Kind: Empty, ThenReply: true}, 1, []string{"", paid}, nil},
		{Fault{Kind: Cut, N: 2}, 1, []string{strings.TrimSuffix(paid, "9000")}, nil},
		{Fault{Kind: WrongType}, 1, []string{"81" + paid[2:]}, nil},
		{Fault{Kind: WrongSlot}, 1, []string{strings.Replace(paid, "00 05", "01 05", 1)}, nil},
		{Fault{Kind: WrongSeq}, 1, []string{strings.Replace(paid, "00 05", "00 04", 1)}, nil},
		{Fault{Kind: Echo}, 1, []string{debit}, nil},
		{Fault{Kind: Answer, Bytes: []byte{1, 2}}, 1, []string{"0102"}, nil},
		{Fault{Kind: RemoveCard}, 1, []string{"5002", "80 00000000 00 05 42FE00"}, []string{"81 00000000 00 06 020000"}},
		{Fault{Kind: RemoveCardSilently}, 1, []string{"5002"}, []string{"81 00000000 00 06 020000"}},
		{Fault{Kind: EventBeforeReply}, 1, []string{paid}, nil},
	} {
		t.Run(c.fault.Kind.String(), func(t *testing.T) {
			b := newBench(t)
			c.fault.On = wire.XfrBlock
			b.Script(c.fault)
			b.exchange(status, idle)
			b.exchange(debit, c.want...)
			if c.next == nil {
				c.next = []string{idle}
			}
			b.exchange(status, c.next...)
			if b.card.Debits() != c.runs || b.Scripted() != 0 {
				t.Errorf("%d runs, %d faults left", b.card.Debits(), b.Scripted())
			}
		})
	}
}

func TestWhatEndsAnOutstandingCommand(t *testing.T) {
	for name, end := range map[string]func(bench){
		"abort": func(b bench) {
			b.Abort(0, 9)
			b.exchange("72 00000000 00 09 000000", "80 00000000 00 05 40FF00", "81 00000000 00 09 000000")
		},
		"power":   func(b bench) { b.exchange("63 00000000 00 09 000000", "81 00000000 00 09 010000") },
		"release": func(b bench) { b.Release(); b.exchange("", paid) },
		"reset":   func(b bench) { b.Reset(); b.exchange("", "5003") },
		"removal": func(b bench) { b.Firmware().Remove(0); b.exchange("", "5002") },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.Script(Fault{Kind: Hang})
			b.exchange(debit)
			end(b)
			if b.Outstanding() != 0 {
				t.Error("it is still outstanding")
			}
		})
	}
}

func TestDeafnessNeedsItsRemedy(t *testing.T) {
	b := newBench(t)
	b.Deafen(ClearHalt)
	b.exchange(status)
	b.ClearHalt()
	b.exchange(status, idle)
	b.Deafen(Reset)
	b.ClearHalt()
	b.exchange(status)
	b.LoseEvents(1)
	b.Reset()
	b.exchange(status, "81 00000000 00 06 010000")
}

func TestStaleRepliesWaitForTheNextHost(t *testing.T) {
	b := newBench(t)
	_ = b.link.Close()
	b.Inject(testutil.Hex(paid))
	b.link = virtual.Open(b.Injector).Transport
	b.exchange(status, paid, idle)
}

func TestRandomFaultsFollowTheSeed(t *testing.T) {
	draw := func(seed uint64) string {
		b := newBench(t)
		b.Random(seed, 0.5, slices.Concat(Survivable(), Fatal(), Line())...)
		var kinds []Kind
		for range 50 {
			kinds = append(kinds, b.Pick(testutil.Hex(debit)).Kind)
		}
		return fmt.Sprint(kinds)
	}
	if first := draw(1); first != draw(1) || first == draw(2) {
		t.Errorf("seed 1 gave %s", first)
	}
}
