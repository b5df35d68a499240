package recorder

import (
	"bytes"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"goifd/internal/rig/testutil"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/trace"
	"goifd/readers"
)

var hex = testutil.Hex

// bench is a recorder with a host and a reader that number their messages.
type bench struct {
	*Recorder
	seq byte
}

func newBench(model *readers.Model) *bench {
	b := &bench{Recorder: New()}
	b.Connect(trace.Trace{Name: "Bench"}, model, 3)
	return b
}

func (b *bench) send(t ccidmsg.Type, data string) {
	b.seq++
	b.Sent(ccidmsg.Append(nil, t, 0, b.seq, [3]byte{}, hex(data)))
}

func (b *bench) exchange(t ccidmsg.Type, command, reply string) {
	b.send(t, command)
	b.Received(ccidmsg.Reply{Type: t.AnsweredBy(), Seq: b.seq}.Append(nil, hex(reply)))
}

// data returns the lines without their headers.
func (b *bench) data() string {
	var lines []string
	for _, t := range b.Traces() {
		for _, m := range t.Messages {
			if m.Direction != trace.Notice && !m.IsMasked(0) {
				m.Bytes, m.Masked = m.Bytes[ccidmsg.HeaderLength:], m.Masked[ccidmsg.HeaderLength:]
			}
			lines = append(lines, m.String())
		}
	}
	return strings.Join(lines, " ")
}

func TestWhatIsKeptOfACommand(t *testing.T) {
	const verify = "00 20 00 01 04 31 32 33 34"
	for name, c := range map[string]struct {
		transfer       Transfer
		apdu, response string
		wire           []string // commands and replies in turn
		want           string
	}{
		"whole": {Transfer{}, verify, "AA 63 C2", []string{verify, "AA 63 C2"}, "> 00 20 00 01 04 ??*4 < ?? 63 C2"},
		"chained": {Transfer{}, "80 D6 00 00 00 00 04 01 02 03 04", "61 62 63 90 00",
			[]string{"80 D6 00 00 00 00 04 01", "", "02 03 04", "61 62", "", "63 90 00"},
			"> 80 D6 00 00 00 00 04 ?? < > ??*3 < ??*2 > < ?? 90 00"},
		"extended under T=0": {Transfer{T0: true}, "80 D6 00 00 00 00 02 01 02", "90 00", []string{"80 D6 00 00 02 01 02", "90 00"}, "> 80 D6 00 00 02 ??*2 < 90 00"},
		"characters":         {Transfer{T0: true}, verify, "90 00", []string{verify[:14], "20", "31 32 33 34", "90 00"}, "> 00 20 00 01 04 < ?? > ??*4 < 90 00"},
		"DESFire's own":      {Transfer{}, "AF 01 02 03 01 05", "00 01 90 03", []string{"AF 01 02 03 01 05", "00 01 90 03"}, "> AF ??*5 < ??*4"},
		"no status word":     {Transfer{}, verify, "01 02", []string{verify, "01 02"}, "> 00 20 00 01 04 ??*4 < ??*2"},
		"blocks": {Transfer{Check: 1}, verify, "AA 90 00",
			[]string{"00 20 06 00 20 00 01 04 31 32", "00 81 00 81", "00 20 06 00 20 00 01 04 31 32", "00 90 00 90", "00 40 03 32 33 34 76", "00 00 03 AA 90 00 39"},
			"> 00 20 06 00 20 00 01 04 ??*2 < 00 81 00 81 > 00 20 06 00 20 00 01 04 ??*2 < 00 90 00 90 > 00 40 03 ??*4 < 00 00 03 ?? 90 00 ??"},
		"a garbled block": {Transfer{Check: 1}, "00 B0 00 00 01", "", []string{"00 00 05 00 B0 00 00 01 B4", "00 00 03 AA 90 00 38"},
			"> 00 00 05 00 B0 00 00 01 ?? < 00 00 03 ??*3"},
		"blocks in characters": {Transfer{Check: 1}, "00 B0 00 00 04", "00 80 00 80 90 00",
			[]string{"00 00 05 00 B0 00 00 04 B1", "00 00 06", "", "00 80 00 80", "", "90 00 96"},
			"> 00 00 05 00 B0 00 00 04 ?? < 00 00 06 > < ??*4 > < 90 00 ??"},
	} {
		b := newBench(readers.Unknown)
		b.Begin(0, c.transfer, hex(c.apdu))
		for i := 0; i < len(c.wire); i += 2 {
			b.exchange(ccidmsg.XfrBlock, c.wire[i], c.wire[i+1])
		}
		if b.End(0, hex(c.response)); b.data() != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, b.data(), c.want)
		}
	}
}

func TestWhatIsKeptOfOtherMessages(t *testing.T) {
	for _, c := range []struct {
		model                *readers.Model
		kind                 ccidmsg.Type
		command, reply, want string
	}{
		{readers.Unknown, ccidmsg.IccPowerOn, "", "3B 02 14 50", "> < 3B 02 14 50"},
		{readers.Unknown, ccidmsg.XfrBlock, "00 20 00 01", "90 00", "> ??*4 < ??*2"}, // unannounced
		{readers.Unknown, ccidmsg.Secure, "00 1E 82", "90 00", "> 00 ??*2 < ??*2"},
		{readers.Unknown, ccidmsg.Escape, "FF 82 00 00 01 02", "01 02", "> FF ??*5 < ??*2"},
		{readers.ACR1281U, ccidmsg.Escape, "E0 00 00 23 00", "E1 00 00 00 01 8F", "> E0 00 00 23 00 < E1 00 00 00 01 8F"},
		{readers.ACR1281U, ccidmsg.Escape, "E0 00 00 33 00", "E1 00 00 00 01 31", "> E0 00 00 33 ?? < ??*6"},
		{readers.ACR3901U, ccidmsg.Escape, "0E 00", "8E 06 01 02 03 04 05 06", "> 0E ?? < ??*8"},
		{readers.ACR3901U, ccidmsg.Escape, "07 02 01 02", "87 01 00", "> 07 ??*3 < ??*3"},
	} {
		b := newBench(c.model)
		if b.exchange(c.kind, c.command, c.reply); b.data() != c.want {
			t.Errorf("got %s, want %s", b.data(), c.want)
		}
	}
	b := newBench(readers.Unknown)
	b.exchange(ccidmsg.IccPowerOn, "", "")
	for _, junk := range []string{"31 32 33", "31 32 33 34 35 36 37 38 39 3A 3B", "50 03 31 32", "80 02000000 00 77 000000 31 32"} {
		b.Received(hex(junk))
	}
	if want := "> < < ??*3 < ??*11 ! 50 03 < ??*2"; b.data() != want {
		t.Errorf("got %s, want %s", b.data(), want)
	}
}

func TestPollingAndTimeExtensionsPushNothingOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(readers.Unknown)
		b.exchange(ccidmsg.IccPowerOn, "", "3B 00")
		for range 10 * Capacity {
			b.exchange(ccidmsg.GetSlotStatus, "", "")
		}
		b.send(ccidmsg.GetSlotStatus, "")
		b.Received(ccidmsg.Reply{Type: ccidmsg.SlotStatus, Seq: b.seq, ICC: ccidmsg.ICCAbsent}.Append(nil, nil))
		if got := len(b.Traces()[0].Messages); got != 6 {
			t.Errorf("%d messages, want the power-on, one query and the one with news", got)
		}
		b.send(ccidmsg.XfrBlock, "")
		for range 10 * Capacity {
			time.Sleep(100 * time.Millisecond)
			b.Received(ccidmsg.Reply{Type: ccidmsg.DataBlock, Seq: b.seq, Status: ccidmsg.TimeExtension}.Append(nil, nil))
		}
		all := b.Traces()[0].Messages
		if last := all[len(all)-1]; !strings.HasPrefix(b.data(), "> < 3B 00") || last.At != Capacity*time.Second {
			t.Errorf("%d messages, the last at %v", len(all), last.At)
		}
	})
}

func TestItIsSmallAllocatesNothingAndFitsAControlCall(t *testing.T) {
	if size := unsafe.Sizeof(Recorder{}); size > 28<<10 {
		t.Errorf("a recorder takes %d bytes", size)
	}
	b, apdu, status := newBench(readers.ACR1281U), hex("00 20 00 01 09 31"), hex("90 00")
	allocations := testing.AllocsPerRun(Capacity, func() {
		var buffer [64]byte
		for _, kind := range [...]ccidmsg.Type{ccidmsg.IccPowerOn, ccidmsg.Escape, ccidmsg.GetSlotStatus, ccidmsg.XfrBlock} {
			b.Begin(0, Transfer{Check: 2}, apdu)
			b.Sent(ccidmsg.Append(buffer[:0], kind, 0, 1, [3]byte{}, apdu))
			b.Received(ccidmsg.Reply{Type: kind.AnsweredBy(), Seq: 1}.Append(buffer[:0], status))
			b.End(0, status)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
	for range Capacity {
		b.exchange(ccidmsg.IccPowerOn, "", strings.Repeat("3B", 40))
	}
	if traces, err := trace.Parse(b.Text(1 << 16)); err != nil || len(traces[0].Messages) != Capacity {
		t.Errorf("the longest text: %v", err)
	}
}

func TestTheShelfGivesARecorderToItsOwnReaderOnce(t *testing.T) {
	var shelf Shelf
	key, r := Key{"usb:072f:2220@1-1", 0}, New()
	shelf.Put(key, r)
	if shelf.Take(Key{key.Identity, 1}) == r || shelf.Take(key) != r || shelf.Take(key) == r {
		t.Error("the wrong recorder")
	}
	for n := range shelved + 1 {
		shelf.Put(Key{Interface: n}, r)
	}
	if shelf.Take(Key{}) == r {
		t.Error("the shelf grows")
	}
}

func FuzzReceived(f *testing.F) {
	f.Add(byte(ccidmsg.XfrBlock), byte(1), hex("00 00 01 AA AB"), hex("80 06000000 00 01 000000 00 00 02 90 00 92"))
	f.Add(byte(ccidmsg.Secure), byte(2), hex("00"), hex("80 02000000 00 01 000000 64 00"))
	f.Fuzz(func(t *testing.T, kind, check byte, command, reply []byte) {
		b := newBench(readers.ACR1281U)
		b.Begin(0, Transfer{Check: int(check % 3)}, command)
		b.Sent(ccidmsg.Append(nil, ccidmsg.Type(0x60|kind&0x1F), 0, 1, [3]byte{}, command))
		before := bytes.Clone(reply)
		b.Received(reply)
		b.End(0, reply)
		if _, err := trace.Parse(b.Text(1 << 16)); err != nil || !bytes.Equal(reply, before) {
			t.Fatalf("%v\n%s", err, b.Text(1<<16))
		}
	})
}

func TestACardsOwnCommandIsNotTakenForAHeader(t *testing.T) {
	for _, command := range []string{
		"1B DE AD BE EF", "A2 04 11 22 01 44", "0C 01 11 22 01 00", "1C 01 11 22 01 00", "DC 01 11 22 01 00",
		"60 04 11 22 07 44 55 66 01 02 03 04", "61 04 11 22 06 44 55 66 01 02 03 04", "C4 00 11 22 15" + strings.Repeat(" 44", 21),
	} {
		b := newBench(readers.Unknown)
		b.Begin(0, Transfer{}, hex(command))
		b.exchange(ccidmsg.XfrBlock, command, "90 12")
		if b.End(0, hex("90 12")); !strings.HasPrefix(b.data(), "> "+command[:2]+" ??*") || !strings.HasSuffix(b.data(), "< ??*2") {
			t.Errorf("of %s it keeps %s", command, b.data())
		}
	}
	for _, header := range []string{"0C B0 00 00 04", "60 B0 00 00 04", "A2 B0 00 00 04", "C4 B0 00 00 04"} {
		if n := headerLength(hex(header)); n != 5 {
			t.Errorf("of %s it keeps %d bytes", header, n)
		}
	}
}
