// Package iso7816 holds the card's side of ISO/IEC 7816-3: APDUs, the ATR, PPS, T=0 and T=1.
// It does no I/O of its own.
package iso7816

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/wire/lrc"
)

// MaxATR is the length of the longest answer to reset.
const MaxATR = 33

// Protocol is the T of a transmission protocol.
type Protocol byte

// The protocols that carry APDUs.
const (
	T0 Protocol = 0
	T1 Protocol = 1

	tGlobal Protocol = 15 // no protocol: it marks global interface bytes
)

func (p Protocol) String() string { return fmt.Sprintf("T=%d", byte(p)) }

// Classes is a set of operating conditions. The bits are also those of CCID's bVoltageSupport.
type Classes byte

// The classes.
const (
	ClassA Classes = 1 << iota // 5 V
	ClassB                     // 3 V
	ClassC                     // 1.8 V
)

// ATR is a decoded answer to reset (7816-3 clause 8). Absent bytes have their default values.
type ATR struct {
	Inverse   bool       // TS
	Protocols []Protocol // those offered, in order; never empty
	Rate      Rate       // TA1
	GuardTime byte       // TC1: N

	Specific         bool     // TA2 is present, so the card takes no PPS
	SpecificProtocol Protocol // the protocol of the specific mode
	Implicit         bool     // the specific mode's rate is not the one in TA1
	ModeFixed        bool     // a warm reset will not make the mode negotiable

	WI byte // TC2, for T=0

	IFSC     byte // first TA for T=1
	BWI, CWI byte // first TB for T=1
	CRC      bool // first TC for T=1

	ClockStop byte    // first TA for T=15: X
	Classes   Classes // first TA for T=15: Y; zero if the card does not say

	Historical []byte // a part of the bytes given to ParseATR

	// Flaw says what is wrong after the interface bytes, if anything. Many cards in use have one.
	Flaw error

	bare bool // no interface byte
}

// DefaultATR returns the parameters of a card that sends no interface byte.
func DefaultATR() ATR {
	return ATR{Protocols: []Protocol{T0}, Rate: DefaultRate, WI: defaultWI, IFSC: defaultIFS, BWI: 4, CWI: 13}
}

// ParseATR decodes an ATR. It fails only where the parameters cannot be known; see ATR.Flaw.
func ParseATR(b []byte) (ATR, error) {
	switch {
	case len(b) < 2:
		return ATR{}, fmt.Errorf("an ATR has at least 2 bytes, not %d", len(b))
	case len(b) > MaxATR:
		return ATR{}, fmt.Errorf("an ATR has at most %d bytes, not %d", MaxATR, len(b))
	case b[0] != 0x3B && b[0] != 0x3F:
		return ATR{}, fmt.Errorf("an ATR starts with 3B or 3F, not %02X", b[0])
	}
	p := atrParser{ATR: DefaultATR()}
	p.Inverse = b[0] == 0x3F
	p.Protocols = p.Protocols[:0]
	rest, err := p.interfaceBytes(b[1], b[2:])
	if err != nil {
		return ATR{}, err
	}
	if len(p.Protocols) == 0 {
		p.Protocols = append(p.Protocols, T0)
	}
	k := int(b[1] & 0x0F)
	p.Historical = rest[:min(k, len(rest))]
	p.Flaw = p.checkTail(b, len(rest)-k)
	return p.ATR, nil
}

// Offers reports whether the card can run p after this reset.
func (a *ATR) Offers(p Protocol) bool {
	if a.Specific {
		return p == a.SpecificProtocol
	}
	return slices.Contains(a.Protocols, p)
}

// InitialProtocol returns the protocol that the card runs if it gets no PPS.
func (a *ATR) InitialProtocol() Protocol {
	if a.Specific {
		return a.SpecificProtocol
	}
	return a.Protocols[0]
}

// BlockSize returns IFSC, with its reserved values mended.
func (a *ATR) BlockSize() int { return int(min(cmp.Or(a.IFSC, defaultIFS), maxIFS)) }

// IsMemoryCard reports whether the ATR is of the kind that a reader makes up for a synchronous
// card: 3B 04 and the chip's first four bytes.
func (a *ATR) IsMemoryCard() bool { return a.bare && len(a.Historical) == 4 }

type atrParser struct {
	ATR
	hasTCK bool
	seen   [16]byte // for each T, which of TA, TB and TC have come from the third group on
}

// The bits of T0 and TDi that announce the next group's bytes.
const (
	hasTA byte = 0x10 << iota
	hasTB
	hasTC
	hasTD
)

func (p *atrParser) interfaceBytes(td byte, b []byte) (rest []byte, err error) {
	p.bare = td&0xF0 == 0
	for group := 1; td&0xF0 != 0; group++ {
		announced, t := td, Protocol(td&0x0F)
		td = 0
		for n, kind := range [...]byte{hasTA, hasTB, hasTC, hasTD} {
			if announced&kind == 0 {
				continue
			}
			if len(b) == 0 {
				return nil, fmt.Errorf("the ATR ends before the T%c%d that it announces", 'A'+n, group)
			}
			switch {
			case kind == hasTD:
				td = b[0]
				p.offer(Protocol(td & 0x0F))
			case group <= 2:
				p.fixedByte(group, kind, b[0])
			case p.seen[t]&kind == 0:
				p.seen[t] |= kind
				p.protocolByte(t, kind, b[0])
			}
			b = b[1:]
		}
	}
	return b, nil
}

func (p *atrParser) offer(t Protocol) {
	p.hasTCK = p.hasTCK || t != T0
	if t != tGlobal && !slices.Contains(p.Protocols, t) {
		p.Protocols = append(p.Protocols, t)
	}
}

// fixedByte takes a byte of the first two groups, whose meaning depends on no protocol.
func (p *atrParser) fixedByte(group int, kind, v byte) {
	switch {
	case group == 1 && kind == hasTA:
		p.Rate = Rate(v)
	case group == 1 && kind == hasTC:
		p.GuardTime = v
	case group == 2 && kind == hasTA:
		p.Specific, p.SpecificProtocol = true, Protocol(v&0x0F)
		p.Implicit, p.ModeFixed = v&0x10 != 0, v&0x80 != 0
	case group == 2 && kind == hasTC:
		p.WI = v
	}
}

func (p *atrParser) protocolByte(t Protocol, kind, v byte) {
	switch {
	case t == T1 && kind == hasTA:
		p.IFSC = v
	case t == T1 && kind == hasTB:
		p.BWI, p.CWI = v>>4, v&0x0F
	case t == T1 && kind == hasTC:
		p.CRC = v&1 != 0
	case t == tGlobal && kind == hasTA:
		p.ClockStop, p.Classes = v>>6, Classes(v)&(ClassA|ClassB|ClassC)
	}
}

// checkTail judges the end of atr, which has after bytes beyond its historical ones.
func (p *atrParser) checkTail(atr []byte, after int) error {
	want := 0
	if p.hasTCK {
		want = 1
	}
	switch {
	case after < 0:
		return fmt.Errorf("%d of the historical bytes are missing", -after)
	case after < want:
		return errors.New("the check byte TCK is missing")
	case after > want:
		return fmt.Errorf("%d bytes follow the end of the ATR", after-want)
	case p.hasTCK && lrc.Sum(atr[1:]) != 0:
		return fmt.Errorf("the check byte TCK is %02X, not %02X", atr[len(atr)-1], lrc.Sum(atr[1:len(atr)-1]))
	}
	return nil
}
