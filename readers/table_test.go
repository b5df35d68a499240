package readers

import (
	"reflect"
	"testing"
)

func TestEachIDNamesOneModel(t *testing.T) {
	for _, m := range All() {
		for _, id := range m.IDs {
			if got := ByID(id, m.Vendor); got != m {
				t.Errorf("%04X gives the %s, not the %s", id, got.Name, m.Name)
			}
		}
	}
	if got := ByID(Jinmuyu.IDs[0], "Atmel"); got != Unknown {
		t.Errorf("another maker's device with a shared ID is taken for the %s", got.Name)
	}
}

func TestEachQuirkHasAReasonAndAnEffect(t *testing.T) {
	for _, m := range All() {
		for i, q := range m.Quirks {
			traits := Traits{Role: Contactless}
			if q.Apply(&traits); q.Reason == "" || reflect.DeepEqual(traits, Traits{Role: Contactless}) {
				t.Errorf("%s, quirk %d: reason %q, traits %+v", m.Name, i, q.Reason, traits)
			}
		}
	}
}

func TestOtherReadersAreLeftToLibccid(t *testing.T) {
	for _, m := range others {
		if m.Bundled {
			t.Errorf("the bundle takes the %s", m.Name)
		}
	}
}

func TestTheACR1281UGetsNoMessageOver271Bytes(t *testing.T) {
	for slot := range 3 {
		if got := ACR1281U.Traits(Position{Slot: slot, Firmware: 532}).MaxMessage; got != 271 {
			t.Errorf("slot %d: %d", slot, got)
		}
	}
}

func TestTraitsFollowTheIDTheFirmwareAndTheSlot(t *testing.T) {
	for _, c := range []struct {
		id   ID
		at   Position
		want Traits
	}{
		{ID{0x072F, 0x2220}, Position{Interface: 1}, Traits{Role: SAM}},
		{ID{0x072F, 0x223B}, Position{Interface: 1}, Traits{Role: SAM}},
		{ID{0x072F, 0xB104}, Position{Slot: 1}, Traits{Role: SAM}},
		{ID{0x046A, 0x003E}, Position{}, Traits{PINPad: PINPad{MaxDigits: 25, OKKeyOnly: true, AllMessageIndexes: true, FixesModifyMessages: true}}},
		{ID{0x046A, 0x00A1}, Position{BCDDevice: 0x0100}, Traits{Level: LevelExtendedAPDU, PINPad: PINPad{MaxDigits: 32, DefaultForNoMessage: true}}},
		{ID{0x046A, 0x00A1}, Position{BCDDevice: 0x0102}, Traits{PINPad: PINPad{MaxDigits: 32, DefaultForNoMessage: true}}},
		{ID{0x076B, 0x3031}, Position{}, Traits{Level: LevelExtendedAPDU, PINPad: PINPad{Unusable: true}}},
		{ID{0x076B, 0x3821}, Position{}, Traits{PINPad: PINPad{MinDigits: 1, MaxDigits: 31}}},
		{ID{0x03F0, 0x0036}, Position{}, Traits{MinBCDDevice: 0x0124, PINPad: PINPad{Unusable: true}}},
		{ID{0x08E6, 0x3479}, Position{}, Traits{}},
		{ID{0x08E6, 0x3479}, Position{Slot: 4}, Traits{MaxRate: 125000}},
		{ID{0x08E6, 0x3480}, Position{BCDDevice: 0x0100}, Traits{Role: SAM}},
		{ID{0x08E6, 0x3480}, Position{BCDDevice: 0x0100, Slot: 1}, Traits{Role: SAM, MaxRate: 125000}},
		{ID{0x08E6, 0x3480}, Position{BCDDevice: 0x0200, Slot: 1}, Traits{}},
		{ID{0x0D46, 0x3010}, Position{}, Traits{Level: LevelShortAPDU}},
		{ID{0x2F7C, 0x6007}, Position{}, Traits{Level: LevelExtendedAPDU}},
	} {
		got := ByID(c.id, "").Traits(c.at)
		if got.LevelReason = ""; !reflect.DeepEqual(got, c.want) {
			t.Errorf("%04X at %+v: got %+v", c.id, c.at, got)
		}
	}
}
