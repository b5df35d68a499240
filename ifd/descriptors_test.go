package ifd

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"strconv"
	"testing"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/readers"
	"goifd/virtual"
)

// realReader returns the device that a row of the table of descriptors describes.
func realReader(t *testing.T, header, row []string) (virtual.Profile, usbdev.Options) {
	field := map[string]uint32{}
	for i, text := range row[1:] {
		n, err := strconv.ParseUint(text, 0, 32)
		if err != nil {
			t.Fatal(err)
		}
		field[header[i+1]] = uint32(n)
	}
	p := generic.Profile(ccid.Descriptor{
		MaxSlotIndex: byte(field["bMaxSlotIndex"]), VoltageSupport: byte(field["bVoltageSupport"]), Protocols: field["dwProtocols"],
		DefaultClock: field["dwDefaultClock"], MaximumClock: field["dwMaximumClock"],
		DataRate: field["dwDataRate"], MaxDataRate: field["dwMaxDataRate"], NumDataRatesSupported: byte(field["bNumDataRatesSupported"]),
		MaxIFSD: field["dwMaxIFSD"], Features: ccid.Features(field["dwFeatures"]), MaxCCIDMessageLength: field["dwMaxCCIDMessageLength"],
		LCDLayout: uint16(field["wLcdLayout"]), PINSupport: byte(field["bPINSupport"]), MaxCCIDBusySlots: byte(field["bMaxCCIDBusySlots"]),
	})
	p.ID, p.BCDDevice = readers.ID{Vendor: uint16(field["idVendor"]), Product: uint16(field["idProduct"])}, uint16(field["bcdDevice"])
	p.Interfaces[0].Events = field["bNumEndpoints"] == 3
	usb := usbdev.Options{VendorClass: field["bInterfaceClass"] == 0xFF, HIDInterfaces: int(field["bInterfaceNumber"])}
	if field["bNumEndpoints"] < 2 {
		usb.Protocol = usbdev.Protocol(field["bInterfaceProtocol"])
	}
	return p, usb
}

func TestEveryRealDescriptorOpensAndCarriesAPDUs(t *testing.T) {
	data, err := os.ReadFile(testutil.Sample(t, "descriptors.tsv"))
	table := csv.NewReader(bytes.NewReader(data))
	table.Comma = '\t'
	rows, parseErr := table.ReadAll()
	if err != nil || parseErr != nil || len(rows) != 1+773 {
		t.Fatalf("%d rows: %v, %v", len(rows), err, parseErr)
	}
	for i, row := range rows[1:] {
		profile, usb := realReader(t, rows[0], row)
		for protocol, atr := range []string{atrT0, atrT1} {
			if declared := profile.Interfaces[0].Descriptor.Protocols & 3; declared != 0 && declared>>protocol&1 == 0 {
				continue
			}
			t.Run(fmt.Sprintf("%d %s T=%d", i+1, row[0], protocol), func(t *testing.T) {
				runStrict(t, profile, generic.Options{Token: usb.Protocol != usbdev.Bulk}, usb, func(r strictRig) {
					r.use(0, atr, ccid.Protocol(protocol), generic.Card{})
					r.expect(0, append(hex("00 D6 00 00 28"), isocard.Pattern(40)...), hex("90 00"))
					r.expect(0, hex("00 B0 00 00 28"), append(isocard.Pattern(40), 0x90, 0))
				})
			})
		}
	}
}
