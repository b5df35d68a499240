package ccid

import (
	"encoding/binary"
	"strings"

	"goifd/internal/wire/recorder"
	"goifd/internal/wire/trace"
	"goifd/iso7816"
)

// describe returns all that a replay needs to know of the reader, and nothing that tells one unit from another.
func (r *Reader) describe() trace.Trace {
	link := &r.link
	name := link.Model.Name
	if !strings.HasPrefix(name, link.Maker) { // the maker can decide the model
		name = link.Maker + " " + name
	}
	t := trace.Trace{
		Name: name, ID: link.USB, BCDDevice: link.Position.BCDDevice, Interface: link.Position.Interface,
		Model: link.Model.Key, Descriptor: link.Descriptor.encode(), NoNotices: !link.Events, Level: r.limits.level,
	}
	if r.limits.chosen {
		t.Timeout = r.limits.timeout
	}
	return t
}

// encode undoes ParseDescriptor. The fields that it skips are zero.
func (d *Descriptor) encode() []byte {
	const classDescriptor = 0x21
	b, le := make([]byte, DescriptorLength), binary.LittleEndian
	b[0], b[1], b[4], b[5] = DescriptorLength, classDescriptor, d.MaxSlotIndex, d.VoltageSupport
	b[27], b[52], b[53] = d.NumDataRatesSupported, d.PINSupport, d.MaxCCIDBusySlots
	for at, value := range map[int]uint32{
		6: d.Protocols, 10: d.DefaultClock, 14: d.MaximumClock, 19: d.DataRate, 23: d.MaxDataRate,
		28: d.MaxIFSD, 40: uint32(d.Features), 44: d.MaxCCIDMessageLength,
	} {
		le.PutUint32(b[at:], value)
	}
	le.PutUint16(b[50:], d.LCDLayout)
	return b
}

// announce tells the recorder of the command that is about to go to the card; nil is a PIN entry.
func (s *Slot) announce(apdu []byte) {
	var t recorder.Transfer
	switch {
	case s.takesAPDUs():
	case s.session.protocol == iso7816.T1:
		t.Check = s.session.t1.BlockLength(0) - iso7816.PrologueLength
	default:
		t.T0 = true
	}
	s.reader.recorder.Begin(s.index, t, apdu)
}
