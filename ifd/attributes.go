package ifd

import (
	"encoding/binary"
	"errors"

	"goifd/ccid"
	"goifd/internal/base/buffer"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

// The tags of ifdhandler.h that have plain values.
const (
	tagATR                codes.Attribute = 0x0303
	tagSlotThreadSafe     codes.Attribute = 0x0FAC
	tagThreadSafe         codes.Attribute = 0x0FAD
	tagSlotsNumber        codes.Attribute = 0x0FAE
	tagSimultaneousAccess codes.Attribute = 0x0FAF
)

// Attribute copies the value of one of pcscd's tags or of an SCARD_ATTR.
func (h *Handler) Attribute(lun Lun, tag uint32, out []byte) (int, error) {
	switch codes.Attribute(tag) {
	case tagSimultaneousAccess:
		h.startup.release()
		return buffer.Deliver(out, []byte{255})
	case tagThreadSafe, tagSlotThreadSafe:
		return buffer.Deliver(out, []byte{1})
	}
	s, err := h.lock(lun)
	if err != nil {
		return 0, err
	}
	defer s.mu.Unlock()
	value, err := s.attribute(codes.Attribute(tag))
	if errors.Is(err, ErrUnknownTag) {
		return 0, err
	} else if err != nil {
		return 0, s.report(err)
	}
	n, err := buffer.Deliver(out, value)
	return n, s.report(err)
}

func (s *slot) attribute(tag codes.Attribute) ([]byte, error) {
	d := s.device
	model, role := d.source.model, d.source.model.Traits(readers.Position{Slot: s.index}).Role
	c, card, offline := s.connected()
	if offline == nil {
		model, role = c.Link().Model, card.Role()
	}
	live, err := s.liveSession()
	if err != nil {
		live = &session{}
	}
	switch tag {
	case tagSlotsNumber:
		return []byte{byte(len(d.slots))}, nil
	case tagATR, codes.ATRString:
		return live.atr, nil
	case codes.ICCPresence:
		return flag(s.visible(), 2), nil
	case codes.ICCInterfaceStatus:
		return flag(live.card != nil, 1), nil
	case codes.CurrentProtocol:
		if !live.negotiated {
			return dword(0), nil
		}
		return dword(1 << live.protocol), nil
	case codes.VendorIFDType:
		return cString(model.Name), nil
	case codes.Driver:
		return []byte("goifd"), nil
	case codes.Model:
		return []byte(model.Key), nil
	case codes.SlotRole:
		return []byte(role.String()), nil
	case codes.Identity:
		return []byte(d.source.identity), nil
	case codes.Device:
		return []byte(d.name), nil
	}
	if offline != nil {
		return nil, ErrUnknownTag
	}
	return linkAttribute(c.Link(), card.Descriptor(), tag)
}

func linkAttribute(link *ccid.Link, d ccid.Descriptor, tag codes.Attribute) ([]byte, error) {
	switch tag {
	case codes.VendorName:
		return cString(link.Maker), nil
	case codes.VendorIFDSerialNo:
		return cString(link.Serial), nil
	case codes.VendorIFDVersion:
		return dword(uint32(link.Position.BCDDevice) << 16), nil
	case codes.ChannelID:
		return dword(link.ChannelID), nil
	case codes.ProtocolTypes:
		return dword(d.Protocols), nil
	case codes.DefaultClock:
		return dword(d.DefaultClock), nil
	case codes.MaxClock:
		return dword(d.MaximumClock), nil
	case codes.DefaultDataRate:
		return dword(d.DataRate), nil
	case codes.MaxDataRate:
		return dword(d.MaxDataRate), nil
	case codes.MaxIFSD:
		return dword(d.MaxIFSD), nil
	case codes.MaxInput:
		return dword(d.MaxCCIDMessageLength - ccid.HeaderLength), nil
	case codes.Battery:
		if gauge, ok := link.Transport.(ccid.BatteryGauge); ok {
			level, err := gauge.Battery()
			return []byte{level}, err
		}
	}
	return nil, ErrUnknownTag
}

// dword and cString are the forms that clients know from libccid.
func dword(n uint32) []byte   { return binary.NativeEndian.AppendUint32(nil, n) }
func cString(s string) []byte { return append([]byte(s), 0) }
