package ccidmsg

import (
	"bytes"
	"testing"

	"goifd/internal/rig/testutil"
)

// The bytes are those of a serial ACR1281S reading a UID.
func TestRecordedExchange(t *testing.T) {
	sent := Append(nil, XfrBlock, 0, 1, [3]byte{}, testutil.Hex("FF CA 00 00 00"))
	if want := testutil.Hex("6F 05 00 00 00 00 01 00 00 00 FF CA 00 00 00"); !bytes.Equal(sent, want) {
		t.Errorf("the command is % X, want % X", sent, want)
	}
	m := Message(testutil.Hex("80 06 00 00 00 00 01 02 81 00 A2 9F 47 15 90 00"))
	want := Reply{Type: DataBlock, Seq: 1, ICC: ICCAbsent, SlotError: 0x81}
	if data, _ := m.Data(); header(m) != want || !bytes.Equal(data, testutil.Hex("A2 9F 47 15 90 00")) {
		t.Errorf("the reply is %+v with % X", header(m), data)
	}
}

func header(m Message) Reply {
	return Reply{m.Type(), m.Slot(), m.Seq(), m.ICCStatus(), m.CommandStatus(), m.SlotError(), m.Param()}
}

func FuzzMessage(f *testing.F) {
	f.Add(testutil.Hex("80 02 00 00 00 00 2D 00 00 00 61 27 00 00"))
	f.Add(testutil.Hex("80 FF FF FF FF 00 2D 80 01 00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		m, ok := Parse(b)
		if !ok {
			return
		}
		data, whole := m.Data()
		if !whole {
			return
		}
		if again := Append(nil, m.Type(), m.Slot(), m.Seq(), m.Params(), data); !bytes.HasPrefix(b, again) {
			t.Errorf("% X became % X", b, again)
		}
		if again := Message(header(m).Append(nil, data)); header(again) != header(m) {
			t.Errorf("%+v became %+v", header(m), header(again))
		}
	})
}

func TestASlotChangeHasTwoBitsForEachSlot(t *testing.T) {
	notice, _ := ParseSlotChange(testutil.Hex("50 1B 03"))
	for slot, want := range map[int][3]bool{
		0: {true, true, true}, 1: {false, true, true}, 2: {true, false, true}, 4: {true, true, true}, 8: {},
	} {
		if in, changed, named := notice.Slot(slot); [3]bool{in, changed, named} != want {
			t.Errorf("slot %d: in %v, changed %v, named %v", slot, in, changed, named)
		}
	}
}

func FuzzNotice(f *testing.F) {
	f.Add(testutil.Hex("50 03"), byte(0))
	f.Add(testutil.Hex("51 00 07 01"), byte(9))
	f.Fuzz(func(t *testing.T, b []byte, slot byte) {
		notice, isChange := ParseSlotChange(b)
		if _, _, isError := ParseHardwareError(b); isChange && isError {
			t.Errorf("% X is both notices", b)
		}
		if in, changed, named := notice.Slot(int(slot)); (in || changed) && !named {
			t.Errorf("% X tells of slot %d without naming it", b, slot)
		}
	})
}
