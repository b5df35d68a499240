package ifd

import (
	"bytes"
	"encoding/binary"
	"slices"

	"goifd/ccid"
	"goifd/internal/base/buffer"
	"goifd/internal/wire/codes"
	"goifd/iso7816"
)

// feature is a tag of PC/SC part 10, and the control code that serves it.
type feature struct {
	tag  byte
	code codes.Control
	pad  func(ccid.PINPad) bool // nil if every slot has the feature
}

var features = []feature{
	{0x06, codes.VerifyPIN, func(p ccid.PINPad) bool { return p.Verifies }},
	{0x07, codes.ModifyPIN, func(p ccid.PINPad) bool { return p.Modifies }},
	{0x0A, codes.PINProperties, func(p ccid.PINPad) bool { return p.Verifies || p.Modifies }},
	{0x12, codes.TLVProperties, nil},
	{0x13, codes.Escape, nil},
}

func (f feature) offeredBy(card *ccid.Slot) bool { return f.pad == nil || f.pad(card.PINPad()) }

// part10Control runs the control codes of PC/SC part 10. The caller holds s.mu.
func (s *slot) part10Control(code codes.Control, in, out []byte) (n int, handled bool, err error) {
	c, card, err := s.connected()
	if err != nil {
		return 0, true, err
	}
	var list []byte
	for _, f := range features {
		if !f.offeredBy(card) {
			continue
		}
		if f.code == code {
			n, err = s.runFeature(c, card, code, in, out)
			return n, true, err
		}
		list = binary.BigEndian.AppendUint32(append(list, f.tag, 4), uint32(f.code))
	}
	if code != codes.FeatureList {
		return 0, false, nil
	}
	n, err = buffer.Deliver(out, list)
	return n, true, err
}

// part10APDU answers FF C2 01, part 10's form of a control code. A feature that the driver does not
// know goes to the reader, which may. The caller holds s.mu, and response holds a status word.
func (s *slot) part10APDU(command, response []byte) (n int, handled bool, err error) {
	const listTag = 0x00
	if len(command) < 4 || !bytes.HasPrefix(command, []byte{0xFF, 0xC2, 0x01}) {
		return 0, false, nil
	}
	card, tag := s.session.card, command[3]
	i := slices.IndexFunc(features, func(f feature) bool { return f.tag == tag })
	apdu, malformed := iso7816.ParseCommand(command)
	data, status := response[:len(response)-2], []byte{0x90, 0x00}
	switch {
	case i < 0 && tag != listTag:
		return 0, false, nil
	case malformed != nil:
		status = []byte{0x67, 0x00}
	case tag == listTag:
		n, err = buffer.Deliver(data, featureTags(card))
	case !features[i].offeredBy(card):
		status = []byte{0x6A, 0x86}
	default:
		n, err = s.runFeature(s.session.connection, card, features[i].code, apdu.Data, data)
	}
	if err != nil {
		return 0, true, err
	}
	return n + copy(response[n:], status), true, nil
}

func featureTags(card *ccid.Slot) (tags []byte) {
	for _, f := range features {
		if f.offeredBy(card) {
			tags = append(tags, f.tag)
		}
	}
	return tags
}

func (s *slot) runFeature(c *connection, card *ccid.Slot, code codes.Control, in, out []byte) (int, error) {
	switch code {
	case codes.VerifyPIN, codes.ModifyPIN:
		return s.enterPIN(code == codes.ModifyPIN, in, out)
	case codes.PINProperties:
		layout := binary.LittleEndian.AppendUint16(nil, card.Descriptor().LCDLayout)
		return buffer.Deliver(out, append(layout, card.PINPad().ValidationConditions, noTimeOut2))
	case codes.TLVProperties:
		return buffer.Deliver(out, properties(c.Link(), card))
	}
	return escape(c, card, in, out)
}

// noTimeOut2 says that a PIN entry has one time limit: CCID has no field for the second.
const noTimeOut2 = 0

// properties returns the answer to FEATURE_GET_TLV_PROPERTIES.
func properties(link *ccid.Link, card *ccid.Slot) (tlv []byte) {
	const (
		wLcdLayout                = 1
		bEntryValidationCondition = 2
		bTimeOut2                 = 3
		wLcdMaxCharacters         = 4
		wLcdMaxLines              = 5
		bMinPINSize               = 6
		bMaxPINSize               = 7
		bPPDUSupport              = 9
		dwMaxAPDUDataSize         = 10
		wIDVendor                 = 11
		wIDProduct                = 12

		ppduByTransmit = 0x02
	)
	add := func(tag, size byte, value uint32) {
		tlv = append(append(tlv, tag, size), binary.LittleEndian.AppendUint32(nil, value)[:size]...)
	}
	layout, pad := uint32(card.Descriptor().LCDLayout), card.PINPad()
	add(wLcdLayout, 2, layout)
	if pad.Verifies || pad.Modifies {
		add(bEntryValidationCondition, 1, uint32(pad.ValidationConditions))
	}
	add(bTimeOut2, 1, noTimeOut2)
	if layout != 0 {
		add(wLcdMaxCharacters, 2, layout&0xFF)
		add(wLcdMaxLines, 2, layout>>8)
	}
	if pad.MaxDigits != 0 {
		add(bMinPINSize, 1, uint32(pad.MinDigits))
		add(bMaxPINSize, 1, uint32(pad.MaxDigits))
	}
	add(bPPDUSupport, 1, ppduByTransmit)
	var largest uint32 // 0 means short APDUs only
	if card.CarriesExtendedAPDUs() {
		largest = 65536
	}
	add(dwMaxAPDUDataSize, 4, largest)
	if link.USB.Vendor != 0 {
		add(wIDVendor, 2, uint32(link.USB.Vendor))
		add(wIDProduct, 2, uint32(link.USB.Product))
	}
	return tlv
}
