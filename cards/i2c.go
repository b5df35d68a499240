package cards

import (
	"fmt"

	"goifd/internal/card/family"
)

// i2cSession is what is known of an I2C chip since its reset. The chip tells neither the width of its
// addresses nor its size, and a write with the wrong idea of either lands on other data.
type i2cSession struct {
	width     *family.Family // nil until it is proven
	leastSize int
	namedSize int // by the program; 0 if it has not

	// named is the program's own Select Card Type. The layer may select another for a while.
	named  *family.Family
	astray bool // the reader may hold another type than the session's
}

const howToName = "name the type with FF A4 00 00 03 tt kk kk (tt is 01 up to 16 kbit, else 02; kk kk is the kbit)"

func (l *Layer) writeI2C(command []byte, r family.Request, readBack bool) {
	s, c := &l.contact, &l.contact.i2c
	last := r.Address + len(r.Data) - 1
	if c.namedSize != 0 && last >= c.namedSize {
		l.refuseOverrun(command, r, c.namedSize)
		return
	}
	if c.width == nil {
		l.findWidth(command, r.Address)
	}
	switch {
	case !l.talk.ok():
	case c.named != nil && c.named != c.width:
		l.refuse(family.Unsure, command, "the chip is an %s; name that type with FF A4 00 00 01 %02X; nothing was written", c.width.Name, c.width.Type)
	case last >= c.width.Reach(family.Read, family.Memory):
		l.refuseOverrun(command, r, c.width.Reach(family.Read, family.Memory))
	case !s.selected || c.astray || s.family != c.width:
		l.selectI2C(c.width)
		s.selected, c.astray = s.selected || l.talk.ok(), !l.talk.ok()
	}
	l.proveStart(command, r.Address)
	l.proveEnd(command, r.Address, last)

	// The reader's page only decides how many write cycles a piece takes.
	page := min(family.I2CPage(c.leastSize), family.MaxPage)
	faster := page > s.readerPage && len(r.Data) > page && l.talk.ok()
	if faster {
		l.setPage(page)
	}
	l.writePages(command, r, page, readBack)
	if faster {
		l.talk.anyway(func() { l.setPage(s.readerPage) })
	}
	if c.astray {
		l.talk.anyway(l.selectAgain)
	}
}

func (l *Layer) setPage(page int) {
	code := [1]byte{family.PageCode(page)}
	l.request(l.contact.family, family.Request{Op: family.SelectPage, Data: code[:]})
}

// selectI2C changes the reader's type.
func (l *Layer) selectI2C(f *family.Family) {
	s := &l.contact
	s.family, s.i2c.astray = f, true
	l.request(f, family.Request{Op: family.Select})
}

// selectAgain gives the reader back the type that the program's own commands rely on.
func (l *Layer) selectAgain() {
	s, c := &l.contact, &l.contact.i2c
	switch {
	case c.named != nil:
		l.selectI2C(c.named)
	case c.width != nil:
		l.selectI2C(c.width)
	default:
		s.family = family.I2CSmall
		l.talk.send(append(l.talk.command[:0], family.Class, family.InsSelect, 0, 0, 1, 0)) // the reader chooses
	}
	s.selected, c.astray = c.named != nil || c.width != nil, !l.talk.ok()
}

// nameSize runs the Select Card Type that has the chip's kbit after the type.
func (l *Layer) nameSize(command, data []byte) {
	size := (int(data[1])<<8 | int(data[2])) * 128
	if chip := family.ByName(fmt.Sprintf("at24c%02d", size/128)); chip == nil || chip.Family.Type != data[0] {
		l.refuse(family.WrongData, command, "type %02X has no chip of %d kbit", data[0], size/128)
		return
	}
	l.passSelect(append(l.talk.command[:0], family.Class, family.InsSelect, 0, 0, 1, data[0]), family.Request{Data: data[:1]})
	if l.contact.i2c.named != nil && !l.contact.i2c.astray {
		l.contact.i2c.namedSize = size
	}
}
