package cards

import (
	"bytes"

	"goifd/internal/card/family"
	"goifd/iso7816"
)

// contactSession is what is known of a contact memory card since its reset.
type contactSession struct {
	family   *family.Family // nil if unknown
	selected bool           // the reader was told the family
	engaged  bool           // the card holds a verification, which Select Card Type would end
	opened   bool           // portable only: the card's first code was right

	presented bool         // a code may have reached the card
	active    *family.Code // the code that the card's status showed to be right
	readBlind uint         // a bit for each zone that read as if hidden
	changed   bool         // the present write has changed a byte

	readerPage int // what the program last chose
	i2c        i2cSession

	before, after [family.MaxPiece]byte
}

func (l *Layer) transmitContact(command []byte) {
	if l.contact.i2c.astray && command[1] != family.InsSelect {
		l.selectAgain()
	}
	f := l.contact.family
	c, err := iso7816.ParseCommand(command)
	malformed := err != nil
	if malformed {
		c = iso7816.Command{INS: command[1], P1: command[2], P2: command[3]}
	}
	r := f.Decode(c)
	switch {
	case r.Op == family.Select && len(r.Data) == 3 && family.ByType(r.Data[0]).IsI2C():
		l.nameSize(command, r.Data)
	case r.Op == family.Select:
		l.passSelect(command, r)
	case f == nil:
		l.talk.pass(command)
	case c.INS == family.InsUpdate, c.INS == family.InsUpdate+1 && f.IsI2C():
		// As in the native commands, the low bit of INS is bit 16 of the address.
		r = family.Request{Address: int(c.INS&1)<<16 | int(c.P1)<<8 | int(c.P2), Data: c.Data}
		l.write(command, r, true)
	case r.Op == family.Write && r.End != 0 && c.Extended:
		l.write(command, r, false)
	case r.Op == family.Read && r.End != 0 && !r.BadLength && (c.Extended || l.options.Portable):
		l.read(command, r, c.Extended)
	case r.Op == family.NoOp:
		l.talk.pass(command)
	default:
		if l.options.Guards {
			l.guardContact(command, r, malformed)
		}
		l.native(command, c, r)
	}
	if r.Op == family.Read {
		l.noteRead(r)
	}
}

func (l *Layer) passSelect(command []byte, r family.Request) {
	s := &l.contact
	status := l.talk.pass(command)
	if status != family.OK {
		s.i2c.astray = s.selected && s.family.IsI2C() // it may have taken effect all the same
		if l.talk.err == nil || s.i2c.astray {
			return
		}
	}
	*s = contactSession{
		family: l.guess.Family, readerPage: s.readerPage, readBlind: s.readBlind,
		i2c: i2cSession{width: s.i2c.width, leastSize: s.i2c.leastSize},
	}
	if status == family.OK && !r.BadLength && r.Data[0] != 0 { // type 0 lets the reader choose
		if s.family, s.selected = family.ByType(r.Data[0]), true; s.family.IsI2C() {
			s.i2c.named = s.family
		}
	}
}

func (l *Layer) guardContact(command []byte, r family.Request, malformed bool) {
	f := l.contact.family
	switch r.Op {
	case family.Present, family.ChangeCode:
		if r.BadLength || malformed {
			l.refuse(family.WrongLength, command, "the code has the wrong length for an %s card; it was not sent, and no try was used", f.Name)
		}
	case family.Write, family.WriteByte, family.Protect:
		if r.Length > 0 && r.Overruns() && (l.contact.selected || !f.IsI2C() || r.Address+r.Length > 1<<16) {
			l.refuseOverrun(command, r, r.End)
		}
	}
}

func (l *Layer) refuseOverrun(command []byte, r family.Request, end int) {
	l.refuse(family.WrongAddress, command, "a write from address %Xh would pass the end at %Xh and wrap; nothing was written", r.Address, end)
}

// native runs a command of the reader's manual.
func (l *Layer) native(command []byte, c iso7816.Command, r family.Request) {
	s := &l.contact
	if l.options.Portable {
		l.selectByATR()
		if r.Op == family.Present && !r.BadLength {
			if code, value := s.family.FindCode(c); code != nil {
				l.present(command, c, code, value)
				return
			}
		}
	}
	sent := l.talk.ok()
	status := l.talk.pass(command)
	if sent && r.Op == family.Present {
		l.notePresent(c, status)
	}
	if !status.Accepted() {
		return
	}
	switch {
	case r.Op == family.Present, r.Op == family.Cipher:
		s.engaged = true
	case r.Op == family.SelectPage && !r.BadLength && family.PageOf(r.Data[0]) != 0:
		s.readerPage = family.PageOf(r.Data[0])
	}
}

// notePresent keeps what a presentation's status tells. A failed one may still have opened the card.
func (l *Layer) notePresent(c iso7816.Command, status family.Status) {
	s := &l.contact
	s.presented = s.presented || status != family.Unsupported
	if status == family.OK|0xFF {
		s.active, _ = s.family.FindCode(c)
	} else if !s.family.StaysOpen {
		s.active = nil
	}
}

// selectByATR tells the reader the family, unless the program has, or has got on without.
func (l *Layer) selectByATR() {
	if s := &l.contact; !s.selected && !s.engaged && !s.family.IsI2C() {
		l.request(s.family, family.Request{Op: family.Select})
		s.selected = l.talk.ok()
	}
}

func (l *Layer) request(f *family.Family, r family.Request) {
	l.talk.send(f.Append(l.talk.command[:0], r))
}

// reach returns the family whose commands address all that the card may have.
func (s *contactSession) reach() *family.Family {
	if !s.selected && s.family.IsI2C() {
		return family.I2CLarge // its commands include the other's
	}
	return s.family
}

func (l *Layer) read(command []byte, r family.Request, extended bool) {
	size := l.contact.reach().Reach(family.Read, r.Part)
	if r.Address >= size {
		l.refuse(family.WrongAddress, command, "the card ends at address %Xh", size)
		return
	}
	n, status := clip(r.Length, extended, size-r.Address)
	if l.talk.room(n) {
		l.selectByATR()
		l.readInto(l.talk.reply[:n], r.Part, r.Address)
		l.talk.answer(n, status)
	}
}

// readInto fills dst in the fewest commands. It drops the protection bytes that some readers append.
func (l *Layer) readInto(dst []byte, part family.Part, address int) {
	f := l.contact.reach()
	for len(dst) > 0 && l.talk.ok() {
		n := f.Piece(family.Read, address, len(dst))
		r := family.Request{Op: family.Read, Part: part, Address: address, Length: n}
		l.talk.fetch(f.Append(l.talk.command[:0], r), dst[:n])
		dst, address = dst[n:], address+n
	}
}

// present gives a presentation's result in the words of ISO 7816-4.
func (l *Layer) present(command []byte, c iso7816.Command, code *family.Code, value []byte) {
	s := &l.contact
	_, status := l.talk.try(command)
	l.notePresent(c, status)
	if status == family.Failed && !s.family.CounterInStatus {
		l.talk.answer(0, family.Blocked)
		return
	}
	if !status.Accepted() {
		l.talk.answer(0, status)
		return
	}
	counter := s.before[:code.Counter.Span().Length]
	if s.family.CounterInStatus {
		counter[0] = byte(status)
	} else {
		l.readInto(counter, code.Counter.Part, code.Counter.Address)
	}
	left := code.Counter.Left(counter)
	switch {
	case l.wasRight(code, value, left):
		l.talk.answer(0, family.OK)
	case code.Counter.Bits == 0:
		l.talk.answer(0, family.TriesLeft|0x0F)
	case left == 0:
		l.talk.answer(0, family.Blocked)
	default:
		l.talk.answer(0, family.TriesLeft|family.Status(min(left, 0x0F)))
	}
}

// wasRight looks for the sign of success that the manual names for each code.
func (l *Layer) wasRight(code *family.Code, value []byte, left int) bool {
	s := &l.contact
	if code.Erases.Length > 0 {
		// A zone that is hidden reads as erased, too; but then the card was not open.
		area := s.after[:code.Erases.Length]
		l.readInto(area, code.Erases.Part, code.Erases.Address)
		return s.opened && bytes.Count(area, []byte{0xFF}) == len(area)
	}
	if code.Restores {
		s.opened = left == code.Counter.Bits
	} else { // a transport code becomes readable
		l.readInto(s.after[:code.Length], code.Part, code.Address)
		s.opened = bytes.Equal(s.after[:code.Length], value)
	}
	return s.opened
}
