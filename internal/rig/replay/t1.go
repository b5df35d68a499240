package replay

import (
	"bytes"
	"slices"

	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
)

// The coding of PCB (ISO 7816-3, 11.3.2.2).
const (
	iSequence = 0x40
	iMore     = 0x20
	rSequence = 0x10
	sResynch  = 0xC0
	sIFS      = 0xC1
	sAbort    = 0xC2
	sResponse = 0x20
)

// block is a T=1 block whose LEN fits its length.
type block []byte

func parseBlock(b []byte) (block, bool) {
	if len(b) < 4 {
		return nil, false
	}
	check := len(b) - 3 - int(b[2])
	return b, check == 1 || check == 2
}

func (b block) pcb() byte           { return b[1] }
func (b block) information() []byte { return b[3 : 3+int(b[2])] }
func (b block) hasCRC() bool        { return len(b) == 5+int(b[2]) }
func (b block) isI() bool           { return b.pcb()&0x80 == 0 }
func (b block) isR() bool           { return b.pcb()&0xC0 == 0x80 }
func (b block) sequence() bool      { return b.pcb()&iSequence != 0 }

// with returns the block with another PCB, and the check that goes with it.
func (b block) with(pcb byte) block {
	out := slices.Concat([]byte{b[0], pcb, b[2]}, b.information())
	if !b.hasCRC() {
		return append(out, wire.XOR(out))
	}
	crc := uint16(0xFFFF)
	for _, v := range out {
		crc ^= uint16(v)
		for range 8 {
			crc = crc>>1 ^ 0x8408*(crc&1)
		}
	}
	return append(out, byte(crc>>8), byte(crc))
}

// intactBlock returns the message's block. One with masked bytes is taken to have arrived whole.
func intactBlock(m *trace.Message) (block, bool) {
	if m == nil || len(m.Bytes) < wire.HeaderLength {
		return nil, false
	}
	data := wire.Message(m.Bytes).Data()
	b, ok := parseBlock(data[:min(int64(len(data)), wire.Message(m.Bytes).Length())])
	return b, ok && (m.Masked != nil || bytes.Equal(b, b.with(b.pcb())))
}

// carriesBlocks tells T=1 from APDUs that look like it, by both directions if it can.
func (x *exchange) carriesBlocks() bool {
	if !x.is(wire.XfrBlock) {
		return false
	}
	b, ok := intactBlock(x.Message)
	if _, answered := intactBlock(x.answer); x.succeeded() && !answered {
		return false
	}
	return ok && b[0] == 0 && (x.succeeded() || x.Masked == nil)
}

// t1Log follows one command through its blocks.
type t1Log struct {
	first, last block // the host's I-blocks
	firstAnswer block // the card's
	lastAnswer  block
	pieceSize   byte // of the command, if it was chained
	crc         bool
}

// continuedBy reports whether the host's block still belongs to the command.
func (l *t1Log) continuedBy(b block) bool {
	if b.isI() {
		return l.firstAnswer == nil && (l.last.pcb()&iMore != 0 || bytes.Equal(b, l.last))
	}
	return b.pcb() != sResynch
}

// addBlocks takes one exchange of a command under T=1, and reports whether the response is whole.
func (s *Step) addBlocks(x *exchange, sent block) (done bool) {
	l := s.t1
	if sent.isI() && (l.last == nil || sent.sequence() != l.last.sequence()) {
		if l.last = sent; l.first == nil {
			l.first, l.crc = sent, sent.hasCRC()
		}
		if sent.pcb()&iMore != 0 {
			l.pieceSize = sent[2]
		}
		s.Command = append(s.Command, sent.information()...)
	}
	got, ok := intactBlock(x.answer)
	switch {
	case !ok || !x.succeeded():
	case got.pcb() == sAbort:
		s.Response = nil
	case got.isI() && (l.lastAnswer == nil || got.sequence() != l.lastAnswer.sequence()):
		if l.lastAnswer = got; l.firstAnswer == nil {
			l.firstAnswer = got
		}
		s.Response = append(s.Response, got.information()...)
		return got.pcb()&iMore == 0
	}
	return false
}

// t1Card renumbers the log's blocks, since an excerpt need not start where the driver does.
type t1Card struct {
	next       bool // N(S) of the card's next new I-block
	begun      bool // the flips hold for the step under way
	flipHost   bool
	flipAnswer bool
}

func (c *t1Card) heard(l *t1Log, sent block) {
	if !c.begun {
		c.begun = true
		c.flipHost = sent.isI() && l.first != nil && sent.sequence() != l.first.sequence()
		c.flipAnswer = l.firstAnswer != nil && l.firstAnswer.sequence() != c.next
	}
}

func (c *t1Card) renumber(b block) block {
	pcb := b.pcb()
	switch {
	case b.isI():
		if c.flipAnswer {
			pcb ^= iSequence
		}
		c.next = pcb&iSequence == 0
	case b.isR() && c.flipHost:
		pcb ^= rSequence
	case pcb == sResynch|sResponse:
		c.next = false
	}
	return b.with(pcb)
}

// sameBlock leaves out what differs from host to host: sequence numbers and R-blocks' error bits.
func sameBlock(a, b block) bool {
	if a.isR() || b.isR() {
		return a.isR() == b.isR()
	}
	sameKind := a.pcb() == b.pcb() || a.isI() && a.pcb()^b.pcb() == iSequence
	return sameKind && bytes.Equal(a.information(), b.information())
}
