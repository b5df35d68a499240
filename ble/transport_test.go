package ble

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

func expectMessage(t testing.TB, tr ccid.Transport, want []byte) {
	t.Helper()
	if got, err := tr.Receive(time.Now().Add(long)); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got % X, %v; want % X", got, err, want)
	}
}

// echo returns an APDU with n bytes of data, and its response.
func echo(n int) (command, response []byte) {
	data := isocard.Pattern(n)
	if n < 256 {
		return slices.Concat(hex("80 D2 00 00"), []byte{byte(n)}, data, hex("00")), append(data, 0x90, 0)
	}
	return slices.Concat(hex("80 D2 00 00 00"), []byte{byte(n >> 8), byte(n)}, data, hex("00 00")), append(data, 0x90, 0)
}

func TestAPDUsOfEveryLength(t *testing.T) {
	for version, longest := range map[string]int{"V1.14": 255, "V1.20": 800} {
		r := ready(t, version)
		for n := 1; n <= longest; n++ {
			r.expect(echo(n))
		}
		if r.card.Runs() != longest {
			t.Errorf("%s: %d commands reached the card, want %d", version, r.card.Runs(), longest)
		}
	}
	ready(t, "V1F23").expect(echo(65535))
}

func TestOldFirmwareIsSentNoExtendedAPDU(t *testing.T) {
	r := ready(t, "V1.14")
	command, _ := echo(600)
	_, err := r.transmit(command)
	expectText(t, err, "cannot chain")
	r.expectHeard("")
	r.expect(echo(5))
}

func TestEqualResponsesCostNoExtraExchange(t *testing.T) {
	r := ready(t, "V1.20")
	for range 4 {
		r.expect(hex(nothing), hex("9000"))
	}
	r.expectHeard("6F 67 6F 67")
}

func TestTheLevelSettingTurnsAPDU2Off(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	r.level = readers.LevelShortAPDU
	r.open()
	r.powerOn()
	for range 3 {
		r.expect(hex(nothing), hex("9000"))
	}
	r.expectHeard("6F 6F 65 6F")
}

func TestEscapeCommands(t *testing.T) {
	r := newRig(t, "V1.14", blefront.Options{})
	r.firmware.Remove(0)
	r.open()
	for _, c := range [][2]string{
		{"02 00", "82 0A 33 30 35 2D 30 30 30 30 30 31"}, {"04 00", "84 05 56 31 2E 31 34"}, {"04 00", "84 05 56 31 2E 31 34"},
		{"0D 01 01", "8D 01 00"}, {"0E 00", "8E 06 AA BB CC DD EE FF"}, {"08 01 02", "88 01 00"}, {"09 00", "89 01 02"},
	} {
		if got, err := r.escape(hex(c[0])); err != nil || !bytes.Equal(got, hex(c[1])) {
			t.Errorf("%s gives % X, %v; want %s", c[0], got, err, c[1])
		}
	}
	if got, err := r.escape(hex("03 00")); err != nil || len(got) != 18 || got[0] != 0x83 {
		t.Errorf("the random number is % X, %v", got, err)
	}
	if _, err := r.escape(hex("55 00")); !errors.Is(err, ccid.ErrNotSupported) {
		t.Errorf("an unknown command gives %v", err)
	}
	expectText(t, r.lines.Lines(logging.Error), "escape: reader error 04h (unknown command)")
}

func TestACommandWithNoFrameIsRefusedOnTheSpot(t *testing.T) {
	r := ready(t, "V1.14")
	for _, message := range [][]byte{
		ccidMessage(wire.Secure, "000000", hex("00")), ccidMessage(wire.XfrBlock, "000100", hex(debit)),
		ccidMessage(wire.XfrBlock, "000000", make([]byte, 262)),
	} {
		r.must(r.transport.Send(message))
		expectMessage(t, r.transport, ccidMessage(wire.SlotStatus, "400000", nil))
	}
	r.expectHeard("")
}

func TestTimeExtensionsArePassedOn(t *testing.T) {
	r := ready(t, "V1.20")
	r.faults.Script(fault.Fault{Kind: fault.Extend, N: 2, Code: 5})
	r.must(r.transport.Send(ccidMessage(wire.XfrBlock, "000000", hex(debit))))
	expectMessage(t, r.transport, ccidMessage(wire.DataBlock, "800500", nil))
	expectMessage(t, r.transport, ccidMessage(wire.DataBlock, "800500", nil))
	expectMessage(t, r.transport, ccidMessage(wire.DataBlock, "000000", hex("00000001 9000")))
}

func TestAnErrorFailsOneCommand(t *testing.T) {
	for _, inClear := range []bool{false, true} {
		r := newRig(t, "V1.20", blefront.Options{ClearErrors: inClear})
		r.open()
		r.powerOn()
		r.faults.Script(fault.Fault{Kind: fault.Fail, Code: wire.Mute})
		if _, err := r.transmit(hex(debit)); err == nil || errors.Is(err, ccid.ErrNoCard) {
			t.Fatalf("got %v", err)
		}
		expectText(t, r.lines.Lines(logging.Error), "APDU: reader error 05h (card operation failed)")
		r.expect(hex(debit), hex("00000001 9000"))
	}
}

func TestErrorsThatTheModelDoesNotMake(t *testing.T) {
	for code, endsLink := range map[errorCode]bool{badChecksum: false, lowBattery: false, t1Failure: false, 0x77: false, authRequired: true} {
		r := ready(t, "V1.20")
		r.tamperOnce(apduReply, func([]byte) [][]byte { return [][]byte{blefront.Frame(0x9F, byte(code))} })
		_, err := r.transmit(hex(debit))
		if err == nil || (r.reader.Err() != nil) != endsLink {
			t.Errorf("%v: got %v, and %v from the link", code, err, r.reader.Err())
		}
		expectText(t, []any{err, r.lines.Lines(logging.Error)}, code.Error())
	}
}

func TestAPulledCardFailsItsCommandAndKeepsTheLink(t *testing.T) {
	r := ready(t, "V1.20")
	r.faults.LoseEvents(1)
	r.faults.Script(fault.Fault{Kind: fault.RemoveCard, On: wire.XfrBlock})
	if _, err := r.transmit(hex(debit)); !errors.Is(err, ccid.ErrNoCard) || r.slot.Present() || r.reader.Err() != nil {
		t.Errorf("got %v, and %v from the link", err, r.reader.Err())
	}
	if lines := r.lines.Lines(logging.Error); len(lines) > 0 {
		t.Errorf("logged %q", lines)
	}
}

func TestNotificationsTellOfCardsBatteryAndSleep(t *testing.T) {
	r := ready(t, "V1.20")
	next(t, r.changes)
	if level, err := r.transport.Battery(); level != 0xFE || err != nil {
		t.Errorf("the battery is at %02X, %v", level, err)
	}
	ended := r.watch()
	for _, uuid := range []string{statusUUID, batteryUUID, repliesUUID} {
		r.front.Notify(uuid, nil)
	}
	r.firmware.Remove(0)
	if c := next(t, r.changes); c != ccid.Removed {
		t.Errorf("got change %d", c)
	}
	r.must(r.firmware.Insert(0, r.card))
	if c := next(t, r.changes); c != ccid.Inserted {
		t.Errorf("got change %d", c)
	}
	r.front.SetBattery(0x40)
	testutil.Eventually(t, "the battery is low", func() bool { level, _ := r.transport.Battery(); return level == 0x40 })
	r.expectHeard("65 65") // one for each notice, and none since, so the reader may sleep

	r.front.Sleep()
	r.front.HangUp()
	if r.expectBroken(next(t, ended), errAsleep); next(t, r.changes) != ccid.Removed {
		t.Error("the slot does not show empty")
	}
	expectText(t, r.try(), "asleep")
	r.front.Wake()
	r.must(r.try())
}

func TestAnUnreadableNotificationPromptsAQuery(t *testing.T) {
	r := ready(t, "V1.20")
	next(t, r.changes)
	r.watch()
	r.faults.LoseEvents(2)
	r.firmware.Remove(0)
	r.front.Notify(statusUUID, isocard.Pattern(20))
	removal := next(t, r.changes)
	r.must(r.firmware.Insert(0, r.card))
	r.front.Notify(statusUUID, isocard.Pattern(20))
	if insertion := next(t, r.changes); removal != ccid.Removed || insertion != ccid.Inserted {
		t.Errorf("got the changes %d and %d", removal, insertion)
	}
}

func TestCardsWorkWithoutABatteryLevel(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	r.lacks = batteryUUID
	r.open()
	r.powerOn()
	_, err := r.transport.Battery()
	expectText(t, err, "not reported")
}

func TestAnAPDUAllocatesNothing(t *testing.T) {
	b := newBareLink(t, 255)
	if n := testing.AllocsPerRun(200, b.throughDriver); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
