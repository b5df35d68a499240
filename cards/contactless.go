package cards

import (
	"slices"

	"goifd/internal/card/family"
	"goifd/iso7816"
	"goifd/readers"
)

// mifareSession is what is known of a contactless memory card since its reset.
type mifareSession struct {
	auth          family.Authentication // the program's last that succeeded
	authenticated bool
	keyLent       bool // the reader holds the session key under lentKey
}

const shortWrite = "nothing was written; if you mean it, write that block or page alone with a short FF D6"

// translating holds where the portable commands, which are those of ACS, differ from the reader's.
func (l *Layer) translating() bool {
	return l.options.Portable && l.options.Dialect == readers.DialectJinmuyu
}

func (l *Layer) transmitContactless(command []byte) {
	if a, ok := family.ParseAuthentication(command); ok {
		l.passAuthentication(command, a)
		return
	}
	c, err := iso7816.ParseCommand(command)
	switch {
	case c.INS == family.InsLoadKey && l.translating():
		l.loadKey(command, c)
	case l.guess.Family == nil, command[2] != 0:
		l.talk.pass(command)
	case err != nil && command[1] == family.InsUpdate && l.options.Guards:
		l.refuse(family.WrongLength, command, "it has not as much data as its Lc says")
	case c.INS == family.InsRead && c.Ne > 0 && len(c.Data) == 0 && (c.Extended || l.options.Portable):
		l.readBlocks(command, c)
	case c.INS == family.InsUpdate && len(c.Data) > 0:
		l.writeBlocks(command, c)
	case c.INS == family.InsValue && len(c.Data) == 5:
		l.changeValue(command, c)
	case c.INS == family.InsReadValue && l.translating():
		if l.talk.room(4) {
			l.talk.fetch(command, l.talk.reply[:4])
			slices.Reverse(l.talk.reply[:4])
			l.talk.answer(4, family.OK)
		}
	case c.INS == family.InsGetData && len(command) == 5 && c.P2 == 0 && l.translating():
		l.getUID(int(command[4]))
	default:
		l.talk.pass(command)
	}
}

// getUID drops the length, ATQA and SAK that Jinmuyu's manual shows around one card's UID.
func (l *Layer) getUID(le int) {
	uid := l.talk.send(append(l.talk.command[:0], family.Class, family.InsGetData, 0, 0, 0))
	if n := len(uid) - 4; (n == 4 || n == 7 || n == 10) && int(uid[0]) == n {
		uid = uid[1 : 1+n]
	}
	uid, status := family.DataReply(uid, le)
	if l.talk.room(len(uid)) {
		l.talk.answer(copy(l.talk.reply, uid), status)
	}
}

// geometry returns the bytes in a block or page, and how many bytes can be addressed.
func (l *Layer) geometry() (unit, size int) {
	if l.guess.Family == family.Ultralight {
		return family.PageSize, family.MaxBlocks * family.PageSize // larger tags share its ATR
	}
	return family.BlockSize, l.guess.Size
}

// run returns how many of n bytes, from a block on, the reader moves in one command.
func (l *Layer) run(ins byte, block, n int) int {
	switch {
	case l.guess.Family == family.Ultralight && ins == family.InsUpdate:
		return family.PageSize
	case l.guess.Family == family.Ultralight, l.options.Dialect == readers.DialectJinmuyu:
		return family.BlockSize
	}
	return family.BlockSize * family.Run(block, (n+family.BlockSize-1)/family.BlockSize)
}

// fitsShort reports whether an ACS reader takes n bytes in one command. Only an extended command may
// run on over a trailer.
func (l *Layer) fitsShort(block, n int) bool {
	if l.guess.Family == family.Ultralight {
		return n <= family.BlockSize
	}
	return n <= family.BlockSize*family.Run(block, family.MaxBlocks)
}

func (l *Layer) readBlocks(command []byte, c iso7816.Command) {
	unit, size := l.geometry()
	first := int(c.P2)
	n, status := c.Ne, family.OK
	if !c.Extended && n == 1<<8 {
		n = family.BlockSize
	}
	if c.Extended && l.guess.Family == family.Ultralight {
		l.readTag(first, n)
		return
	}
	if c.Extended {
		if first*unit >= size {
			l.refuse(family.WrongAddress, command, "the card ends before block %d", first)
		}
		n, status = clip(n, true, size-first*unit)
	} else if !l.fitsShort(first, n) {
		l.talk.answer(0, family.Failed)
	}
	if !l.talk.room(n) {
		return
	}
	for done := 0; done < n && l.talk.ok(); {
		block := first + done/unit
		length := l.run(family.InsRead, block, n-done)
		l.enter(first, block)
		piece := l.talk.reply[done:min(n, done+length)]
		l.talk.fetch(append(l.talk.command[:0], family.Class, family.InsRead, 0, byte(block), byte(length)), piece)
		done += length
	}
	l.talk.answer(n, status)
}

func (l *Layer) writeBlocks(command []byte, c iso7816.Command) {
	unit, size := l.geometry()
	first, n := int(c.P2), len(c.Data)
	// A start past the end is left to the card, which may be larger than its ATR says.
	if first*unit+n > size && (c.Extended || l.options.Guards && first*unit < size) {
		l.refuse(family.WrongAddress, command, "%d bytes from block %d on would pass the end of the card; nothing was written", n, first)
	}
	for at := 0; at+family.BlockSize <= n; at += family.BlockSize {
		l.guardTrailer(command, first+at/family.BlockSize, c.Data[at:])
		if c.Extended {
			l.keepKeys(command, first+at/family.BlockSize, c.Data[at:])
		}
	}
	switch {
	case c.Extended && n%unit != 0:
		l.refuse(family.WrongLength, command, "the data is no multiple of %d bytes", unit)
	case !c.Extended && !l.options.Portable:
		l.talk.pass(command)
		return
	case !c.Extended && (n%unit != 0 || !l.fitsShort(first, n)):
		l.talk.answer(0, family.Failed)
	case l.guess.Family == family.Ultralight && (c.Extended || n > unit):
		l.checkTag(command, first, c.Data)
	}
	for done := 0; done < n && l.talk.ok(); {
		block := first + done/unit
		length := l.run(family.InsUpdate, block, n-done)
		l.enter(first, block)
		header := append(l.talk.command[:0], family.Class, family.InsUpdate, 0, byte(block), byte(length))
		l.talk.send(append(header, c.Data[done:done+length]...))
		done += length
	}
}
