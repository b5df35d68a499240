package virtual

import (
	"crypto/des"
	"encoding/binary"
	"slices"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/iso7816"
	"goifd/readers"
)

// contactlessCommand runs a command for a contactless card. An answer with no data may be nil.
func (s *slot) contactlessCommand(card ContactlessCard, command, out []byte) ([]byte, family.Status) {
	if len(command) == 5 && command[1] == family.InsGetData {
		return s.getData(card, command, out)
	}
	if len(command) < 4 || s.dialect() == readers.NoDialect {
		return nil, family.Unsupported
	}
	m := mifareReader{jinmuyu: s.dialect() == readers.DialectJinmuyu}
	if chip, ok := card.(*chips.Card); ok {
		m.chip, m.tag, m.ultralight = chip, chip.Tag(), chip.Family() == family.Ultralight
	}
	if a, ok := family.ParseAuthentication(command); ok {
		key := s.cardKey(int(a.KeyNumber))
		return nil, succeeded(m.tag != nil && m.tag.Authenticate(int(a.Block), a.KeyType, key))
	}
	c, err := iso7816.ParseCommand(command)
	if err != nil || c.Extended {
		return nil, family.Failed
	}
	switch c.INS {
	case family.InsLoadKey:
		return nil, succeeded(s.loadKey(c))
	case insDirect:
		if m.jinmuyu {
			return s.directTransmit(m, c, out)
		}
	case family.InsAuthenticate, family.InsOldAuth:
		return nil, family.Failed
	case family.InsRead, family.InsUpdate, family.InsReadValue, family.InsValue:
		if m.tag != nil && c.P1 == 0 {
			if out, ok := m.run(c, out); ok {
				return out, family.OK
			}
		}
		return nil, family.Failed
	}
	return nil, family.Unsupported
}

func (s *slot) getData(card ContactlessCard, command, out []byte) ([]byte, family.Status) {
	var value []byte
	switch [2]byte(command[2:]) {
	case [2]byte{0, 0}:
		value = card.UID()
		// Jinmuyu's manual promises the bare UID, but its one example has a length, ATQA and SAK too.
		if chip, ok := card.(*chips.Card); ok && chip.Family() == family.Ultralight && s.dialect() == readers.DialectJinmuyu {
			value = slices.Concat([]byte{byte(len(value))}, value, []byte{0x44, 0, 0})
		}
	case [2]byte{1, 0}:
		value = card.ATS()
	}
	if value == nil {
		return nil, family.Unsupported
	}
	value, status := family.DataReply(value, int(command[4]))
	return append(out, value...), status
}

// lastKey returns the highest number of a card key.
func (s *slot) lastKey() int {
	if s.dialect() == readers.DialectJinmuyu {
		return family.StoredKeys - 1
	}
	return family.SessionKey
}

// cardKey returns nil for a number that the reader lacks.
func (s *slot) cardKey(number int) []byte {
	if number > s.lastKey() {
		return nil
	}
	if key := s.firmware.pseudo.key(number); key != nil {
		return key
	}
	return []byte(family.FactoryKey)
}

func (s *slot) loadKey(c iso7816.Command) bool {
	const readerKeySize = 16
	keys, key, index, size := &s.firmware.pseudo, c.Data, int(c.P2), family.KeySize
	flags := byte(family.NonVolatile)
	if s.dialect() == readers.DialectJinmuyu {
		flags |= family.ReaderKey | family.Enciphered
	}
	switch {
	case c.P1&^flags != 0, index > s.lastKey(), index == family.SessionKey && c.P1 != 0:
		return false
	case c.P1&family.ReaderKey != 0 && index != 0:
		return false
	case c.P1&family.ReaderKey != 0:
		index, size = readerKeyIndex, readerKeySize
	}
	if c.P1&family.Enciphered != 0 {
		secret := keys.key(readerKeyIndex)
		if secret == nil || len(key) != (size+des.BlockSize-1)&^(des.BlockSize-1) {
			return false
		}
		block, err := des.NewTripleDESCipher(slices.Concat(secret, secret[:des.BlockSize]))
		if err != nil {
			return false
		}
		key = slices.Clone(key)
		for piece := range slices.Chunk(key, des.BlockSize) {
			block.Decrypt(piece, piece)
		}
		key = key[:size]
	}
	if len(key) == size {
		keys.store(index, key, c.P1&family.NonVolatile != 0)
	}
	return len(key) == size
}

// mifareReader turns APDUs into the commands of a MIFARE chip.
type mifareReader struct {
	chip       *chips.Card
	tag        chips.Tag // nil for any other card
	ultralight bool
	jinmuyu    bool // one block at a time, and values low byte first
}

func (m mifareReader) run(c iso7816.Command, out []byte) ([]byte, bool) {
	block := int(c.P2)
	switch {
	case c.INS == family.InsUpdate:
		return nil, m.write(block, c.Data)
	case c.INS == family.InsValue:
		return nil, !m.ultralight && m.changeValue(block, c.Data)
	case len(c.Data) != 0 || c.Ne == 0:
		return nil, false
	case c.INS == family.InsRead:
		return m.read(block, c.Ne, out)
	}
	start := len(out)
	out, ok := m.tag.Read(out, block)
	if !ok || m.ultralight {
		return nil, false
	}
	value, _, ok := family.ParseValue(out[start:])
	out = binary.BigEndian.AppendUint32(out[:start], uint32(value))
	if m.jinmuyu {
		slices.Reverse(out[start:])
	}
	return out, ok
}

// unit returns the size of a block or page, if the reader moves n bytes in one command.
func (m mifareReader) unit(block, n int) (int, bool) {
	unit, most := family.BlockSize, family.Run(block, family.MaxBlocks)
	if m.ultralight {
		unit, most = family.PageSize, family.BlockSize/family.PageSize
	}
	if m.jinmuyu {
		most = 1
	}
	return unit, n > 0 && n%unit == 0 && n <= most*unit
}

func (m mifareReader) read(block, n int, out []byte) ([]byte, bool) {
	if n == 1<<8 || m.jinmuyu && m.ultralight && n <= family.BlockSize {
		n = family.BlockSize
	}
	_, ok := m.unit(block, n)
	// The manual asks for whole pages, and is silent on the rest. Programs written for the ACR122U send any length.
	ok = ok || n == family.BlockSize || m.ultralight && n < family.BlockSize
	end := len(out) + n
	for ; ok && len(out) < end; block++ {
		out, ok = m.tag.Read(out, block)
	}
	return out[:min(end, len(out))], ok
}

func (m mifareReader) write(block int, data []byte) bool {
	unit, ok := m.unit(block, len(data))
	for ; ok && len(data) > 0; block, data = block+1, data[unit:] {
		ok = m.tag.Write(block, data[:unit])
	}
	return ok
}

func (m mifareReader) changeValue(block int, data []byte) bool {
	if len(data) == 2 && data[0] == family.ValueCopy {
		return m.tag.Transfer(family.ValueCopy, block, 0, int(data[1]))
	}
	if len(data) != 5 || data[0] > family.ValueDecrement {
		return false
	}
	value := int32(binary.BigEndian.Uint32(data[1:]))
	if m.jinmuyu {
		value = int32(binary.LittleEndian.Uint32(data[1:]))
	}
	if data[0] == family.ValueStore {
		formatted := family.ValueBlock(value, byte(block))
		return m.tag.Write(block, formatted[:])
	}
	return m.tag.Transfer(data[0], block, value, block)
}
