package serialport

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"time"
)

// longFrame is the size from which Flaws.LongUpTo applies.
const longFrame = 64

// Flaws are what real cables, adapters and device servers do to bytes.
type Flaws struct {
	Delay    time.Duration // of every byte to the host; none is lost
	Latency  time.Duration // a USB adapter's timer, which holds bytes back and so cuts frames in pieces
	Echo     bool          // the host hears its own bytes, as on two-wire RS-485
	Stray    bool          // the host hears a false byte whenever either end starts or stops driving the line
	LongUpTo int           // above this speed, every long frame is damaged, in both directions
	Damage   float64       // the share of frames, in both directions, that have a bit flipped or a byte lost
	Seed     uint64        // of the damage and the stray bytes
}

// SetFlaws changes the line, from the next byte on.
func (p *Port) SetFlaws(f Flaws) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flaws, p.random = f, rand.New(rand.NewPCG(f.Seed, 0))
}

// fromHost returns what the reader hears of the host's bytes. The caller holds p.mu, here and below.
func (p *Port) fromHost(b []byte) []byte {
	if len(b) == 0 {
		return b
	}
	if p.flaws.Echo {
		p.carry(burst{bytes: bytes.Clone(b)})
	}
	p.turnAround()
	return p.damage(b)
}

func (p *Port) turnAround() {
	if glitches := []byte{0x00, 0xFF, 0xFE, stx, etx}; p.flaws.Stray {
		p.carry(burst{bytes: []byte{glitches[p.random.IntN(len(glitches))]}})
	}
}

func (p *Port) damage(b []byte) []byte {
	tooLong := p.flaws.LongUpTo != 0 && p.speed() > p.flaws.LongUpTo && len(b) >= longFrame
	if len(b) == 0 || !tooLong && p.random.Float64() >= p.flaws.Damage {
		return b
	}
	b, at := bytes.Clone(b), p.random.IntN(len(b))
	if p.random.IntN(2) == 0 {
		return slices.Delete(b, at, at+1)
	}
	b[at] ^= 1 << p.random.IntN(8)
	return b
}
