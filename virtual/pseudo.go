package virtual

import (
	"bytes"
	"slices"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/readers"
)

// The pseudo files answer the FF-class APDUs that address a card. All of it runs under the firmware's lock.

// pseudoReader is the state that all slots share, at Firmware.pseudo.
type pseudoReader struct {
	volatile, stored keyStore // a volatile key hides the stored one of its number
}

// pseudoSlot is the state of one slot, at slot.pseudo.
type pseudoSlot struct {
	selected *family.Family // by Select Card Type, since the card was reset
	page     int            // by Select Page Size, since the card came; 0 is the default
	rawWrite []byte         // the first half of a write by Direct Transmit
}

// pseudoRestart runs in New and whenever the reader loses power.
func (f *Firmware) pseudoRestart() {
	f.pseudo.volatile = keyStore{}
	for _, s := range f.slots {
		s.pseudoCardChanged()
	}
}

// pseudoCardChanged runs after s.card was replaced or removed.
func (s *slot) pseudoCardChanged() { s.pseudo = pseudoSlot{} }

// pseudoSessionEnded runs after the card was reset or lost power.
func (s *slot) pseudoSessionEnded() {
	s.pseudo = pseudoSlot{page: s.pseudo.page}
	// For type B, Jinmuyu's ATR holds the whole ATQB where that of PC/SC holds its last 7 bytes and MBLI.
	const atqbCode, pcscLength = 0x50, 4 + 8 + 1
	card, ok := s.card.(ContactlessCard)
	if ok && s.dialect() == readers.DialectJinmuyu && card.TypeB() && len(s.atr) == pcscLength && len(card.UID()) == 4 {
		s.atr = family.ContactlessATR(slices.Concat([]byte{atqbCode}, card.UID(), s.atr[4:11]))
	}
}

func (s *slot) dialect() readers.Dialect { return s.firmware.profile.Model.Dialect }

// pseudoTransmit sees every APDU for a powered card. It appends the answer to response, or reports
// that the APDU is the card's own.
func (s *slot) pseudoTransmit(command, response []byte) ([]byte, bool) {
	chip, _ := s.card.(*chips.Card)
	card, radio := s.card.(ContactlessCard)
	radio = radio && s.Role == readers.Contactless
	acs := s.dialect() == readers.DialectACR1281 || s.dialect() == readers.DialectACR3901
	var answer []byte
	var status family.Status
	switch {
	case radio && command[0] != family.Class && s.dialect() != readers.NoDialect:
		// A native DESFire answer may be one byte, and PC/SC wants two.
		if answer = card.Transmit(command, response); len(answer) == len(response)+1 {
			answer = family.OK.Append(answer)
		}
		return answer, true
	case command[0] != family.Class:
		return nil, false
	case radio:
		answer, status = s.contactlessCommand(card, command, response)
	case chip != nil && chip.Family().Type != 0 && acs && s.Role == readers.Contact:
		answer, status = s.contactCommand(chip, command, response)
	default:
		return nil, false
	}
	if chip != nil && !chip.Commit() {
		answer, status = nil, family.MemoryFailure
	}
	if answer == nil {
		answer = response
	}
	return status.Append(answer), true
}

// keyStore holds the card keys by number, and last Jinmuyu's reader key.
type keyStore [readerKeyIndex + 1][]byte

const readerKeyIndex = family.SessionKey + 1

func (r *pseudoReader) store(index int, key []byte, nonVolatile bool) {
	if nonVolatile {
		r.stored[index], r.volatile[index] = bytes.Clone(key), nil
	} else {
		r.volatile[index] = bytes.Clone(key)
	}
}

// key returns nil for one that was never loaded.
func (r *pseudoReader) key(index int) []byte {
	if r.volatile[index] != nil {
		return r.volatile[index]
	}
	return r.stored[index]
}

func succeeded(ok bool) family.Status {
	if ok {
		return family.OK
	}
	return family.Failed
}
