package cards

import (
	"bytes"
	"math/bits"

	"goifd/internal/card/family"
)

// Reading decides what it can. Where it cannot, the layer changes the write's first byte, looks
// where the change shows, and puts the byte back. It does that at an address which the chip may lack
// only if the chip is blank, as nothing else tells blank chips apart.

const (
	smallestI2C = 128
	scanPiece   = smallestI2C
)

// findWidth sends only commands with one address byte. A chip with two takes a write of one byte
// for an address alone, and stores nothing; the other way round, an address would be stored as data.
func (l *Layer) findWidth(command []byte, start int) {
	c := &l.contact.i2c
	l.contact.selected = true
	l.selectI2C(family.I2CSmall)
	c.leastSize = smallestI2C
	end, edge := smallestI2C, -1
	if start >= smallestI2C {
		end, edge = l.surveySmall()
	}
	var small bool
	switch {
	case edge < 0 || !l.readsByAddress(edge):
		small = start < end && l.stores(start) || l.stores(start%smallestI2C)
	case start >= end:
		l.refuse(family.WrongAddress, command, "the chip reads as an %s, which ends before %Xh; nothing was written", family.I2CSmall.Name, start)
	default:
		l.proveStart(command, start)
		if small = l.stores(start); !small {
			l.refuse(family.Refused, command, "the chip reads as an %s, but stores nothing at %Xh", family.I2CSmall.Name, start)
		}
	}
	switch {
	case !l.talk.ok():
	case small:
		c.width = family.I2CSmall
	default:
		c.width, c.leastSize = family.I2CLarge, 2*family.I2CSmall.Reach(family.Read, family.Memory)
	}
}

// surveySmall returns where the chip stops answering, and an address whose byte differs from the next, or -1.
func (l *Layer) surveySmall() (end, edge int) {
	const bank = 256 // each further one has a device address of its own, which a chip may ignore
	piece, previous := l.contact.before[:scanPiece], byte(0)
	for edge = -1; end < family.I2CSmall.Reach(family.Read, family.Memory) && l.talk.ok(); end += scanPiece {
		l.readInto(piece, family.Memory, end)
		if end >= bank && l.talk.forgive() { // twice, so that a passing fault is not taken for the end
			if l.readInto(piece, family.Memory, end); l.talk.forgive() {
				break
			}
		}
		for i, b := range piece {
			if edge < 0 && end+i > 0 && b != previous {
				edge = end + i - 1
			}
			previous = b
		}
	}
	return end, edge
}

// readsByAddress reports whether two bytes that differ stay where they are, however they are read.
func (l *Layer) readsByAddress(edge int) bool {
	var pair [2]byte
	l.readInto(pair[:], family.Memory, edge)
	for _, i := range [...]int{0, 0, 0, 1, 1, 1, 0, 1} {
		if l.byteAt(edge+i) != pair[i] {
			return false
		}
	}
	return pair[0] != pair[1]
}

// stores reports whether the chip keeps a byte that it gets with one address byte. No contents let
// a larger chip pass: it takes the two values for neighbouring addresses, so if it reads on, one
// byte would have to be both, and if it repeats a byte, the byte beside would change too.
func (l *Layer) stores(address int) bool {
	var beside [2]byte
	shown, old := true, l.byteAt(address)
	look := func(i int, want byte) {
		var pair [2]byte
		first, second := l.byteAt(address), l.byteAt(address)
		l.readInto(pair[:], family.Memory, address&^1)
		beside[i], shown = pair[^address&1], shown && first == want && second == want && pair[address&1] == want
	}
	l.borrow(address, old, func() { look(0, old^1) })
	look(1, old)
	return shown && beside[0] == beside[1] && l.talk.ok()
}

// proveStart makes sure that the chip has the write's first byte.
func (l *Layer) proveStart(command []byte, start int) {
	c := &l.contact.i2c
	if start < c.leastSize || !l.talk.ok() {
		return
	}
	top := highestBit(start)
	differ, blank := l.compareHalves(start, top)
	switch {
	case differ:
	case !blank && c.namedSize == 0:
		l.refuse(family.WrongAddress, command, "the chip repeats itself from %Xh on, so it seems to end there; nothing was written; if it is larger, "+howToName, top)
	case l.follows(start, start-top):
		l.refuseWrap(command, start)
	}
	if l.talk.ok() {
		c.leastSize = 2 * top
	}
}

// proveEnd makes sure that a chip which has the first byte has the last.
func (l *Layer) proveEnd(command []byte, start, last int) {
	c := &l.contact.i2c
	if last < c.leastSize || !l.talk.ok() {
		return
	}
	if top := highestBit(last); l.follows(start, start+top) {
		l.refuseWrap(command, last)
	} else if l.talk.ok() {
		c.leastSize = 2 * top
	}
}

func (l *Layer) refuseWrap(command []byte, address int) {
	l.refuse(family.WrongAddress, command, "address %Xh is past the end of the chip and would wrap; nothing was written", address)
}

func highestBit(address int) int { return 1 << bits.Len(uint(address)) / 2 }

// compareHalves looks for a byte below top that differs from the one top higher, which no chip that
// ends by top has. Failing that, it reports whether the bytes below top are blank: all alike, or
// the even steps of a test pattern.
func (l *Layer) compareHalves(start, top int) (differ, blank bool) {
	low, high := l.contact.before[:scanPiece], l.contact.after[:scanPiece]
	var first, step byte
	blank = true
	for done := 0; done < top && l.talk.ok(); done += scanPiece {
		at := (start - start%scanPiece + done) % top
		if l.readInto(low, family.Memory, at); done == 0 {
			first, step = low[0], low[1]-low[0]
		}
		for i, b := range low {
			blank = blank && b == first+step*byte(done+i)
		}
		// While all is blank, one half is enough to read.
		if done == 0 || !blank {
			if l.readInto(high, family.Memory, at+top); !bytes.Equal(low, high) {
				return true, blank
			}
		}
	}
	return false, blank
}

// follows reports whether the byte at seen follows a change to the byte at changed.
func (l *Layer) follows(changed, seen int) (same bool) {
	if old := l.byteAt(changed); l.byteAt(seen) == old {
		l.borrow(changed, old, func() { same = l.byteAt(seen) != old })
	}
	return same && l.talk.ok()
}

// borrow changes the lowest bit of a byte while look runs. Whatever status it meets, it puts the byte back.
func (l *Layer) borrow(address int, old byte, look func()) {
	if !l.talk.ok() {
		return
	}
	l.putByte(address, old^1)
	look()
	for range 3 {
		if l.talk.anyway(func() { l.putByte(address, old) }) {
			return
		}
	}
	l.options.Log.Errorf("the I2C card was lost while its size was tested; its byte at %Xh may be left with the lowest bit changed", address)
}

func (l *Layer) byteAt(address int) byte {
	var b [1]byte
	l.readInto(b[:], family.Memory, address)
	return b[0]
}

func (l *Layer) putByte(address int, b byte) {
	data := [1]byte{b}
	l.request(l.contact.family, family.Request{Op: family.Write, Address: address, Data: data[:]})
}
