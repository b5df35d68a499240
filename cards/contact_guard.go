package cards

import (
	"bytes"
	"slices"

	"goifd/internal/card/family"
)

// These checks read the card before a write that the driver adds. They are part of those commands,
// so no setting turns them off; the reader's own short FF D0 does what they refuse.

const ownWrite = "nothing was written; if you mean it, use a short FF D0"

// mostHidden is the highest value of the fuses, which an AT88SC153 or AT88SC1608 shows for a hidden byte.
const mostHidden = 7

// checkSize refuses a write past the end of a family's smaller chips, which shows as their start again.
func (l *Layer) checkSize(command []byte, r family.Request) {
	s := &l.contact
	if !s.family.ClearsOnly { // the others have one size
		return
	}
	all := s.before[:s.family.Reach(family.Read, family.Memory)]
	for _, chip := range s.family.Chips() {
		if size := chip.Size(family.Memory); r.Address+len(r.Data) > size {
			if l.readInto(all, family.Memory, 0); bytes.HasPrefix(all, all[size:]) {
				l.refuseOverrun(command, r, size)
			}
		}
	}
}

// overlap returns the address and the bytes of the part of a write that lies in a span.
func overlap(r family.Request, s family.Span) (int, []byte) {
	first, end := max(r.Address, s.Address), min(r.Address+len(r.Data), s.End())
	if r.Part != s.Part || first >= end {
		return first, nil
	}
	return first, r.Data[first-r.Address : end-r.Address]
}

func only(data []byte, b byte) bool { return bytes.Count(data, []byte{b}) == len(data) }

// checkSecrets keeps a write from using up a code's tries, and from storing what the card showed
// in place of hidden bytes. It returns an address that no read-back can vouch for, or -1.
func (l *Layer) checkSecrets(command []byte, r family.Request) (unseen int) {
	switch f := l.contact.family; {
	case f == family.SLE4428:
		return l.checkSLE4428(command, r)
	case f == family.AT88SC153, f == family.AT88SC1608:
		l.checkZones(command, r)
	case f.ClearsOnly:
		return l.checkFused(command, r)
	}
	return -1
}

// checkSLE4428 lets an SLE4418 be, which has the same ATR and data where the other has its code.
func (l *Layer) checkSLE4428(command []byte, r family.Request) (unseen int) {
	s := &l.contact
	code := &family.ByName("sle4428").Codes[0]
	_, counter := overlap(r, code.Counter.Span())
	at, value := overlap(r, code.Span)
	if counter == nil && value == nil {
		return -1
	}
	var held [3]byte
	l.readInto(held[:], family.Memory, code.Counter.Address)
	hidden, zeros := only(held[1:], 0), value != nil && only(value, 0)
	switch {
	case counter != nil && held[0]&^counter[0] != 0 && (hidden || s.presented && counter[0] == 0):
		l.refuse(family.Refused, command, "on an SLE4428, the byte for %Xh would use up tries of the code; "+ownWrite, code.Counter.Address)
	case zeros && s.presented && len(value) < len(r.Data) && !only(held[at-code.Counter.Address:][:len(value)], 0):
		l.refuse(family.WrongData, command, "it would set the code to the zeros that a locked card shows in its place; "+ownWrite)
	case zeros && hidden && held[0] != 0 && s.active == nil:
		return at
	}
	return -1
}

// checkZones asks the card's own configuration which zones it can hide.
func (l *Layer) checkZones(command []byte, r family.Request) {
	s := &l.contact
	if slices.Min(r.Data) > mostHidden {
		return
	}
	image := s.family.Chips()[0].New()
	l.readInto(image.Parts[family.Fuses], family.Fuses, 0)
	l.readInto(image.Parts[family.Config], family.Config, 0)
	locked, now := family.State{Image: image}, family.State{Image: image, Active: s.active}
	for _, z := range image.Chip.Zones {
		at, data := overlap(r, z.Span)
		blind := z.Part == family.Memory && s.readBlind>>(at/s.family.Bank)&1 != 0
		// A program that has read the zone hidden may have changed a few bytes of what it got.
		others := len(data) - bytes.Count(data, []byte{locked.Hidden()})
		if data == nil || others > 0 && (!blind || others > len(data)/8) || locked.CanRead(z.Part, at) {
			continue
		}
		held := image.Parts[z.Part][at:][:len(data)]
		l.readInto(held, z.Part, at)
		switch {
		case !only(held, locked.Hidden()) && (len(data) < len(r.Data) || blind):
			l.refuse(family.WrongData, command, "it would fill the %s with what the card shows while it hides that; "+ownWrite, z.Name)
		case !now.CanRead(z.Part, at):
			l.refuse(family.Refused, command, "the card hides its %s; is its password presented? Nothing was written", z.Name)
		}
	}
}

// noteRead remembers the zones of an AT88SC153 or AT88SC1608 that a program may have read while they were hidden.
func (l *Layer) noteRead(r family.Request) {
	s, data := &l.contact, l.talk.reply[:l.talk.length]
	if s.family != family.AT88SC153 && s.family != family.AT88SC1608 || r.Part != family.Memory || l.talk.err != nil {
		return
	}
	if l.talk.passed {
		data, _ = family.Split(data)
	}
	for at := r.Address; len(data) > 0; {
		n := family.Within(s.family.Bank, at, len(data))
		if data[0] <= mostHidden && only(data[:n], data[0]) {
			s.readBlind |= 1 << (at / s.family.Bank)
		}
		at, data = at+n, data[n:]
	}
}

// checkFused serves the chips that only clear bits. Their hidden bytes read as FF, which is harmless
// to write, but anyone can clear their counters.
func (l *Layer) checkFused(command []byte, r family.Request) (unseen int) {
	s := &l.contact
	chip, known := family.ByName(l.guess.Chip), true
	if chip == nil || chip.Family != s.family {
		all := s.family.Chips()
		chip, known = all[0], len(all) == 1 // they all have their first code in one place
	}
	unseen = -1
	for i := range chip.Codes {
		code := &chip.Codes[i]
		at, counter := overlap(r, code.Counter.Span())
		codeAt, value := overlap(r, code.Span)
		if i > 0 && !known || counter == nil && value == nil {
			continue
		}
		card := family.State{Image: chip.New()}
		l.readInto(card.Parts[family.Memory], family.Memory, 0)
		if !code.Restores && code.Erases.Length == 0 && (s.presented || !card.Usable(code)) {
			continue // a prepaid card has money there
		}
		if value != nil && only(value, 0xFF) && !s.presented {
			unseen = codeAt
		}
		left := code.Counter.Left(card.Bytes(code.Counter.Span()))
		for j, b := range counter {
			card.Parts[family.Memory][at+j] &= b
		}
		if code.Counter.Left(card.Bytes(code.Counter.Span())) < left {
			l.refuse(family.Refused, command, "the bytes for %Xh would use up tries of the %s code; "+ownWrite, at, code.Name)
		}
	}
	return unseen
}
