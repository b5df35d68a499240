package replay

import (
	"cmp"
	"slices"

	"goifd/ccid"
	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
	"goifd/readers"
	"goifd/virtual"
)

// Bits of dwFeatures.
const (
	autoClockAndRate = 0x30
	autoVoltage      = 0x08
	autoPPS          = 0x80
	levelTPDU        = 0x10000
	levelShort       = 0x20000
	levelExtended    = 0x40000
)

func modelOf(t *trace.Trace) *readers.Model {
	return cmp.Or(readers.ByKey(t.Model), readers.ByID(t.ID, t.Name))
}

// profileOf returns the reader of the trace.
func profileOf(t *trace.Trace, all []*exchange) (virtual.Profile, error) {
	d := inferDescriptor(all)
	if t.Descriptor != nil {
		var err error
		if d, err = ccid.ParseDescriptor(t.Descriptor); err != nil {
			return virtual.Profile{}, err
		}
	}
	model, slots := modelOf(t), make([]virtual.Slot, int(d.MaxSlotIndex)+1)
	for n := range slots {
		slots[n].Role = model.Traits(readers.Position{Interface: t.Interface, Slot: n}).Role
	}
	return virtual.Profile{
		Model: model, ID: t.ID, BCDDevice: t.BCDDevice, Maker: t.Name, Version: t.Firmware,
		Interfaces: []virtual.Interface{{Descriptor: d, Events: !t.NoNotices, Slots: slots}},
	}, nil
}

// inferDescriptor returns a descriptor under which a host would have sent the log's commands.
func inferDescriptor(all []*exchange) ccid.Descriptor {
	d := ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752, MaxDataRate: 1 << 20,
		MaxIFSD: 254, MaxCCIDMessageLength: 271, MaxCCIDBusySlots: 1,
		Features: autoClockAndRate | autoVoltage | autoPPS | levelExtended,
	}
	for _, x := range all {
		if x.command == nil {
			continue
		}
		d.MaxSlotIndex = max(d.MaxSlotIndex, x.command.Slot())
		d.MaxCCIDMessageLength = max(d.MaxCCIDMessageLength, uint32(len(x.command)), uint32(len(x.reply())))
		switch {
		case x.is(wire.PowerOn) && x.command[7] != 0:
			d.Features &^= autoVoltage
		case x.is(wire.Secure):
			d.PINSupport = 3
		case x.is(wire.XfrBlock) && isPPS(x.command.Data()):
			d.Features = d.Features&^(autoPPS|levelExtended) | levelTPDU
		case x.carriesBlocks():
			d.Features = d.Features&^levelExtended | levelTPDU
		}
	}
	return d
}

func isPPS(b []byte) bool {
	return len(b) >= 3 && b[0] == 0xFF && wire.XOR(b) == 0 && (len(b) == 3 && b[1] <= 1 || len(b) == 4 && b[1]&^1 == 0x10)
}

// madeUpATR stands in for a power-on that is not in the log.
func madeUpATR(steps []*Step, slot int, role readers.Role) []byte {
	if role == readers.Contactless {
		return []byte{0x3B, 0x80, 0x80, 0x01, 0x01}
	}
	setsT1 := slices.ContainsFunc(steps, func(s *Step) bool { return s.Slot == slot && s.Action == SetProtocol && s.Protocol == ccid.T1 })
	steps = slices.DeleteFunc(slices.Clone(steps), func(s *Step) bool { return s.Slot != slot || s.t1 == nil })
	if len(steps) == 0 && setsT1 {
		return []byte{0x3B, 0x80, 0x80, 0x11, 0xFE, 0xEF} // T=0 and T=1
	} else if len(steps) == 0 {
		return []byte{0x3B, 0x00}
	}
	ifsc, crc := byte(254), byte(0)
	for _, step := range steps {
		if ifsc = cmp.Or(step.t1.pieceSize, ifsc); step.t1.crc {
			crc = 1
		}
	}
	atr := []byte{0x3B, 0x80, 0x81, 0x71, ifsc, 0x45, crc}
	return append(atr, wire.XOR(atr[1:]))
}
