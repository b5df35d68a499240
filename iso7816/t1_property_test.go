package iso7816

import (
	"bytes"
	"flag"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"goifd/internal/rig/testutil"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.checks", "2000"); err != nil {
		panic(err)
	}
	testutil.SeededMain(m)
}

// t1Card is the card's side of T=1. It answers a command with the command twice over.
type t1Card struct {
	edc               edc
	ifsc, ifsd        int
	ns, nr            bool
	command, response []byte
	last              block // the last I-block, until the host acknowledges it
	wantsTime         func() bool
	waiting           bool // for a WTX response
	ran               [][]byte
}

func (c *t1Card) hear(raw []byte) block {
	b, fault := c.edc.decode(raw)
	refuse := block{pcb: rBlock.with(rSequence, c.nr) | fault}
	switch {
	case fault == 0 && b.pcb == sResynch:
		*c = t1Card{edc: c.edc, ifsc: c.ifsc, ifsd: defaultIFS, wantsTime: c.wantsTime, ran: c.ran}
		return block{pcb: sResynch | sResponse}
	case c.waiting && b.pcb == sWTX|sResponse:
		return c.speak()
	case c.waiting:
		return block{sWTX, []byte{2}}
	case fault != 0:
		return refuse
	case b.pcb == sIFS:
		c.ifsd = int(b.inf[0])
		return block{sIFS | sResponse, b.inf}
	case b.pcb.isI() && b.pcb.sequence() == c.nr && len(b.inf) <= c.ifsc && len(c.response) == 0:
		c.nr, c.last, c.command = !c.nr, block{}, append(c.command, b.inf...)
		if b.pcb&iMore != 0 {
			return block{pcb: rBlock.with(rSequence, c.nr)}
		}
		c.ran = append(c.ran, c.command)
		c.command, c.response = nil, bytes.Repeat(c.command, 2)
		return c.speak()
	case b.pcb.isR() && c.last.inf != nil && b.pcb.sequence() == c.last.pcb.sequence():
		return c.last
	case b.pcb.isR() && len(c.response) > 0:
		return c.speak()
	}
	return refuse
}

func (c *t1Card) speak() block {
	if c.waiting = c.wantsTime(); c.waiting {
		return block{sWTX, []byte{2}}
	}
	n := min(c.ifsd, len(c.response))
	c.last = block{pcb(0).with(iSequence, c.ns).with(iMore, n < len(c.response)), c.response[:n]}
	c.ns, c.response = !c.ns, c.response[n:]
	return c.last
}

// badLine spoils one block in every so many, in either direction.
type badLine struct {
	t        *rapid.T
	card     *t1Card
	maxBlock int
	every    int // 0 is never
}

func (l *badLine) ExchangeBlock(raw []byte, _ byte) ([]byte, error) {
	raw, err := l.carry(raw)
	if err != nil {
		return nil, err
	}
	return l.carry(l.card.edc.encode(new([maxBlock]byte), l.card.hear(raw)))
}

func (*badLine) Drain() error { return nil }

func (l *badLine) carry(raw []byte) ([]byte, error) {
	if len(raw) > l.maxBlock && raw[2] > defaultIFS {
		l.t.Fatalf("a block of %d bytes does not pass the reader", len(raw))
	}
	if l.every == 0 || rapid.IntRange(1, l.every).Draw(l.t, "luck") != l.every {
		return raw, nil
	}
	at := rapid.IntRange(0, len(raw)-1).Draw(l.t, "at")
	switch rapid.SampledFrom([]string{"drop", "flip", "cut", "drop", "flip", "reader fails"}).Draw(l.t, "fault") {
	case "drop":
		return nil, ErrBlockLost
	case "cut":
		return raw[:at], nil
	case "flip":
		raw = slices.Clone(raw)
		raw[at] ^= rapid.ByteMin(1).Draw(l.t, "bits")
		return raw, nil
	}
	return nil, io.EOF
}

func TestT1GivesTheRightReplyOrAnErrorAndNeverRunsTwice(t *testing.T) {
	var succeeded, failed int
	rapid.Check(t, func(t *rapid.T) {
		atr := DefaultATR()
		atr.IFSC, atr.CRC = rapid.ByteRange(8, 254).Draw(t, "IFSC"), rapid.Bool().Draw(t, "CRC")
		card := &t1Card{edc: edc{atr.CRC}, ifsc: int(atr.IFSC), ifsd: defaultIFS}
		card.wantsTime = func() bool { return rapid.IntRange(0, 7).Draw(t, "WTX") == 7 }
		line := &badLine{t: t, card: card, maxBlock: rapid.SampledFrom([]int{54, 261}).Draw(t, "reader")}
		var host BlockProtocol
		host.Start(line, &atr, BlockLimits{line.maxBlock, rapid.SampledFrom([]int{0, 16, 254}).Draw(t, "IFSD")})

		response := make([]byte, 1200)
		for i := range byte(6) {
			line.every = rapid.SampledFrom([]int{5, 2, 20, 0}).Draw(t, "every")
			command := make([]byte, rapid.IntRange(1, 600).Draw(t, "length"))
			for j := range command {
				command[j] = i + byte(j)
			}
			card.ran = nil
			n, err := host.Transmit(command, response)
			switch {
			case len(card.ran) > 1 || len(card.ran) == 1 && !bytes.Equal(card.ran[0], command):
				t.Fatalf("the card ran % X", card.ran)
			case err != nil && line.every == 0:
				t.Fatalf("on a clean line: %v", err)
			case err != nil:
				failed++
			case len(card.ran) == 0 || !bytes.Equal(response[:n], bytes.Repeat(command, 2)):
				t.Fatalf("wrong reply % X", response[:n])
			case line.every != 0:
				succeeded++
			}
		}
	})
	if t.Logf("on a bad line %d commands succeeded and %d failed", succeeded, failed); succeeded == 0 || failed == 0 {
		t.Error("the faults are too few or too many to show anything")
	}
}
