package check

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/iso7816"
)

func TestTheManualHasTheTableOfInferences(t *testing.T) {
	table := "| Reader | ID | Inference | How `goifd check` settles it |\n|---|---|---|---|\n"
	for _, in := range inferences {
		name := in.model.Name + map[string]string{"ble": ", Bluetooth"}[in.link]
		table += fmt.Sprintf("| %s | `%s` | %s | %s |\n", name, in.id, in.claim, in.how)
	}
	manual, err := os.ReadFile("../../../docs/readers.md")
	if testutil.Must(t, err); !strings.Contains(string(manual), "\n\n"+table+"\n") {
		t.Errorf("docs/readers.md must have this table:\n%s", table)
	}
}

func TestAnATRLosesWhatMayDifferFromCardToCard(t *testing.T) {
	for atr, want := range map[string]string{
		"3B 10 96":                               "3B 10 96",
		"3B 02 14 50":                            "3B 02 ??*2",
		"3B 88 80 01 11 22 33 44 00 81 71 00 BD": "3B 88 80 01 ??*8 09",
		"3B 88 80 01 11 22 33 45 00 81 71 00 BC": "3B 88 80 01 ??*8 09",
		"3B 02 14 50 AA BB":                      "3B 02 ??*4",
		"3B 04 A2 13 10 91":                      "3B 04 A2 13 ??*2",
		"3B 04 11 22 33 44":                      "3B 04 ??*4",
		"3B 04 49 32 43 2E":                      "3B 04 49 32 43 2E",
		"11 22 33 44":                            "11 22 ??*2",
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A": "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A",
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 11 22 33 44 2E": "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 ??*4 6A",
	} {
		if got := showATR(testutil.Hex(atr)); got != want {
			t.Errorf("%s: got %s, want %s", atr, got, want)
		}
	}
}

func FuzzImpersonal(f *testing.F) {
	f.Add(testutil.Hex("3B 88 80 01 11 22 33 44 00 81 71 00 BD"))
	f.Add(testutil.Hex("3B 04 A2 13 10 91"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		masked, _ := impersonal(raw)
		before, errBefore := iso7816.ParseATR(raw)
		after, errAfter := iso7816.ParseATR(masked)
		if errBefore == nil && (errAfter != nil || (before.Flaw == nil) != (after.Flaw == nil) || before.Rate != after.Rate || !slices.Equal(before.Protocols, after.Protocols)) {
			t.Errorf("the driver would treat % X otherwise than % X", masked, raw)
		}
	})
}

func TestAUnitHasItsBusySlotsAndAllItsInterfaces(t *testing.T) {
	ours := func(name, identity string) slot.Slot {
		return slot.Slot{Name: name, Ours: true, Identity: identity, Model: inferences[0].model}
	}
	foreign := slot.Slot{Name: "Gate 00 00", Busy: true, Model: inferences[0].model}
	all := []slot.Slot{foreign, ours("Gate 00 01", "serial:/a"), ours("A [PICC] 01 00", "usb:1"), ours("A [SAM] 02 00", "usb:1"), foreign}
	all[4].Name = "Other 03 00"
	if units := Units(all, ""); len(units) != 2 || len(units[0]) != 2 || len(units[1]) != 2 || units[0].Link() != "serial" {
		t.Errorf("%+v", units)
	}
	if units := Units(all, "[SAM]"); len(units) != 1 || len(units[0]) != 2 {
		t.Errorf("%+v", units)
	}
}

func TestACardThatLeavesRefutesNothing(t *testing.T) {
	for err, want := range map[error]Outcome{pcsc.ErrNoCard: NotTried, pcsc.ErrRemovedCard: NotTried, errNoAnswer: Refuted} {
		r := &run{unit: Unit{{Role: "contact"}}, online: true}
		r.step(0, stepLong, func() (string, error) { return "", err })
		if got, _ := r.verdict("contact", stepLong); got != want || r.Count(Failed) != 1 {
			t.Errorf("%v: %s, want %s", err, got, want)
		}
	}
}
