package generic

import (
	"bytes"

	wire "goifd/internal/wire/fwmsg"
)

// The coding of PCB (ISO 7816-3, 11.3.2.2).
const (
	iMore  = 0x20
	rBlock = 0x80
	sBlock = 0xC0

	rCheckError = 1
	rOtherError = 2

	sResynch  = 0
	sIFS      = 1
	sAbort    = 2
	sWTX      = 3
	sResponse = 0x20
)

// t1 is the card's side of T=1.
type t1 struct {
	ifsc, ifsd int
	crc        bool
	askedIFS   bool

	ns, nr  byte // of the next I-block out and in
	command []byte
	unsent  []byte
	lastI   []byte // until the host's next I-block acknowledges it
	request []byte // the card's S-request that awaits its response

	wtx      []byte // still to ask for
	newIFSC  byte
	abortDue bool
}

func (t *t1) checkLength() int { return len(t.check(nil)) }

// check returns the epilogue. ISO 7816-3 leaves the CRC's details to ISO 13239; this is the form in
// use among readers: preset FFFF, reflected, not inverted, high byte first.
func (t *t1) check(b []byte) []byte {
	if !t.crc {
		return []byte{wire.XOR(b)}
	}
	crc := uint16(0xFFFF)
	for _, x := range b {
		crc ^= uint16(x)
		for range 8 {
			crc = crc>>1 ^ 0x8408*(crc&1)
		}
	}
	return []byte{byte(crc >> 8), byte(crc)}
}

func (t *t1) build(pcb byte, information ...byte) []byte {
	b := append([]byte{0, pcb, byte(len(information))}, information...)
	return append(b, t.check(b)...)
}

// ready returns the R-block that asks for the next I-block, unless an S-request must be repeated.
func (t *t1) ready(fault byte) []byte {
	if t.request != nil {
		return t.request
	}
	return t.build(rBlock | t.nr<<4 | fault)
}

// block carries one block to the card and returns its answer, or nil for silence.
func (s *slot) block(b []byte, bwi byte) []byte {
	tamper := s.reader.options.Tamper
	if tamper == nil {
		return s.answerBlock(b, bwi)
	}
	if b = tamper(true, bytes.Clone(b)); b == nil {
		return nil
	}
	if b = s.answerBlock(b, bwi); b == nil {
		return nil
	}
	return tamper(false, bytes.Clone(b))
}

func (s *slot) answerBlock(b []byte, bwi byte) []byte {
	t := &s.t1
	end := len(b) - t.checkLength()
	if end < 3 || int(b[2]) != end-3 {
		return t.ready(rOtherError)
	}
	if !bytes.Equal(t.check(b[:end]), b[end:]) {
		return t.ready(rCheckError)
	}
	switch pcb, information := b[1], b[3:end]; {
	case pcb&sBlock == sBlock:
		return s.supervise(pcb, information, bwi)
	case t.request != nil:
		return t.request
	case pcb&rBlock == 0:
		return s.inform(pcb, information)
	case len(information) > 0 || pcb&0x2C != 0:
		s.reader.violated("R-block % X is malformed", b)
		return t.ready(rOtherError)
	case t.lastI != nil && pcb>>4&1 != t.ns:
		return t.lastI
	case len(t.unsent) > 0:
		return t.proceed()
	}
	return t.ready(0)
}

// inform takes an I-block.
func (s *slot) inform(pcb byte, information []byte) []byte {
	t := &s.t1
	if len(information) > t.ifsc || pcb&0x1F != 0 {
		s.reader.violated("an I-block has PCB %02X and %d bytes, with IFSC %d", pcb, len(information), t.ifsc)
		return t.ready(rOtherError)
	}
	if pcb>>6 != t.nr || len(t.unsent) > 0 {
		return t.ready(rOtherError)
	}
	t.nr, t.lastI = t.nr^1, nil
	t.command = append(t.command, information...)
	if pcb&iMore != 0 {
		if t.abortDue {
			t.abortDue, t.command, t.request = false, nil, t.build(sBlock|sAbort)
		}
		return t.ready(0)
	}
	t.unsent, t.command, t.wtx = s.run(t.command), nil, s.habits.WTX
	if len(t.unsent) == 0 {
		s.dead = true
		return nil
	}
	return t.proceed()
}

// proceed returns the next request, or else the next piece of the answer.
func (t *t1) proceed() []byte {
	switch {
	case len(t.unsent) == 0:
	case t.newIFSC != 0:
		t.request, t.newIFSC = t.build(sBlock|sIFS, t.newIFSC), 0
	case len(t.wtx) > 0:
		t.request, t.wtx = t.build(sBlock|sWTX, t.wtx[0]), t.wtx[1:]
	default:
		n, pcb := min(len(t.unsent), t.ifsd), t.ns<<6
		if n < len(t.unsent) {
			pcb |= iMore
		}
		t.lastI, t.unsent, t.ns = t.build(pcb, t.unsent[:n]...), t.unsent[n:], t.ns^1
		return t.lastI
	}
	return t.ready(0)
}

// supervise takes an S-block.
func (s *slot) supervise(pcb byte, information []byte, bwi byte) []byte {
	t, r := &s.t1, s.reader
	switch kind := pcb &^ sBlock; {
	case kind == sResynch && len(information) == 0:
		*t = t1{ifsc: s.atr.ifsc, ifsd: 32, crc: t.crc}
	case kind == sAbort && len(information) == 0:
		t.command, t.unsent, t.lastI, t.request = nil, nil, nil, nil
	case kind == sIFS && len(information) == 1 && information[0] != 0 && information[0] != 0xFF:
		t.ifsd, t.askedIFS = int(information[0]), true
		if limit := int(r.descriptor.MaxIFSD); limit >= 32 && t.ifsd > limit {
			r.violated("IFSD %d is above dwMaxIFSD", t.ifsd)
		}
	case t.request != nil && pcb == t.request[1]|sResponse && bytes.Equal(information, t.request[3:3+t.request[2]]):
		if kind == sIFS|sResponse {
			t.ifsc = int(information[0])
		}
		if kind == sWTX|sResponse && bwi < information[0] && !r.options.Token {
			r.violated("bBWI is %d after a WTX of %d", bwi, information[0])
		}
		if kind == sAbort|sResponse {
			t.unsent = s.habits.AbortAnswer
		}
		t.request = nil
		return t.proceed()
	default:
		return t.ready(rOtherError)
	}
	return t.build(pcb|sResponse, information...)
}
