package slot

import (
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
)

func TestTheOnlyCardThatFitsIsPicked(t *testing.T) {
	slots := []Slot{
		{Name: "Desk 00 00", Role: "contact", State: pcsc.StatePresent, ATR: testutil.Hex("3B 04 A2 13 10 91")},
		{Name: "Desk 00 01", Role: "contactless", State: pcsc.StatePresent, ATR: testutil.Hex("3B 81 80 01 80 80")},
		{Name: "Desk 00 02", Role: "sam", State: pcsc.StatePresent},
	}
	if s, err := onlyCard(slots, func(s Slot) bool { return s.Role != "contact" }); s.Name != "Desk 00 01" {
		t.Errorf("%v, %v", s, err)
	}
	const list = "\n  Desk 00 00 (contact): SLE4432 or SLE4442 memory card\n  Desk 00 01 (contactless): processor card"
	for _, fits := range []func(Slot) bool{nil, Slot.HasCard, Slot.InUse} {
		if _, err := onlyCard(slots, fits); err == nil || !strings.HasSuffix(err.Error(), list) {
			t.Error(err)
		}
	}
}
