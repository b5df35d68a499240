package watch

import (
	"fmt"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/readers"
)

func TestCardsThatComeAndGoBetweenTwoLooksAreCounted(t *testing.T) {
	var got string
	w := &Watcher{Report: func(e Event) error { got += string(e.Change[0]); return nil }}
	s := &watched{Slot: slot.Slot{State: pcsc.StateEmpty}, chosen: true}
	for _, step := range []struct {
		state  pcsc.State
		events pcsc.State
		want   string
	}{
		{pcsc.StatePresent, 1, "a"}, {pcsc.StatePresent | pcsc.StateInUse, 1, ""}, {pcsc.StatePresent, 3, "ra"}, {pcsc.StateEmpty, 4, "r"},
		{pcsc.StateEmpty, 6, "ar"}, {pcsc.StatePresent, 9, "ara"},
		{pcsc.StatePresent, 0, "ra"}, // the reader was plugged in again
		{pcsc.StateUnavailable, 0, "r"},
	} {
		got = ""
		if err := w.update(s, pcsc.ReaderState{State: step.state | step.events<<16}); got != step.want || err != nil {
			t.Errorf("%+v: %q, %v", step, got, err)
		}
	}
}

func TestASlotThatWasBusyIsChosenOnceItTellsItsRole(t *testing.T) {
	w := &Watcher{Choice: "contactless", Note: func(string) {}}
	w.add([]slot.Slot{{Name: "Door 00 01", Model: readers.Unknown, Busy: true}})
	before := w.slots[0].chosen
	w.add([]slot.Slot{{Name: "Door 00 01", Model: readers.Unknown, Role: "contactless"}})
	if before || len(w.slots) != 1 || !w.slots[0].chosen {
		t.Errorf("%v, then %+v", before, w.slots[0])
	}
}

func TestTheUIDIsCutFromItsReply(t *testing.T) {
	for reply, want := range map[string]string{
		"04 A1 B2 C3 90 00": "04 A1 B2 C3", "07 04 15 BA 8A 7C 3B 80 44 00 00 90 00": "04 15 BA 8A 7C 3B 80", "63 00": "", "": "",
	} {
		if uid, err := uidIn(testutil.Hex(reply)); fmt.Sprintf("% X", uid) != want || (err == nil) != (want != "") {
			t.Errorf("%s: % X, %v", reply, uid, err)
		}
	}
}
