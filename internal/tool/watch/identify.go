package watch

import (
	"fmt"

	"goifd/internal/card/family"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/readers"
)

// identify asks the reader for a contactless card's UID. It sends nothing to a contact card, which has none.
func identify(s slot.Slot) Event {
	if len(s.ATR) == 0 || s.State.Has(pcsc.StateMute) {
		return Event{Card: "a card that does not answer"}
	}
	card := slot.DescribeATR(s.ATR)
	e := Event{Card: card.Kind, ATR: card.ATR}
	if s.Role == readers.Contactless.String() || s.Role == "" && isContactless(s.ATR) {
		uid, err := slot.Visit(s, pcsc.Shared, readUID)
		if e.UID = fmt.Sprintf("% X", uid); err != nil {
			e.Error = err.Error()
		}
	}
	return e
}

// isContactless goes by the start that PC/SC part 3 gives the ATRs that a reader makes up: 3B 8n 80 01.
func isContactless(atr []byte) bool {
	return len(atr) > 4 && atr[0] == 0x3B && atr[1]>>4 == 8 && atr[2] == 0x80 && atr[3] == 0x01
}

func readUID(card *pcsc.Card) ([]byte, error) {
	reply, err := card.Transmit([]byte{family.Class, family.InsGetData, 0, 0, 0})
	if err != nil {
		return nil, err
	}
	return uidIn(reply)
}

func uidIn(reply []byte) ([]byte, error) {
	uid, status := family.Split(reply)
	if status != family.OK {
		return nil, fmt.Errorf("the reader answered %v", status)
	}
	// Jinmuyu's manual shows a length before one card's UID, and ATQA and SAK after.
	if n := len(uid) - 4; (n == 4 || n == 7 || n == 10) && int(uid[0]) == n {
		return uid[1 : 1+n], nil
	}
	return uid, nil
}
