package suite

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
)

// Escapes uses every form of the escape code on an ACR1281 with no card and no settings.
func (r Reader) Escapes(t *testing.T, d *pcscd.Daemon) {
	reader := pcscd.Direct(t, r.Slots[0])
	version := r.Firmware.Profile().Version
	want := append([]byte{0xE1, 0, 0, 0, byte(len(version))}, version...)
	for code, command := range map[codes.Control]string{
		0x42000DAC: "E0 00 00 18 00", 0x003136B0: "E0 00 00 18 00", // 3500
		0x4200081F: "18 00", 0x0031207C: "18 00", // 2079
		0x42000001: "E0 00 00 18 00",
	} {
		if got, err := reader.Control(code, testutil.Hex(command)); err != nil || !bytes.Equal(got, want) {
			t.Errorf("code %#x: % X, %v; want % X", code, got, err, want)
		}
	}
	if _, err := reader.Control(codes.Escape, testutil.Hex("E0 00 00 29 01 02")); err != nil || r.Firmware.State().LEDs != 2 {
		t.Errorf("lighting the green LED: %v, and the LEDs are %02b", err, r.Firmware.State().LEDs)
	}

	earlier := len(d.LogLines("E0 00 00 7F", "allow_escape"))
	if _, err := reader.Control(codes.Escape, testutil.Hex("E0 00 00 7F 00")); !errors.Is(err, pcsc.ErrUnsupported) {
		t.Errorf("an escape that is in no manual: %v", err)
	}
	if lines := d.LogLines("E0 00 00 7F", "allow_escape")[earlier:]; len(lines) != 1 {
		t.Errorf("want one line that names the command and the setting, got %q", lines)
	}
	if _, err := reader.ControlInto(codes.EscapePrefixed, testutil.Hex("18 00"), make([]byte, 4)); !errors.Is(err, pcsc.ErrInsufficientBuffer) {
		t.Errorf("a buffer that is too small: %v", err)
	}
	if _, err := reader.Control(0x42000000+999, nil); !errors.Is(err, pcsc.ErrUnsupported) {
		t.Errorf("an unknown control code: %v", err)
	}
}

// Attributes reads the attributes of a slot, empty and then with a card.
func (r Reader) Attributes(t *testing.T, slot int) {
	p := r.Firmware.Profile()
	expect := func(card *pcsc.Card, values map[codes.Attribute][]byte) {
		t.Helper()
		for tag, want := range values {
			if got, err := card.Attribute(tag); err != nil || !bytes.Equal(got, want) {
				t.Errorf("attribute %#x: %q, %v; want %q", tag, got, err, want)
			}
		}
	}
	dword := func(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }
	reader := pcscd.Direct(t, r.Slots[slot])
	expect(reader, map[codes.Attribute][]byte{
		codes.Driver:            []byte("goifd"),
		codes.Model:             []byte(p.Model.Key),
		codes.SlotRole:          []byte(roles(r.Firmware)[slot].String()),
		codes.VendorName:        []byte(p.Maker + "\x00"),
		codes.VendorIFDSerialNo: []byte(p.Serial + "\x00"),
		codes.VendorIFDVersion:  dword(uint32(p.BCDDevice) << 16),
		codes.DefaultClock:      dword(p.Interfaces[0].Descriptor.DefaultClock),
		codes.ICCPresence:       {0},
	})
	if _, err := reader.Attribute(0x07FFFF); !errors.Is(err, pcsc.ErrUnsupported) {
		t.Errorf("an unknown attribute: %v", err)
	}
	if err := reader.SetAttribute(codes.VendorName, []byte("x")); !errors.Is(err, pcsc.ErrUnsupported) {
		t.Errorf("writing an attribute: %v", err)
	}
	if _, err := reader.AttributeInto(codes.Driver, make([]byte, 2)); !errors.Is(err, pcsc.ErrInsufficientBuffer) {
		t.Errorf("a buffer that is too small: %v", err)
	}

	atr := r.Insert(t, slot).ATR
	defer r.Remove(t, slot)
	expect(pcscd.Connect(t, r.Slots[slot]), map[codes.Attribute][]byte{
		codes.ATRString:          atr,
		codes.ICCPresence:        {2},
		codes.ICCInterfaceStatus: {1},
		codes.CurrentProtocol:    dword(uint32(pcsc.T1)),
	})
}

// Sessions checks what PC/SC promises two programs that share a card.
func (r Reader) Sessions(t *testing.T, slot int) {
	const verify, isVerified = "00 20 00 01 04 31 32 33 34", "00 20 00 01"
	card := r.Insert(t, slot)
	first, second := pcscd.Connect(t, r.Slots[slot]), pcscd.Connect(t, r.Slots[slot])
	is := func(what string, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Fatalf("%s: %v, want %v", what, err, want)
		}
	}
	if s, err := first.Status(); err != nil || s.Reader != r.Slots[slot] || !s.Powered || !bytes.Equal(s.ATR, card.ATR) {
		t.Errorf("status: %+v, %v", s, err)
	}
	_, err := pcscd.Context(t).Connect(r.Slots[slot], pcsc.Exclusive, pcsc.AnyProtocol)
	is("taking a shared card for oneself", err, pcsc.ErrSharingViolation)
	for _, end := range []pcsc.Disposition{pcsc.Reset, pcsc.Unpower} {
		pcscd.Expect(t, first, verify, "90 00")
		pcscd.Expect(t, second, isVerified, "90 00")
		is("reconnecting", first.Reconnect(pcsc.Shared, pcsc.AnyProtocol, end), nil)
		_, err := second.Transmit(testutil.Hex(isVerified))
		is("an APDU after another program's reset", err, pcsc.ErrResetCard)
		is("acknowledging the reset", second.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Leave), nil)
		pcscd.Expect(t, second, isVerified, "63 C3")
	}
	is("beginning a transaction", first.BeginTransaction(), nil)
	_, err = first.TransmitInto(testutil.Hex("80 E0 00 00 20"), make([]byte, 8))
	is("a buffer that is too small", err, pcsc.ErrInsufficientBuffer)
	pcscd.Expect(t, first, "80 E0 00 00 02", "00 01 90 00")
	is("ending the transaction", first.EndTransaction(pcsc.Leave), nil)

	r.Remove(t, slot)
	_, err = first.Transmit(testutil.Hex(isVerified))
	is("an APDU after the removal", err, pcsc.ErrRemovedCard)
}
