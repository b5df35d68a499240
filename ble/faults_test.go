package ble

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

func TestALostLinkFailsItsCommandAndDoesNotRepeatIt(t *testing.T) {
	r := ready(t, "V1.20")
	r.front.HangUpInsteadOf(byte(apduReply))
	_, err := r.transmit(hex(debit))
	r.expectBroken(err, errLinkLost)
	r.open()
	r.powerOn()
	r.expect(hex(debit), hex("00000002 9000"))
}

func TestAReplyJustBeforeTheLinkEndsIsDelivered(t *testing.T) {
	r := ready(t, "V1.20")
	sent := make(chan struct{})
	r.tamperOnce(apduReply, func(frame []byte) [][]byte { close(sent); return blefront.Pieces(frame) })
	r.must(r.transport.Send(ccidMessage(wire.XfrBlock, "000000", hex(nothing))))
	next(t, sent)
	r.front.HangUp()
	expectMessage(t, r.transport, ccidMessage(wire.DataBlock, "000000", hex("9000")))
}

func TestALateReplyEndsTheLink(t *testing.T) {
	r := ready(t, "V1.20")
	r.faults.Script(fault.Fault{Kind: fault.Late, Delay: time.Hour})
	r.must(r.transport.Send(ccidMessage(wire.XfrBlock, "000000", hex(debit))))
	testutil.Eventually(t, "the reader is at work", func() bool { return r.faults.Outstanding() == 1 })
	if _, err := r.transport.Receive(time.Now()); !errors.Is(err, ccid.ErrTimeout) {
		t.Fatalf("got %v", err)
	}
	r.transport.Abandon(0, 7)
	r.faults.Release()
	if got, err := r.transport.Receive(time.Now().Add(long)); !errors.Is(err, errAbandoned) {
		t.Errorf("got % X, %v", got, err)
	}
	_, err := r.transmit(hex(debit))
	r.expectBroken(err, errAbandoned)
	r.expectHeard("6F")
}

func TestALatePresenceReplyServesOnlyAnotherQuery(t *testing.T) {
	r := ready(t, "V1.20")
	late := func() {
		r.faults.Script(fault.Fault{Kind: fault.Late, Delay: time.Hour})
		r.must(r.transport.Send(hex("65 00000000 00 01 000000")))
		testutil.Eventually(t, "the reader is at work", func() bool { return r.faults.Outstanding() == 1 })
		r.transport.Abandon(0, 1)
	}
	late()
	r.must(r.transport.Send(ccidMessage(wire.GetSlotStatus, "000000", nil)))
	r.faults.Release()
	expectMessage(t, r.transport, ccidMessage(wire.SlotStatus, "000000", nil))
	late()
	_, err := r.transmit(hex(debit))
	r.expectBroken(err, errAbandoned)
	r.expectHeard("65 65")
}

// repeatBeforeNext repeats each chosen frame at the worst time: just ahead of the next.
func repeatBeforeNext(r *rig, chosen func() bool) {
	var owed [][]byte
	r.front.SetTamper(func(_ byte, frame []byte) [][]byte {
		pieces := slices.Concat(owed, blefront.Pieces(frame))
		if owed = nil; chosen() {
			owed = blefront.Pieces(frame)
		}
		return pieces
	})
}

func always() bool { return true }

func TestARepeatedReplyIsDropped(t *testing.T) {
	r := ready(t, "V1.20")
	repeatBeforeNext(r, always)
	for i := range byte(20) {
		r.expect(hex(debit), []byte{0, 0, 0, i + 1, 0x90, 0})
		r.expect(hex(nothing), hex("9000"))
		r.expect(hex(nothing), hex("9000"))
	}
	command, _ := echo(600)
	command[1] = 0x30
	r.expect(command, hex("9000"))
}

func TestARepeatedReplyThatCouldPassForTheNextEndsTheLink(t *testing.T) {
	r := ready(t, "V1.14")
	repeatBeforeNext(r, always)
	r.expect(hex(nothing), hex("9000"))
	r.expect(hex(nothing), hex("9000"))
	r.expect(hex(debit), hex("00000001 9000"))
	_, err := r.transmit(hex(debit))
	r.expectBroken(err, errStray)
}

func TestARepeatedPieceNeverLengthensAResponse(t *testing.T) {
	r := ready(t, "V1.20")
	frames := 0
	repeatBeforeNext(r, func() bool { frames++; return frames == 2 })
	_, err := r.transmit(hex("80 E0 00 00 00 04 00"))
	r.expectBroken(err, errStray)
}

func TestEqualPiecesOfAResponseAreAllKept(t *testing.T) {
	r := ready(t, "V1.20")
	got, err := r.transmit(hex("00 B0 00 00 00 08 00"))
	if r.must(err); len(got) != 0x802 || !bytes.Equal(got[261:522], got[522:783]) {
		t.Fatalf("got % X", got)
	}
	r.expectHeard("67 67 67 67 67 67 67 67 65")
}

func TestAFrameFromBeforeACommandIsNotItsAnswer(t *testing.T) {
	for _, piecesEarly := range []int{1, 2} {
		r := ready(t, "V1.14")
		kept := make(chan [][]byte, 1)
		r.tamperOnce(apduReply, func(frame []byte) [][]byte { kept <- blefront.Pieces(frame); return blefront.Pieces(frame) })
		r.expect(echo(20))
		r.expect(echo(21))
		old := next(t, kept)
		for _, piece := range old[:piecesEarly] {
			r.front.Notify(repliesUUID, piece)
		}
		r.tamperOnce(apduReply, func([]byte) [][]byte { return old[piecesEarly:] })
		_, err := r.transmit(hex(debit))
		r.expectBroken(err, errStray)
	}
}

func TestADamagedReplyEndsTheLink(t *testing.T) {
	for name, c := range map[string]struct {
		alter func(p [][]byte) [][]byte
		want  error
	}{
		"last piece lost":   {func(p [][]byte) [][]byte { return p[:len(p)-1] }, errCut},
		"piece repeated":    {func(p [][]byte) [][]byte { return slices.Insert(p, 1, p[1]) }, errMalformed},
		"pieces exchanged":  {func(p [][]byte) [][]byte { p[1], p[2] = p[2], p[1]; return p }, errMalformed},
		"bit flipped":       {func(p [][]byte) [][]byte { p[1][0] ^= 1; return p }, errMalformed},
		"sent in clear":     {func([][]byte) [][]byte { return [][]byte{blefront.Frame(0x11, 0x90, 0)} }, errMalformed},
		"another's failure": {func([][]byte) [][]byte { return [][]byte{blefront.Frame(0x92, 5)} }, errStray},
	} {
		t.Run(name, func(t *testing.T) {
			r := ready(t, "V1.20")
			// A fixed session key, as the checksum under the encryption misses one exchange in 256.
			damaged := knownRandoms().session(false)
			command, response := echo(100)
			if errors.Is(c.want, errCut) {
				r.transport.radio.patience = short
			}
			r.tamperOnce(apduReply, func([]byte) [][]byte {
				return c.alter(blefront.Pieces(frame{sealedReply, damaged.seal(frame{apduReply, response}).payload}.appendTo(nil)))
			})
			r.must(r.transport.Send(ccidMessage(wire.XfrBlock, "000000", command)))
			r.transport.session = knownRandoms().session(false)
			if got, err := r.transport.Receive(time.Now().Add(long)); !errors.Is(err, c.want) {
				t.Fatalf("got % X, %v; want: %v", got, err, c.want)
			}
			_, err := r.transmit(hex(debit))
			r.expectBroken(err, c.want)
		})
	}
}

func TestAHeldReplyIsNotDeliveredUnconfirmed(t *testing.T) {
	r := ready(t, "V1.14")
	r.expect(hex(nothing), hex("9000"))
	r.transport.radio.patience = short
	r.tamperOnce(presenceReply, func([]byte) [][]byte { return nil })
	_, err := r.transmit(hex(nothing))
	r.expectBroken(err, errUnconfirmed)
}

func TestRandomFaultsNeverGiveAWrongAnswerOrASecondDebit(t *testing.T) {
	for _, version := range []string{"V1.14", "V1.20"} {
		r := ready(t, version)
		random, failures := rand.New(rand.NewPCG(1, 2)), 0
		const rounds = 1500
		for i := range uint32(rounds) {
			if i == 0 || r.reader.Err() != nil {
				r.faults.Clear()
				r.front.SetTamper(nil)
				r.open()
				r.powerOn()
				repeatBeforeNext(r, func() bool { return random.IntN(40) == 0 })
				r.faults.Random(uint64(i), 0.1,
					fault.Fault{Kind: fault.Repeat}, fault.Fault{Kind: fault.Late, Delay: time.Millisecond},
					fault.Fault{Kind: fault.Extend, On: wire.XfrBlock, N: 2, Code: 1}, fault.Fault{Kind: fault.Fail, On: wire.XfrBlock, Code: 0xC3})
			}
			// The card echoes the tag, so each answer names its command.
			tag := binary.BigEndian.AppendUint32(nil, i)
			got, err := r.transmit(slices.Concat(hex("80 40 00 00 04"), tag, hex("00")))
			if err != nil {
				failures++
			} else if !bytes.HasSuffix(got, append(tag, 0x90, 0)) {
				t.Fatalf("%s: command %d was answered with % X", version, i, got)
			}
		}
		if debits := r.card.Debits(); debits > rounds || debits < rounds-failures || failures == 0 || failures > rounds/4 {
			t.Errorf("%s: %d debits and %d failures from %d commands", version, debits, failures, rounds)
		}
	}
}
