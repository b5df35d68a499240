package usbdev

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

type outcome struct {
	*Transfer
	done bool
	data []byte
	err  error
}

func submit(d *Device, endpoint byte, data []byte, length int) *outcome {
	o := &outcome{}
	o.Transfer = &Transfer{Endpoint: endpoint, Data: data, Length: length, Done: func(data []byte, err error) {
		o.done, o.data, o.err = true, data, err
	}}
	d.Submit(o.Transfer)
	return o
}

func withCard(t testing.TB, p virtual.Profile, options Options) *Device {
	f := virtual.New(p)
	if err := f.Insert(0, isocard.New(testutil.Hex("3B 00"))); err != nil {
		t.Fatal(err)
	}
	f.Interface(0).Command(testutil.Hex("62 00000000 00 00 000000"))
	return Of(f, options)
}

// echo sends a command whose reply has size bytes.
func echo(d *Device, size int) {
	apdu := append([]byte{0x80, 0xD2, 0, 0, byte(size - 12)}, make([]byte, size-12)...)
	submit(d, 0x01, wire.Append(nil, wire.XfrBlock, 0, 0, [3]byte{}, apdu), 0)
}

func TestDescriptorsOfTheACR1281U(t *testing.T) {
	p := virtual.ACR1281U("532.02")
	b := Of(virtual.New(p), Options{}).Descriptors()
	if want := testutil.Hex("12 01 1001 00 00 00 40 2F07 2422 0405 01 02 03 01  09 02 5D00 01 01 00 80 32  09 04 00 00 03 0B 00 00 00"); !bytes.HasPrefix(b, want) {
		t.Errorf("got % X", b)
	}
	if got, err := ccid.ParseDescriptor(b[36:]); err != nil || !reflect.DeepEqual(got, p.Interfaces[0].Descriptor) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLayouts(t *testing.T) {
	for want, options := range map[string]Options{
		"01 02 04 21 05 05":          {},
		"01 02 04 05 05":             {ClassDescriptor: Missing},
		"01 02 04 05 05 FF":          {ClassDescriptor: AfterEndpoints, VendorClass: true},
		"01 02 04 21 05 04 21 05 05": {HIDInterfaces: 1},
		"01 02 04 21":                {Protocol: ICCDB},
	} {
		var types []byte
		for b := Of(virtual.New(virtual.MR800()), options).Descriptors(); len(b) > 0; b = b[b[0]:] {
			types = append(types, b[1])
		}
		if !bytes.Equal(types, testutil.Hex(want)) {
			t.Errorf("%+v: got % X", options, types)
		}
	}
}

func TestRepliesComeInPackets(t *testing.T) {
	for _, c := range []struct {
		zero ZeroPacket
		size int
		want []int
	}{
		{ZeroPacketWhenDue, 63, []int{63}},
		{ZeroPacketWhenDue, 128, []int{64, 64, 0}},
		{ZeroPacketNever, 64, []int{64}},
		{ZeroPacketAlways, 65, []int{64, 1, 0}},
	} {
		d := withCard(t, virtual.ACR3901U(), Options{ZeroPacket: c.zero})
		echo(d, c.size)
		var got []int
		for o := submit(d, 0x81, nil, 64); o.done; o = submit(d, 0x81, nil, 64) {
			got = append(got, len(o.data))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestLongReadWaitsForAShortPacket(t *testing.T) {
	d := withCard(t, virtual.ACR3901U(), Options{ZeroPacket: ZeroPacketNever})
	read := submit(d, 0x81, nil, 512)
	if echo(d, 64); read.done {
		t.Fatal("it ended at a full packet")
	}
	if !d.Cancel(read.Transfer) || len(read.data) != 64 || !errors.Is(read.err, unix.ECONNRESET) || d.Cancel(read.Transfer) {
		t.Errorf("got %+v", read)
	}
	echo(d, 20)
	if read = submit(d, 0x81, nil, 10); !errors.Is(read.err, unix.EOVERFLOW) {
		t.Errorf("a small buffer got %+v", read)
	}
}

func TestUnreadEventsMerge(t *testing.T) {
	f := virtual.New(virtual.ACR1281U("532.02"))
	d := Of(f, Options{})
	_ = f.Insert(1, isocard.NewContactless([]byte{1}))
	f.Remove(1)
	_ = f.Insert(0, isocard.New(nil))
	if got := submit(d, 0x82, nil, 8); !bytes.Equal(got.data, []byte{0x50, 0x1B}) {
		t.Errorf("got %+v", got)
	}
}

func TestStallResetAndUnplugEndTransfers(t *testing.T) {
	d := withCard(t, virtual.ACR3901U(), Options{})
	for want, end := range map[error]func(){
		unix.EPIPE:     func() { d.Stall(0x81); _ = d.ClearHalt(0x81) },
		unix.ESHUTDOWN: d.Reset,
		unix.EPROTO:    func() { d.Break(unix.EPROTO); d.Break(nil) },
	} {
		read := submit(d, 0x81, nil, 64)
		if end(); !errors.Is(read.err, want) {
			t.Errorf("got %v, want %v", read.err, want)
		}
	}
	d.Unplug()
	if err := submit(d, 0x01, []byte{0}, 0).err; !errors.Is(err, unix.ENODEV) {
		t.Errorf("unplugged: %v", err)
	}
	d.Replug()
	if got := submit(d, 0x82, nil, 8); !bytes.Equal(got.data, []byte{0x50, 0x03}) {
		t.Errorf("replugged: %+v", got)
	}
}

func TestControlRequests(t *testing.T) {
	type step struct{ setup, data, want string }
	p := virtual.ACR3901U()
	p.Interfaces[0].Descriptor.DataRates = []uint32{9600}
	for protocol, steps := range map[Protocol][]step{
		Bulk: {
			{"80 06 0103 0904 FF00", "", "08 03 4100 4300 5300"},
			{"80 06 0903 0904 FF00", "", "stall"},
			{"A1 03 0000 0000 FF00", "", "80250000"},
			{"A1 02 0000 0000 FF00", "", "stall"},
			{"21 01 0007 0000 0000", "", ""},
		},
		ICCDA: {
			{"A1 62 0000 0000 2100", "", "3B00"},
			{"21 65 0000 0000 0400", "80300000", ""},
			{"A1 A0 0000 0000 0100", "", "20"},
			{"A1 6F 0000 0000 0200", "", "9000"},
			{"A1 A0 0000 0000 0100", "", "00"},
		},
		ICCDB: {
			{"21 63 0000 0000 0000", "", ""},
			{"A1 81 0000 0000 0300", "", "40 01 00"},
			{"21 62 0100 0000 0000", "", ""},
			{"A1 6F 0000 0000 2200", "", "00 3B00"},
			{"21 65 0000 0000 0400", "80300000", ""},
			{"A1 6F 0000 0000 0001", "", "00 9000"},
			{"A1 6F 0000 0000 0001", "", "stall"},
		},
	} {
		d := withCard(t, p, Options{Protocol: protocol})
		for _, s := range steps {
			got, err := d.Control(ParseSetup([8]byte(testutil.Hex(s.setup))), testutil.Hex(s.data))
			if (s.want == "stall") != errors.Is(err, unix.EPIPE) || err == nil && !bytes.Equal(got, testutil.Hex(s.want)) {
				t.Errorf("protocol %d, %s: got % X, %v", protocol, s.setup, got, err)
			}
		}
	}
}

func TestCharacterLevelTokenSplitsT0Commands(t *testing.T) {
	p := virtual.ACR3901U()
	p.Interfaces[0].Descriptor.Features = 0x840
	d := withCard(t, p, Options{Protocol: ICCDA})
	const block, status, fetch = "21 65 0000 0000 0000", "A1 A0 0000 0000 0100", "A1 6F 0000 0000 FF00"
	for _, step := range [][3]string{
		{block, "00 D6 00 00 01"}, {status, "", "10"}, {block, "AA"}, {status, "", "20"}, {fetch, "", "9000"},
		{block, "00 B0 00 00 02"}, {status, "", "10"}, {fetch, "", "AA00"}, {status, "", "20"}, {fetch, "", "9000"},
	} {
		got, err := d.Control(ParseSetup([8]byte(testutil.Hex(step[0]))), testutil.Hex(step[1]))
		if err != nil || !bytes.Equal(got, testutil.Hex(step[2])) {
			t.Fatalf("%v: got % X, %v", step, got, err)
		}
	}
}

func TestBlockedEndpointTakesNothingUntilCleared(t *testing.T) {
	d, status := withCard(t, virtual.ACR3901U(), Options{}), testutil.Hex("65 00000000 00 00 000000")
	d.Block(0x01)
	if write := submit(d, 0x01, status, 0); d.Pending(0x01) != 1 || !d.Cancel(write.Transfer) {
		t.Errorf("got %+v", write)
	}
	if err := d.ClearHalt(0x01); err != nil || !submit(d, 0x01, status, 0).done || d.Faults(0).Stats().Commands != 1 {
		t.Errorf("after clearing: %v, %d commands", err, d.Faults(0).Stats().Commands)
	}
}

func FuzzTransfers(f *testing.F) {
	f.Add(byte(2), testutil.Hex("21 65 0000 0000 0400 A1 6F 0000 0000 0001"), testutil.Hex("80300000"))
	f.Add(byte(0), testutil.Hex("80 06 0002 0000 FF00"), testutil.Hex("65 00000000 00 00 000000"))
	f.Fuzz(func(t *testing.T, protocol byte, setups, data []byte) {
		d := withCard(t, virtual.ACR3901U(), Options{Protocol: Protocol(protocol % 3)})
		for ; len(setups) >= 8; setups = setups[8:] {
			s := ParseSetup([8]byte(setups))
			if answer, _ := d.Control(s, data); len(answer) > int(s.Length) {
				t.Fatalf("%+v got %d bytes", s, len(answer))
			}
		}
		if !submit(d, 0x01, data, 0).done {
			t.Fatal("an OUT transfer stayed pending")
		}
	})
}
