package ccid

import (
	"reflect"
	"strings"
	"testing"

	"goifd/readers"
)

func TestPlainMistakesInADescriptorAreMended(t *testing.T) {
	for name, spoil := range map[string]func(*Descriptor){
		"protocols in the wrong byte": func(d *Descriptor) { d.Protocols = 0x0300 },
		"no protocols":                func(d *Descriptor) { d.Protocols = 0 },
		"no clock":                    func(d *Descriptor) { d.DefaultClock = 0 },
		"a clock of 1 GHz":            func(d *Descriptor) { d.DefaultClock = 1024000 },
		"IFSD over 254":               func(d *Descriptor) { d.MaxIFSD = 1024 },
		"SCM's message length":        func(d *Descriptor) { d.MaxCCIDMessageLength = 263 },
		"reserved bits":               func(d *Descriptor) { d.VoltageSupport, d.PINSupport = 0xFF, 0xFF },
	} {
		d := plainDescriptor(shortAutoPPS)
		spoil(&d)
		if err := d.mend(); err != nil || !reflect.DeepEqual(d, plainDescriptor(shortAutoPPS)) {
			t.Errorf("%s: got %+v, %v", name, d, err)
		}
	}
}

func TestASenselessDescriptorIsRefusedWithTheField(t *testing.T) {
	for field, spoil := range map[string]func(*Descriptor){
		"dwProtocols":            func(d *Descriptor) { d.Protocols = 0 },
		"dwMaxCCIDMessageLength": func(d *Descriptor) { d.MaxCCIDMessageLength = 10 },
		"bMaxSlotIndex":          func(d *Descriptor) { d.MaxSlotIndex = 255 },
	} {
		d := plainDescriptor(tpduHostPPS)
		spoil(&d)
		if err := d.mend(); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: got %v", field, err)
		}
	}
}

func TestFaultyFirmwareIsNamedInTheLog(t *testing.T) {
	for release, want := range map[uint16]string{0x0514: "firmware 5.14 is known to be faulty; update it to 5.16 or later", 0x0516: ""} {
		s := openScripted(t, scriptSetup{features: tpduAutoPPS, id: readers.ID{Vendor: 0x04E6, Product: 0xE001}, release: release})
		if got := s.log.String(); got != want {
			t.Errorf("%04X: the log has %q", release, got)
		}
	}
}

func FuzzDescriptor(f *testing.F) {
	f.Add(make([]byte, DescriptorLength))
	f.Add([]byte(strings.Repeat("\x03", DescriptorLength)))
	f.Fuzz(func(t *testing.T, b []byte) {
		d, err := ParseDescriptor(b)
		if err != nil || d.mend() != nil {
			return
		}
		if d.maxData() < 33 || d.maxData() > MaxAPDU || d.DefaultClock == 0 || d.VoltageSupport == 0 && !d.Features.has(featureAutoVoltage) {
			t.Fatalf("it became %+v", d)
		}
	})
}

func TestFaultyFirmwareIsNamedAndStillDriven(t *testing.T) {
	for release, warned := range map[uint16]bool{0x0515: true, 0x0516: false} {
		s := openScripted(t, scriptSetup{features: tpduAutoPPS, id: readers.ID{Vendor: 0x04E6, Product: 0xE001}, release: release}).insert(plainT0)
		if log := s.log.String(); strings.Contains(log, "update it to 5.16") != warned {
			t.Errorf("firmware %04X logged %q", release, log)
		}
	}
}
