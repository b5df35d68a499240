package usbdev

import (
	"cmp"
	"encoding/binary"
	"unicode/utf16"

	"goifd/ccid"
)

var le = binary.LittleEndian

// Descriptor types.
const (
	typeDevice        = 1
	typeConfiguration = 2
	typeString        = 3
	typeInterface     = 4
	typeEndpoint      = 5
	typeClass         = 0x21 // of both CCID and HID
	typeHIDReport     = 0x22

	transferBulk      = 2
	transferInterrupt = 3
	interruptPacket   = 8
)

// hidReport declares one vendor-defined input of 8 bytes.
var hidReport = []byte{
	0x06, 0x00, 0xFF, 0x09, 0x01, 0xA1, 0x01, 0x09, 0x02, 0x15, 0x00, 0x26, 0xFF, 0x00,
	0x75, 0x08, 0x95, 0x08, 0x81, 0x02, 0xC0,
}

// Descriptors returns what reading the device's usbfs node gives: the device descriptor, then the
// configuration.
func (d *Device) Descriptors() []byte { return append(d.device[:18:18], d.configuration...) }

// String returns a string descriptor's text, or "".
func (d *Device) String(index int) string {
	if index < 1 || index > len(d.strings) {
		return ""
	}
	return d.strings[index-1]
}

// addString returns the index of a new string, or 0 for an empty one.
func (d *Device) addString(s string) byte {
	if s == "" {
		return 0
	}
	d.strings = append(d.strings, s)
	return byte(len(d.strings))
}

func (d *Device) stringDescriptor(index int) []byte {
	if index == 0 {
		return []byte{4, typeString, 0x09, 0x04} // US English
	}
	if d.String(index) == "" {
		return nil
	}
	b := []byte{0, typeString}
	for _, unit := range utf16.Encode([]rune(d.String(index))) {
		b = le.AppendUint16(b, unit)
	}
	b = b[:min(len(b), 254)]
	b[0] = byte(len(b))
	return b
}

func (d *Device) describe() {
	p := d.functions[0].Firmware().Profile()
	b := []byte{18, typeDevice, 0x10, 0x01, 0, 0, 0, 64}
	for _, field := range []uint16{p.ID.Vendor, p.ID.Product, p.BCDDevice} {
		b = le.AppendUint16(b, field)
	}
	d.device = append(b, d.addString(p.Maker), d.addString(p.Product), d.addString(p.Serial), 1)

	b = []byte{9, typeConfiguration, 0, 0, byte(d.options.HIDInterfaces + len(d.functions)), 1, 0, 0x80, 50}
	for n := range d.options.HIDInterfaces {
		b = append(b, 9, typeInterface, byte(n), 0, 1, 3, 0, 0, 0)
		b = append(b, 9, typeClass, 0x11, 0x01, 0, 1, typeHIDReport, byte(len(hidReport)), 0)
		b = d.appendEndpoint(b, hidEndpoint(n), transferInterrupt, interruptPacket)
	}
	for _, f := range d.functions {
		b = d.appendFunction(b, f)
	}
	le.PutUint16(b[2:], uint16(len(b)))
	d.configuration = b
}

func hidEndpoint(n int) byte { return byte(0x8F - n) }

func (d *Device) appendFunction(b []byte, f *function) []byte {
	var endpoints []byte
	if d.options.Protocol == Bulk {
		endpoints = d.appendEndpoint(endpoints, f.endpoints.BulkOut, transferBulk, PacketSize)
		endpoints = d.appendEndpoint(endpoints, f.endpoints.BulkIn, transferBulk, PacketSize)
	}
	if f.profile.Events {
		endpoints = d.appendEndpoint(endpoints, f.endpoints.Interrupt, transferInterrupt, interruptPacket)
	}
	class := byte(0x0B)
	if d.options.VendorClass {
		class = 0xFF
	}
	b = append(b, 9, typeInterface, byte(f.number), 0, byte(len(endpoints)/7), class, 0,
		byte(d.options.Protocol), d.addString(f.profile.Name))
	switch d.options.ClassDescriptor {
	case Missing:
		return append(b, endpoints...)
	case AfterEndpoints:
		return appendClass(append(b, endpoints...), f.profile.Descriptor, class)
	}
	return append(appendClass(b, f.profile.Descriptor, class), endpoints...)
}

func (d *Device) appendEndpoint(b []byte, address, kind byte, packet uint16) []byte {
	var interval byte
	if kind == transferInterrupt {
		interval = cmp.Or(byte(min(d.timing.Interval.Milliseconds(), 255)), 10)
	}
	return append(le.AppendUint16(append(b, 7, typeEndpoint, address, kind), packet), interval)
}

// appendClass appends the smart card device class descriptor (CCID 5.1).
func appendClass(b []byte, c ccid.Descriptor, class byte) []byte {
	kind := byte(typeClass)
	if class == 0xFF {
		kind = 0xFF // as readers from before the class had a number do
	}
	words := func(values ...uint32) {
		for _, v := range values {
			b = le.AppendUint32(b, v)
		}
	}
	b = append(b, 54, kind, 0x10, 0x01, c.MaxSlotIndex, c.VoltageSupport)
	words(c.Protocols, c.DefaultClock, c.MaximumClock)
	b = append(b, 0) // bNumClockSupported
	words(c.DataRate, c.MaxDataRate)
	b = append(b, c.NumDataRatesSupported)
	words(c.MaxIFSD, 0, 0, uint32(c.Features), c.MaxCCIDMessageLength)
	b = le.AppendUint16(append(b, 0xFF, 0xFF), c.LCDLayout)
	return append(b, c.PINSupport, c.MaxCCIDBusySlots)
}
