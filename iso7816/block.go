package iso7816

import "goifd/internal/wire/lrc"

// The sizes of a T=1 block (7816-3 11.3).
const (
	PrologueLength = 3
	maxIFS         = 254
	maxBlock       = PrologueLength + maxIFS + 2
)

// pcb is a block's protocol control byte.
type pcb byte

const (
	iSequence pcb = 0x40
	iMore     pcb = 0x20

	rBlock      pcb = 0x80
	rSequence   pcb = 0x10
	rEDCError   pcb = 0x01
	rOtherError pcb = 0x02

	sResynch  pcb = 0xC0
	sIFS      pcb = 0xC1
	sAbort    pcb = 0xC2
	sWTX      pcb = 0xC3
	sResponse pcb = 0x20
)

func (p pcb) isI() bool { return p&0x9F == 0 }
func (p pcb) isR() bool { return p&0xEC == rBlock }

// sequence returns N(S) of an I-block or N(R) of an R-block.
func (p pcb) sequence() bool {
	if p.isI() {
		return p&iSequence != 0
	}
	return p&rSequence != 0
}

// with returns p, and bit too if set holds.
func (p pcb) with(bit pcb, set bool) pcb {
	if set {
		return p | bit
	}
	return p
}

type block struct {
	pcb pcb
	inf []byte
}

// edc is the error detection code that a card's blocks end in.
type edc struct{ crc bool }

func (e edc) length() int {
	if e.crc {
		return 2
	}
	return 1
}

func (e edc) of(b []byte) uint16 {
	if !e.crc {
		return uint16(lrc.Sum(b))
	}
	return lrc.CRC(b)
}

func (e edc) encode(buffer *[maxBlock]byte, b block) []byte {
	out := append(append(buffer[:0], 0, byte(b.pcb), byte(len(b.inf))), b.inf...)
	sum := e.of(out)
	if e.crc {
		out = append(out, byte(sum>>8))
	}
	return append(out, byte(sum))
}

// decode returns a block, or else the error bits of the R-block that refuses it.
func (e edc) decode(raw []byte) (b block, fault pcb) {
	end := len(raw) - e.length()
	switch {
	case end < PrologueLength || int(raw[2]) != end-PrologueLength || raw[2] > maxIFS:
		return block{}, rOtherError
	case int(e.of(raw[:end])) != number(raw[end:]):
		return block{}, rEDCError
	}
	return block{pcb(raw[1]), raw[PrologueLength:end]}, 0
}
