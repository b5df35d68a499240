package cards

import (
	"math/bits"

	"goifd/internal/card/family"
)

// An I2C chip tells neither its size nor the width of its addresses, and a write with the wrong idea
// of either lands on other data. So the layer inverts one byte, looks where the change shows, and
// puts the byte back. If the write fits the chip, that byte is one that it replaces anyway.

const smallestI2C = 128

func (l *Layer) writeI2C(command []byte, r family.Request, readBack bool) {
	s := &l.contact
	if !s.selected {
		l.selectI2C(r.Address)
	}
	last := r.Address + len(r.Data) - 1
	if size := s.family.Reach(family.Read, family.Memory); last >= size {
		l.refuseOverrun(command, r, size)
	}
	if s.family == family.I2CSmall {
		s.leastSize = max(s.leastSize, smallestI2C)
	} else {
		s.leastSize = max(s.leastSize, 2*family.I2CSmall.Reach(family.Read, family.Memory))
	}
	if top := 1 << bits.Len(uint(last)) / 2; last >= s.leastSize && l.talk.ok() {
		if l.mirrors(last, last-top) {
			l.refuse(family.WrongAddress, command, "address %Xh is past the end of the chip and would wrap; nothing was written", last)
		}
		if l.talk.ok() {
			s.leastSize = 2 * top
		}
	}

	// The reader's page only decides how many write cycles a piece takes.
	page := min(family.I2CPage(s.leastSize), family.MaxPage)
	faster := page > s.readerPage && len(r.Data) > page && l.talk.ok()
	if faster {
		l.setPage(page)
	}
	l.writePages(command, r, page, readBack)
	if faster && l.talk.err == nil {
		status := l.talk.status
		l.talk.status = family.OK
		if l.setPage(s.readerPage); status != family.OK {
			l.talk.status = status
		}
	}
}

func (l *Layer) setPage(page int) {
	code := [1]byte{family.PageCode(page)}
	l.request(l.contact.family, family.Request{Op: family.SelectPage, Data: code[:]})
}

// selectI2C finds the family. A chip with two address bytes takes a one-byte write of the other
// family for an address alone, and stores nothing.
func (l *Layer) selectI2C(address int) {
	s := &l.contact
	l.request(family.I2CSmall, family.Request{Op: family.Select})
	small := false
	if address >= smallestI2C && address < family.I2CSmall.Reach(family.Read, family.Memory) && l.talk.ok() {
		small = l.mirrors(address, address)
		l.talk.status = family.OK // a chip need not answer at an address that it lacks
	}
	if !small && !l.mirrors(address%smallestI2C, address%smallestI2C) {
		l.request(family.I2CLarge, family.Request{Op: family.Select})
		if l.talk.ok() {
			s.family = family.I2CLarge
		}
	}
	s.selected = l.talk.ok()
}

// mirrors reports whether the byte at seen follows a change to the byte at changed.
func (l *Layer) mirrors(changed, seen int) bool {
	old := l.byteAt(changed)
	if l.byteAt(seen) != old {
		return false
	}
	l.putByte(changed, ^old)
	// With half an address, a chip reads on from where it stood; that cannot pass twice.
	first, second := l.byteAt(seen), l.byteAt(seen)
	l.putByte(changed, old)
	return first == ^old && second == ^old && l.byteAt(seen) == old && l.talk.ok()
}

func (l *Layer) byteAt(address int) byte {
	l.readInto(l.contact.after[:1], family.Memory, address)
	return l.contact.after[0]
}

func (l *Layer) putByte(address int, b byte) {
	data := [1]byte{b}
	l.request(l.contact.family, family.Request{Op: family.Write, Address: address, Data: data[:]})
}
