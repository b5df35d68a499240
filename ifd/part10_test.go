package ifd

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"goifd/ccid"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	"goifd/internal/wire/codes"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// Structures for PINs of four ASCII digits.
const (
	verifyStructure = "1E 00 82 04 00 04 04 02 01 09 04 00 000000 09000000 00 20 00 01 04 FFFFFFFF"
	modifyStructure = "1E 00 82 04 00 00 04 04 04 03 02 03 09 04 00 01 02 000000 0D000000 00 24 00 01 08 FFFFFFFF FFFFFFFF"
)

func (r strictRig) controls(code codes.Control, in, want string) {
	r.Helper()
	if got, err := r.control(0, uint32(code), hex(in)); err != nil || !bytes.Equal(got, hex(want)) {
		r.Fatalf("control %X gave % X, %v; want %s", code, got, err, want)
	}
}

func (r strictRig) claimsExtendedAPDUs(lun Lun, extended bool) {
	r.Helper()
	want := hex("0A 04 00 00 00 00")
	if extended {
		want[4] = 1
	}
	if got, err := r.control(lun, uint32(codes.TLVProperties), nil); err != nil || !bytes.Contains(got, want) {
		r.Errorf("slot %d has the properties % X, %v; want % X among them", lun, got, err, want)
	}
}

func TestPINPadAtEachLevel(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		for _, c := range []struct {
			atr      string
			protocol ccid.Protocol
			habits   generic.Card
		}{{atrT0, ccid.T0, generic.Card{}}, {atrT1, ccid.T1, generic.Card{}}, {atrCRC, ccid.T1, generic.Card{WTX: []byte{3}}}} {
			r.use(0, c.atr, c.protocol, c.habits)
			for _, step := range []struct {
				modify bool
				keys   []string
				want   string
			}{
				{false, []string{"0000"}, "63 C2"},
				{false, []string{generic.Cancel}, "64 01"},
				{false, []string{generic.Timeout}, "64 00"},
				{false, []string{"1234"}, "90 00"},
				{true, []string{"1234", "5678", "5679"}, "64 02"},
				{true, []string{"1234", generic.Cancel}, "64 01"},
				{true, []string{"1234", "5678", "5678"}, "90 00"},
				{false, []string{"5678"}, "90 00"},
			} {
				r.reader.Type(step.keys...)
				if step.modify {
					r.controls(codes.ModifyPIN, modifyStructure, step.want)
				} else {
					r.controls(codes.VerifyPIN, verifyStructure, step.want)
				}
				r.expect(0, hex("80 30 00 00"), hex("90 00"))
			}
			if want := 8 + 4; r.card.Runs() != want {
				r.Errorf("the card ran %d commands, want %d", r.card.Runs(), want)
			}
		}
	})
}

func TestTheLargestAPDUFollowsLevelAndProtocol(t *testing.T) {
	atEachLevel(t, func(r strictRig, level readers.Level) {
		r.use(0, atrDual, ccid.T0, generic.Card{})
		r.claimsExtendedAPDUs(0, level == readers.LevelExtendedAPDU)
		r.reset(0, ccid.T1)
		r.claimsExtendedAPDUs(0, level != readers.LevelShortAPDU)
	})
}

func TestFeaturesAndPropertiesOfAPINPad(t *testing.T) {
	profile := profileAt(readers.LevelTPDU)
	profile.ID, profile.BCDDevice = readers.ID{Vendor: 0x08E6, Product: 0x3478}, 0x0100
	profile.Interfaces[0].Descriptor.LCDLayout = 0x0210
	runStrict(t, profile, generic.Options{AllMsgIndexes: true, TakesPrompts: true}, usbdev.Options{}, func(r strictRig) {
		const properties = "01021002 020102 030100 04021000 05020200 060104 070108 090102 0A0400000100 0B02E608 0C027834"
		r.open()
		r.controls(codes.FeatureList, "", "060442330006 070442330007 0A044233000A 120442330012 130442000DAC")
		r.controls(codes.PINProperties, "", "10 02 02 00")
		r.controls(codes.TLVProperties, "", properties)
		if _, err := r.control(0, uint32(codes.VerifyPIN), hex(verifyStructure)); !errors.Is(err, ccid.ErrNoCard) {
			r.Errorf("with no card: %v", err)
		}

		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.expect(0, hex("FF C2 01 00 00"), hex("06 07 0A 12 13 90 00"))
		r.expect(0, hex("FF C2 01 0A"), hex("10 02 02 00 90 00"))
		r.expect(0, hex("FF C2 01 12 00"), hex(properties+"90 00"))
		r.expect(0, hex("FF C2 01 06 05 00 00"), hex("67 00"))
		r.reader.Type("1234")
		r.expect(0, hex(fmt.Sprintf("FF C2 01 06 %02X", len(hex(verifyStructure)))+verifyStructure), hex("90 00 90 00"))
		if r.card.Runs() != 1 {
			r.Errorf("the card ran %d commands, want the verification alone", r.card.Runs())
		}
		r.expect(0, hex("FF C2 01 20 00"), hex("6E 00")) // the card's answer
	})
}

func TestALeakingKeyboardOffersNoPINFeature(t *testing.T) {
	profile := profileAt(readers.LevelTPDU)
	profile.ID = readers.ID{Vendor: 0x03F0, Product: 0x1024}
	runStrict(t, profile, generic.Options{}, usbdev.Options{}, func(r strictRig) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.controls(codes.FeatureList, "", "120442330012 130442000DAC")
		r.expect(0, hex("FF C2 01 06"), hex("6A 86"))
		if _, err := r.control(0, uint32(codes.VerifyPIN), hex(verifyStructure)); !errors.Is(err, ccid.ErrNotSupported) {
			r.Errorf("got %v", err)
		}
	})
}

func TestAnEscapeInAnAPDUPassesTheSameGate(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		if got, err := r.send(r.contact, hex("FF C2 01 13 05 E0 00 00 18 00")); err != nil || !bytes.HasSuffix(got, []byte("V532.02\x90\x00")) {
			r.Errorf("the version is %q, %v", got, err)
		}
		if _, err := r.send(r.contact, hex("FF C2 01 13 05 E0 00 00 77 00")); !errors.Is(err, ccid.ErrNotSupported) {
			r.Errorf("an unknown escape gave %v", err)
		}
	}, inProcess)
}

func TestAMalformedPINStructureNeverReachesTheReader(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		for code, text := range map[codes.Control]string{codes.VerifyPIN: verifyStructure, codes.ModifyPIN: modifyStructure} {
			for n := range len(hex(text)) {
				r.controls(code, fmt.Sprintf("%X", hex(text)[:n]), "6B 80")
			}
			r.controls(code, text+"00", "6B 80")
		}
		r.controls(codes.VerifyPIN, "1E 00 82 04 00 04 08 02 01 09 04 00 000000 04000000 00 20 00 01", "6B 80")
		for _, m := range r.faults.Commands() {
			if m[0] == wire.Secure {
				r.Fatalf("the reader got % X", m)
			}
		}
	}, readers.LevelTPDU)
}

func FuzzPINStructure(f *testing.F) {
	f.Add(false, hex(verifyStructure))
	f.Add(true, hex(modifyStructure))
	f.Fuzz(func(t *testing.T, modify bool, structure []byte) {
		runStrict(t, profileAt(readers.LevelTPDU), generic.Options{}, usbdev.Options{}, func(r strictRig) {
			r.use(0, atrT1, ccid.T1, generic.Card{})
			code := codes.VerifyPIN
			if modify {
				code = codes.ModifyPIN
			}
			if got, err := r.control(0, uint32(code), structure); err != nil || len(got) != 2 {
				r.Errorf("got % X, %v", got, err)
			}
			r.works(0)
		})
	})
}
