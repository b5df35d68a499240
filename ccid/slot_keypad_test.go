package ccid

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"goifd/readers"
)

const (
	abilitiesLine = "6B 00 00 00 6A > "
	// Validation by the OK key or a timeout, the message fix, and 5 to 12 digits.
	abilities = "02 10 00 06 60 00 00 00 04 00 00 00 01 05 0C 00 00 00 00 00 00"
)

var promptsLine = fmt.Sprintf("6B 00 00 00 B2 A0 00 4D 4C % X > ", "Type your PIN   Type the new PINRepeat new PIN  PIN accepted    PIN is wrong    "+
	"Time is up      * tries remain  Put in a card   Card fault      PIN is blocked  ")

func modifyEntry(validation, messages byte) *PINEntry {
	entry := verifyEntry()
	entry.Modify, entry.InsertionOffsetNew, entry.ConfirmPIN = true, 1, 3
	entry.EntryValidationCondition, entry.NumberMessage = validation, messages
	return entry
}

func modifyLine(fields string) string {
	return "69 00 00 00 01 1E 82 02 00 00 01 08 04 03 " + fields + " 00 00 00 " + verifyAPDU + " > 00 00 00 90 00"
}

func TestAGemaltoKeypadIsUsedAsItDescribesItself(t *testing.T) {
	ezio := readers.ID{Vendor: 0x08E6, Product: 0x34C2}
	s := openScripted(t, scriptSetup{features: extendedNegotiates, id: ezio, opening: []string{abilitiesLine + "00 00 00 " + abilities}})
	if pad := s.PINPad(); pad != (PINPad{true, true, 5, 12, 6}) {
		t.Errorf("got %+v", pad)
	}
	s.insert(plainT0).enter(modifyEntry(7, 1), "90 00", modifyLine("06 01 09 04 05 06"))
	s.enter(modifyEntry(1, 0), "90 00", modifyLine("02 00 09 04 05"))

	for _, silent := range []string{"41 0A 00", "00 00 00 02 10"} {
		s = openScripted(t, scriptSetup{features: extendedNegotiates, id: ezio, opening: []string{abilitiesLine + silent}})
		s.insert(plainT0).enter(modifyEntry(7, 1), "90 00", modifyLine("07 01 09 04 05 06 07"))
	}
}

func TestAKeypadWithNoPromptsOfItsOwnIsSentSomeOrNotOffered(t *testing.T) {
	for id, after := range map[readers.ID][]string{
		{Vendor: 0x08E6, Product: 0x3478}: {abilitiesLine + "41 0A 00"},
		{Vendor: 0x0982, Product: 0x0008}: nil,
	} {
		synctest.Test(t, func(t *testing.T) {
			s := openScripted(t, scriptSetup{features: tpduNegotiates, id: id, opening: append([]string{promptsLine + "00 00 00"}, after...)})
			entry := verifyEntry()
			entry.EntryValidationCondition, entry.NumberMessage = 7, 0
			s.insert(plainT0).enter(entry, "90 00", verifyLine+"00 00 00 90 00")
			s.enter(modifyEntry(7, 2), "90 00", modifyLine("02 02 09 04 05 06 07"))

			s = openScripted(t, scriptSetup{features: tpduNegotiates, id: id, opening: []string{promptsLine + "41 00 00"}})
			if pad := s.insert(plainT0).PINPad(); pad.Verifies || pad.Modifies {
				t.Errorf("%04X: got %+v", id, pad)
			}
		})
	}
}

func TestTheDellSK3106WaitsForEnterToRiseAndSwapsItsLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := openScripted(t, scriptSetup{features: tpduNegotiates, id: readers.ID{Vendor: 0x413C, Product: 0x2100}}).insert(plainT0), time.Now()
		s.enter(verifyEntry(), "90 00", "69 00 00 00 00 1E 82 02 00 04 08 02 00 09 04 05 00 00 00 "+verifyAPDU+" > 00 00 00 90 00")
		if waited := time.Since(began); waited != 250*time.Millisecond {
			t.Errorf("waited %v", waited)
		}
	})
}

func TestAStatusThatMayBeTheCardsBringsT1IntoStepFirst(t *testing.T) {
	const line = "69 00 00 00" + verifyFields + "00 00 07 " + verifyAPDU + " > 00 00 00 "
	s := connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD})
	s.enter(verifyEntry(), "67 00", line+"67 00")
	s.enter(verifyEntry(), "90 00", line+"90 00")
	s.apdu("01", "90 00", "6F 00 00 00 00 C0 00 C0 > 00 00 00 00 E0 00 E0", "6F 00 00 00 "+firstBlock+firstAnswer)
}

func FuzzKeypadAbilities(f *testing.F) {
	f.Add(make([]byte, abilitiesLength))
	f.Fuzz(func(t *testing.T, b []byte) {
		pad := newKeypad(readers.PINPad{})
		if pad.learn(b); pad.validations == 0 || pad.validations > validateByAny || pad.MinDigits > pad.MaxDigits {
			t.Errorf("% X gave %+v", b, pad)
		}
	})
}
