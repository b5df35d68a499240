package cards

import (
	"encoding/binary"

	"goifd/internal/card/family"
	"goifd/iso7816"
	"goifd/readers"
)

// keepKeys stops an extended write from storing the zeros that a read gave in place of a key.
func (l *Layer) keepKeys(command []byte, block int, data []byte) {
	if l.guess.Family == family.Classic && block == family.Trailer(block) && family.HoldsHiddenKey(data) {
		l.refuse(family.WrongData, command, "it would set a key of sector %d to the zeros that the card shows in its place; "+shortWrite, family.Sector(block))
	}
}

func (l *Layer) guardTrailer(command []byte, block int, data []byte) {
	if l.options.Guards && l.guess.Family == family.Classic && block == family.Trailer(block) && !family.AccessOf(data).Valid() {
		l.refuse(family.WrongData, command,
			"the access bits for block %d contradict themselves and would lock sector %d for good; nothing was written", block, family.Sector(block))
	}
}

// enter authenticates each further sector that a transfer reaches, with the key that the program last used.
func (l *Layer) enter(first, block int) {
	s := &l.mifare
	if l.guess.Family == family.Classic && s.authenticated && block != first && family.Trailer(block-1) == block-1 {
		a := s.auth
		a.Block = byte(block)
		l.authenticate(a)
	}
}

func (l *Layer) changeValue(command []byte, c iso7816.Command) {
	value := binary.BigEndian.Uint32(c.Data[1:])
	if l.options.Dialect == readers.DialectJinmuyu && !l.options.Portable {
		value = binary.LittleEndian.Uint32(c.Data[1:])
	}
	if c.Data[0] == family.ValueStore {
		block := family.ValueBlock(int32(value), c.P2)
		l.guardTrailer(command, int(c.P2), block[:])
	}
	if !l.translating() {
		l.talk.pass(command)
		return
	}
	header := append(l.talk.command[:0], family.Class, family.InsValue, 0, c.P2, 5, c.Data[0])
	l.talk.send(binary.LittleEndian.AppendUint32(header, value))
}
