package ccid

import (
	"errors"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/iso7816"
	"goifd/readers"
)

const (
	verifyAPDU = "00 20 00 01 02 FF FF"
	// The Secure message of verifyEntry, as far as bTeoPrologue.
	verifyFields = " 00 1E 82 02 00 08 04 02 01 09 04 05 "
	verifyLine   = "69 00 00 00" + verifyFields + "00 00 00 " + verifyAPDU + " > "
)

func verifyEntry() *PINEntry {
	return &PINEntry{
		TimeOut: 30, FormatString: 0x82, PINBlockString: 2, MinDigits: 4, MaxDigits: 8, EntryValidationCondition: 2,
		NumberMessage: 1, LangID: 0x0409, MsgIndex: [3]byte{5, 6, 7}, APDU: testutil.Hex(verifyAPDU),
	}
}

func (s *scriptedSlot) enter(entry *PINEntry, want string, lines ...string) {
	s.t.Helper()
	s.answers(want, lines, func(response []byte) (int, error) { return s.EnterPIN(entry, response) })
}

func TestPINEntryWhereTheReaderSendsTheCommand(t *testing.T) {
	for _, features := range []Features{tpduNegotiates, extendedNegotiates} {
		s := openScripted(t, scriptSetup{features: features}).insert(plainT0)
		s.enter(verifyEntry(), "63 C2", verifyLine+"00 00 00 63 C2")
		s.enter(verifyEntry(), "64 01", verifyLine+"40 EF 00")
		s.enter(verifyEntry(), "64 00", verifyLine+"40 F0 00")
	}
}

func TestAPINEntryThatAnAPDUStartedMayBeCancelledOrTimeOut(t *testing.T) {
	const line = "6F 00 00 00 " + verifyAPDU + " > "
	s := openScripted(t, scriptSetup{features: extendedNegotiates}).insert(plainT0)
	s.apdu(verifyAPDU, "64 01", line+"40 EF 00")
	s.apdu(verifyAPDU, "64 00", line+"40 F0 00")
	s.apduFails(verifyAPDU, ErrNoCard, line+"42 EF 00")

	s = connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD})
	s.apdu("01", "64 01", "6F 00 00 00 "+firstBlock+" > 40 EF 00")
	s.apdu("02", "90 00", "6F 00 00 00 00 C0 00 C0 > 00 00 00 00 E0 00 E0", "6F 00 00 00 00 00 01 02 03"+firstAnswer)
}

func TestPINEntryAtCharacterLevel(t *testing.T) {
	const line = "69 00 02 00" + verifyFields + "00 00 00 " + verifyAPDU + " > "
	s := openScripted(t, scriptSetup{features: characterHostPPS | featureAutoNegotiation}).insert(plainT0)
	s.enter(verifyEntry(), "64 01", line+"40 EF 00")
	s.enter(verifyEntry(), "90 00", line+"00 00 00 60 90", "6F 00 01 00 > 00 00 00 00")
}

func TestPINEntryKeepsT1InStep(t *testing.T) {
	const line = "69 00 00 00" + verifyFields + "00 00 07 " + verifyAPDU + " > "
	s := connectT1(t, scriptSetup{features: tpduAutoPPS})
	s.enter(verifyEntry(), "64 01", ifsdLine, line+"40 EF 00")
	s.enter(verifyEntry(), "64 02", line+"00 00 00 64 02")
	s.enter(verifyEntry(), "90 00", line+"40 FD 00", "6F 00 00 00 00 82 00 82"+firstAnswer)
	s.apdu("01", "90 00", "6F 00 00 00 00 40 01 01 40 > 00 00 00 00 40 02 90 00 D2")
}

func TestALongPINEntryLengthensTheSilenceLimit(t *testing.T) {
	s, entry := openScripted(t, scriptSetup{features: extendedNegotiates}).insert(plainT0), verifyEntry()
	entry.TimeOut = 250
	s.enter(entry, "90 00", "69 00 00 00 00 FA 82 02 00 08 04 02 01 09 04 05 00 00 00 "+verifyAPDU+" > 00 00 00 90 00")
	if s.silence != 260*time.Second {
		t.Errorf("the limit is %v", s.silence)
	}
}

func TestMessagesAndValidationSuitTheKeypad(t *testing.T) {
	for _, c := range []struct {
		vendor, product   uint16
		modify            bool
		validation, count byte
		want              string // from bEntryValidationCondition to the last index
	}{
		{0, 0, true, 7, 0, "07 00 09 04 05"},
		{0, 0, true, 0, 2, "02 02 09 04 05 06"},
		{0, 0, true, 8, 3, "02 03 09 04 05 06 07"},
		{0x04E6, 0xE003, true, 2, 2, "02 00 09 04 00 00 00"},
		{0x046A, 0x003E, true, 7, 2, "02 00 09 04 00 00 00"},
		{0x046A, 0x0010, true, 2, 0, "02 03 09 04 05 06 07"},
		{0x046A, 0x00A1, false, 2, 0, "02 00 09 04 05"},
		{0x046A, 0x00A1, true, 2, 0, "02 FF 09 04 05 06 07"},
		{0x413C, 0x2101, false, 2, 0xFF, "02 00 09 04 05"},
	} {
		entry, head := verifyEntry(), "00 1E 82 02 00 08 04 "
		entry.EntryValidationCondition, entry.NumberMessage = c.validation, c.count
		if c.modify {
			entry.Modify, entry.InsertionOffsetNew, entry.ConfirmPIN = true, 1, 3
			head = "01 1E 82 02 00 00 01 08 04 03 "
		}
		s := openScripted(t, scriptSetup{features: extendedNegotiates, id: readers.ID{Vendor: c.vendor, Product: c.product}}).insert(plainT0)
		s.enter(entry, "90 00", "69 00 00 00 "+head+c.want+" 00 00 00 "+verifyAPDU+" > 00 00 00 90 00")
	}
}

func TestTheSPR532HearsOfAVariableLengthFirst(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduNegotiates, id: readers.ID{Vendor: 0x04E6, Product: 0xE003}}).insert(plainT0)
	entry := verifyEntry()
	entry.PINBlockString, entry.APDU = 0, entry.APDU[:4]
	s.enter(entry, "90 00", "6B 00 00 00 80 02 00 > 00 00 00",
		"69 00 00 00 00 1E 82 00 00 08 04 02 01 09 04 05 00 00 00 00 20 00 01 > 00 00 00 90 00")
}

func TestAMalformedPINEntryNeverReachesTheReader(t *testing.T) {
	s := openScripted(t, scriptSetup{features: extendedNegotiates}).insert(plainT0)
	for name, spoil := range map[string]func(*PINEntry){
		"no header":      func(e *PINEntry) { e.APDU = e.APDU[:3] },
		"wrong Lc":       func(e *PINEntry) { e.APDU = e.APDU[:6] },
		"extended":       func(e *PINEntry) { e.APDU = testutil.Hex("00 20 00 01 00 00 01 FF") },
		"over a message": func(e *PINEntry) { e.APDU = append(testutil.Hex("00 20 00 01 FF"), make([]byte, 255)...) },
		"no coding":      func(e *PINEntry) { e.FormatString = 0x83 },
		"digits":         func(e *PINEntry) { e.MinDigits = 9 },
		"messages":       func(e *PINEntry) { e.NumberMessage = 4 },
		"confirmation":   func(e *PINEntry) { e.Modify, e.ConfirmPIN = true, 4 },
		"position":       func(e *PINEntry) { e.FormatString = 0x9A },
		"offset":         func(e *PINEntry) { e.Modify, e.InsertionOffsetNew = true, 3 },
	} {
		entry := verifyEntry()
		spoil(entry)
		if _, err := s.EnterPIN(entry, nil); !errors.Is(err, iso7816.ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestLeakingKeyboardsAndMissingKeypadsOfferNoPINPad(t *testing.T) {
	for _, id := range [][2]uint16{
		{0x03F0, 0x1024}, {0x03F0, 0x0036}, {0x0BF8, 0x1017}, {0x04F2, 0x1469},
		{0x076B, 0x3031}, {0x076B, 0x6632}, {0x076B, 0x3A21}, {0x046A, 0x00A7}, {0x0BF8, 0x1024}, {0x0783, 0x0006}, {0x25DD, 0x3111},
	} {
		s := openScripted(t, scriptSetup{features: tpduAutoPPS, id: readers.ID{Vendor: id[0], Product: id[1]}})
		_, err := s.EnterPIN(verifyEntry(), nil)
		if pad := s.PINPad(); pad.Verifies || pad.Modifies || !errors.Is(err, ErrNotSupported) {
			t.Errorf("%04X: got %+v and %v", id, pad, err)
		}
	}
}
