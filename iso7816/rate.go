package iso7816

import (
	"cmp"
	"time"
)

// Rate is Fi and Di, coded as in TA1 and PPS1.
type Rate byte

// DefaultRate is F = 372 and D = 1.
const DefaultRate Rate = 0x11

const (
	defaultIFS = 32
	defaultWI  = 10
)

// F returns the clock rate conversion integer, or 0 for a reserved code.
func (r Rate) F() int {
	return [16]int{372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048}[r>>4]
}

// D returns the baud rate adjustment integer, or 0 for a reserved code.
func (r Rate) D() int { return [16]int{0, 1, 2, 4, 8, 16, 32, 64, 12, 20}[r&0x0F] }

// Valid reports whether both codes have a meaning.
func (r Rate) Valid() bool { return r.F() != 0 && r.D() != 0 }

// BitsPerSecond returns the rate under a clock given in kHz, or 0 if r is not valid.
func (r Rate) BitsPerSecond(clock int) int {
	if !r.Valid() {
		return 0
	}
	return int(int64(clock) * 1000 * int64(r.D()) / int64(r.F()))
}

// WaitingTime returns the longest silence that the card may keep before it answers or asks for
// more time, under a clock given in kHz: WT for T=0 (10.2), BWT for T=1 (11.4.3).
func (a *ATR) WaitingTime(p Protocol, clock int) time.Duration {
	f := a.Rate.F()
	if f == 0 {
		f = DefaultRate.F()
	}
	cycles := int64(cmp.Or(a.WI, defaultWI)) * 960 * int64(f)
	if p == T1 {
		const maxBWI = 9 // higher values are reserved
		cycles = 11*int64(f) + (960*372)<<min(a.BWI, maxBWI)
	}
	return time.Duration(cycles) * time.Millisecond / time.Duration(max(clock, 1))
}
