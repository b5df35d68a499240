package cards

import (
	"goifd/internal/card/family"
)

// write runs Update Binary, or with no read-back a native write of extended length.
func (l *Layer) write(command []byte, r family.Request, readBack bool) {
	s := &l.contact
	if len(r.Data) == 0 {
		l.refuse(family.WrongLength, command, "it has no data, or not as much as its Lc says")
		return
	}
	if size := s.reach().Reach(family.Read, r.Part); r.Address+len(r.Data) > size {
		l.refuseOverrun(command, r, size)
		return
	}
	if s.family.IsI2C() {
		l.writeI2C(command, r, readBack)
		return
	}
	l.selectByATR()
	l.checkSize(command, r)
	unseen := l.checkSecrets(command, r)
	if readBack {
		l.checkProtection(command, r)
	}
	s.changed = false
	l.writePages(command, r, s.family.Page, readBack)
	if readBack && unseen >= 0 && !s.changed {
		l.refuse(family.Refused, command, "the card may be hiding the byte at %Xh; is its code presented?", unseen)
	}
}

// writePages writes one window at a time: as many whole pages as one read can check.
func (l *Layer) writePages(command []byte, r family.Request, page int, readBack bool) {
	s := &l.contact
	for address, data := r.Address, r.Data; len(data) > 0 && l.talk.ok(); {
		n := min(len(data), family.MaxPiece)
		if n < len(data) && page != 0 {
			n -= (address + n) % page
		}
		if readBack {
			l.readInto(s.before[:n], r.Part, address)
			l.checkClearable(command, address, data[:n])
		}
		for done := 0; done < n && l.talk.ok(); {
			piece := data[done : done+family.Within(page, address+done, n-done)]
			l.request(s.family, family.Request{Op: family.Write, Part: r.Part, Address: address + done, Data: piece})
			done += len(piece)
		}
		if readBack {
			l.readInto(s.after[:n], r.Part, address)
			l.checkWritten(command, address, data[:n])
		}
		address, data = address+n, data[n:]
	}
}

// checkProtection refuses the whole of a write that would change a locked byte.
func (l *Layer) checkProtection(command []byte, r family.Request) {
	const mapSize = family.MaxProtection
	s := &l.contact
	end := min(r.Address+len(r.Data), s.family.Reach(family.Protect, family.Memory))
	for first := r.Address &^ (8*mapSize - 1); max(first, r.Address) < end && l.talk.ok(); first += 8 * mapSize {
		bitmap := s.after[:min(mapSize, (end-first+7)/8)]
		query := family.Request{Op: family.ReadProtection, Address: first, Length: len(bitmap)}
		l.talk.fetch(s.family.Append(l.talk.command[:0], query), bitmap)
		for at, last := max(first, r.Address), min(end, first+8*mapSize); at < last && l.talk.ok(); at++ {
			if family.Bit(bitmap, at-first) {
				continue
			}
			held := s.before[:min(last-at, family.MaxPiece)]
			l.readInto(held, family.Memory, at)
			for i, b := range held {
				if !family.Bit(bitmap, at+i-first) && b != r.Data[at+i-r.Address] {
					l.refuse(family.Refused, command, "the byte at %Xh is protected; nothing was written", at+i)
				}
			}
			at += len(held) - 1
		}
	}
}

// checkClearable keeps a chip that only clears bits from ending up with neither the old nor the new data.
func (l *Layer) checkClearable(command []byte, address int, data []byte) {
	for i, b := range data {
		if l.contact.family.ClearsOnly && b&^l.contact.before[i] != 0 {
			l.refuse(family.Refused, command, "the byte at %Xh must be erased first; nothing was written", address+i)
		}
	}
}

// checkWritten tells a card that kept its old bytes from one that holds others.
func (l *Layer) checkWritten(command []byte, address int, data []byte) {
	s, kept := &l.contact, -1
	for i, b := range data {
		s.changed = s.changed || s.after[i] != s.before[i]
		switch {
		case s.after[i] == b:
		case s.after[i] != s.before[i]:
			l.refuse(family.MemoryFailure, command, "the byte at %Xh reads back as neither the old nor the new value", address+i)
		case kept < 0:
			kept = i
		}
	}
	if kept >= 0 {
		l.refuse(family.Refused, command, "the card kept the old byte at %Xh; is its code presented?", address+kept)
	}
}
