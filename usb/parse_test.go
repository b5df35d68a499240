package usb

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"goifd/internal/rig/fakeusb"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/readers"
	"goifd/virtual"
)

func TestNamesAreDecimalWithLeadingZeros(t *testing.T) {
	want := address{readers.ID{Vendor: 0x072F, Product: 0x2224}, 8, 19, 1}
	for _, name := range []string{"usb:072f/2224:libudev:1:/dev/bus/usb/008/019", "usb:072f/2224:libusb-1.0:008:019:1"} {
		if got, err := parseName(name); got != want || err != nil {
			t.Errorf("%s gave %+v, %v", name, got, err)
		}
	}
}

func FuzzParseName(f *testing.F) {
	f.Add("usb:072f/2224:libudev:1:/dev/bus/usb/008/019")
	f.Add("usb:072f/2224:libusb-1.0:1:2:0")
	f.Fuzz(func(t *testing.T, name string) {
		a, err := parseName(name)
		if err != nil {
			return
		}
		again, err := parseName(fmt.Sprintf("usb:%04x/%04x:libusb-1.0:%d:%d:%d", a.id.Vendor, a.id.Product, a.bus, a.device, a.number))
		if again != a || err != nil {
			t.Fatalf("%+v became %+v, %v", a, again, err)
		}
	})
}

func TestListFindsReadersAndNothingElse(t *testing.T) {
	var bus fakeusb.Bus
	nameless := virtual.ACR3901U()
	nameless.Serial = ""
	numbered := virtual.ACM1281U()
	numbered.Serial = "RR171-000123"
	bus.Plug(usbdev.Of(virtual.New(nameless), usbdev.Options{HIDInterfaces: 2}), 2)
	bus.Plug(usbdev.Of(virtual.New(numbered), usbdev.Options{}), 0)
	found, err := list(&bus)
	var got []string
	for _, i := range found {
		got = append(got, fmt.Sprint(i.Identity(), " ", i.Number))
	}
	want := []string{"usb:072f:b000@1-1 2", "usb:072f:2220:RR171-000123 0", "usb:072f:2220:RR171-000123 1"}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestABrokenDescriptorNamesItsLength(t *testing.T) {
	b := usbdev.Of(virtual.New(virtual.ACR3901U()), usbdev.Options{}).Descriptors()
	b[18+9+9] = 0
	if _, err := parseDescriptors(b, 1); err == nil || err.Error() != "a USB descriptor has bLength 0 with 75 bytes left" {
		t.Error(err)
	}
}

func FuzzParseDescriptors(f *testing.F) {
	f.Add(usbdev.Of(virtual.New(virtual.ACM1281U()), usbdev.Options{HIDInterfaces: 1}).Descriptors())
	f.Fuzz(func(t *testing.T, b []byte) {
		d, _ := parseDescriptors(b, 1)
		for _, l := range d.interfaces {
			if l.bulkIn.packet > 0x7FF || l.bulkOut.address&0x80 != 0 || l.bulkIn.packet > 0 && l.bulkIn.address&0x80 == 0 {
				t.Fatalf("%+v", l)
			}
			if d, err := (&Interface{layout: l, Model: readers.Unknown}).descriptor(); err == nil && d.MaxSlotIndex != l.classDescriptor[4] {
				t.Fatalf("%+v from %X", d, l.classDescriptor)
			}
		}
	})
}

// Every message that comes out is a run of the bytes that went in, and no read is of part of a packet.
func FuzzAssembly(f *testing.F) {
	f.Add(append(testutil.Hex("80 76 00 00 00 00 02 00 00 01"), make([]byte, 200)...), uint8(64))
	f.Add(testutil.Hex("80 FF FF FF FF 00 02 00 00 01"), uint8(8))
	f.Fuzz(func(t *testing.T, wire []byte, packet uint8) {
		a := assembly{packet: max(int(packet), 1)}
		for rest := wire; len(rest) > 0; {
			room := a.next()
			if len(room) == 0 || len(room)%a.packet != 0 {
				t.Fatalf("a read of %d bytes", len(room))
			}
			n := copy(room, rest)
			rest = rest[n:]
			if message, ok := a.add(n, n < len(room)); ok && !bytes.HasSuffix(wire[:len(wire)-len(rest)], message) {
				t.Fatalf("%X was never sent", message)
			}
		}
	})
}
