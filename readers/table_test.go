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
