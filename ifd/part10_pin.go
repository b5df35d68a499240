package ifd

import (
	"encoding/binary"
	"errors"
	"fmt"

	"goifd/ccid"
	"goifd/internal/base/buffer"
	"goifd/iso7816"
)

// enterPIN answers a malformed structure with 6B 80, as part 10 asks.
func (s *slot) enterPIN(modify bool, structure, out []byte) (int, error) {
	session, err := s.liveSession()
	if err != nil {
		return 0, err
	}
	if err := checkRoomForStatus(out); err != nil {
		return 0, err
	}
	n := 0
	entry, err := parsePINEntry(modify, structure)
	if err == nil {
		n, err = session.card.EnterPIN(entry, out)
	}
	if errors.Is(err, iso7816.ErrMalformed) {
		s.log.Errorf("%v", err)
		return buffer.Deliver(out, []byte{0x6B, 0x80})
	}
	return n, err
}

// parsePINEntry decodes a PIN_VERIFY or PIN_MODIFY structure. bTimeOut2 and bTeoPrologue are dropped.
func parsePINEntry(modify bool, b []byte) (*ccid.PINEntry, error) {
	fixed := 19
	if modify {
		fixed = 24
	}
	if len(b) < fixed {
		return nil, fmt.Errorf("%w: a PIN structure has at least %d bytes, not %d", iso7816.ErrMalformed, fixed, len(b))
	}
	le := binary.LittleEndian
	e := &ccid.PINEntry{Modify: modify, APDU: b[fixed:]}
	if length := le.Uint32(b[fixed-4:]); int64(length) != int64(len(e.APDU)) {
		return nil, fmt.Errorf("%w: a PIN structure's ulDataLength is %d, and %d bytes follow", iso7816.ErrMalformed, length, len(e.APDU))
	}
	next := func() (v byte) {
		v, b = b[0], b[1:]
		return v
	}
	e.TimeOut, _ = next(), next()
	e.FormatString, e.PINBlockString, e.PINLengthFormat = next(), next(), next()
	if modify {
		e.InsertionOffsetOld, e.InsertionOffsetNew = next(), next()
	}
	e.MaxDigits, e.MinDigits = next(), next()
	if modify {
		e.ConfirmPIN = next()
	}
	e.EntryValidationCondition, e.NumberMessage = next(), next()
	e.LangID, e.MsgIndex[0] = le.Uint16(b), b[2]
	if modify {
		e.MsgIndex = [3]byte(b[2:])
	}
	return e, nil
}
