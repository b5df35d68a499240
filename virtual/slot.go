package virtual

import (
	"math/bits"

	"goifd/ccid"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// slot is one socket or antenna. The firmware's lock guards it.
type slot struct {
	Slot
	firmware *Firmware

	card    Card
	swapped bool // the card was replaced since the last look
	seen    bool // the reader notices the card
	changed bool // the host is yet to be told
	active  bool // the card has power
	powered bool // the host asked for that

	atr        []byte
	protocol   byte
	parameters []byte

	aborting bool // an ABORT request waits for its PC_to_RDR_Abort
	abortSeq byte

	chain   chain
	scratch []byte // the answer to an Escape
	pseudo  pseudoSlot
}

// result is a reply, less what the slot's state decides.
type result struct {
	failed bool
	code   byte // bError
	last   byte // the header's last byte
	data   []byte
}

func failure(code byte) result { return result{failed: true, code: code} }

// filled returns s with the descriptor's values in place of zeros.
func (s Slot) filled(d ccid.Descriptor) Slot {
	if s.MaxMessage == 0 {
		s.MaxMessage = int(d.MaxCCIDMessageLength)
	}
	s.MaxMessage = max(s.MaxMessage, wire.HeaderLength+1)
	if s.Level == readers.LevelUnset && d.Features&0x40000 != 0 {
		s.Level = readers.LevelExtendedAPDU
	}
	return s
}

// hasSwitch reports whether the reader can tell an empty slot from a full one.
func (s *slot) hasSwitch() bool {
	return s.Switch || s.Role == readers.Contact || s.Role == readers.Contactless
}

func (s *slot) visible() bool { return s.card != nil && s.firmware.vendor.sees(s) }

func (s *slot) status() byte {
	switch {
	case s.powered:
		return wire.Active
	case s.Missing, !s.seen && s.hasSwitch():
		return wire.Absent
	}
	return wire.Inactive
}

func (s *slot) replace(card Card) {
	s.powerOff()
	s.card, s.swapped = card, true
	s.pseudoCardChanged()
}

func (s *slot) run(m wire.Message) result {
	if m.Length() != int64(len(m.Data())) || len(m) > s.MaxMessage {
		return failure(wire.BadLength)
	}
	switch m.Type() {
	case wire.PowerOn, wire.PowerOff, wire.GetSlotStatus, wire.GetParameters, wire.ResetParameters, wire.Abort:
		if m.Length() != 0 {
			return failure(wire.BadLength)
		}
	}
	if s.aborting && (m.Type() != wire.Abort || m.Seq() != s.abortSeq) {
		return failure(wire.Aborted) // CCID 5.3.1
	}
	switch m.Type() {
	case wire.GetSlotStatus:
		return result{}
	case wire.PowerOn:
		return s.powerOnCommand(m[7])
	case wire.PowerOff:
		if s.alwaysInField() {
			s.powered = false
			s.chain.reset()
		} else {
			s.powerOff()
		}
		return result{}
	case wire.XfrBlock:
		return s.transfer(m)
	case wire.GetParameters, wire.ResetParameters, wire.SetParameters:
		return s.parametersCommand(m)
	case wire.Escape:
		reply, ok := s.firmware.vendor.escape(m.Data(), s.scratch[:0])
		if !ok {
			return failure(wire.NotSupported)
		}
		s.scratch = reply
		return result{data: reply}
	case wire.Abort:
		s.aborting = false
		s.chain.reset()
		return result{}
	}
	return failure(wire.NotSupported)
}

// alwaysInField holds for the serial reader's antenna, which needs no power-on and ignores power-off.
func (s *slot) alwaysInField() bool {
	return s.Role == readers.Contactless && s.firmware.profile.Model == readers.ACR1281S
}

func (s *slot) powerOnCommand(voltage byte) result {
	if voltage > 3 {
		return failure(wire.BadByte7)
	}
	if s.powered = s.activate(); !s.powered {
		return failure(wire.Mute)
	}
	return result{data: s.atr}
}

// activate resets the card and reports whether it answered.
func (s *slot) activate() bool {
	if !s.seen {
		return false
	}
	s.chain.reset()
	s.atr = append(s.atr[:0], s.card.Reset(s.active)...)
	s.active = true
	s.pseudoSessionEnded()
	if len(s.atr) == 0 {
		s.powerOff()
		return false
	}
	s.resetParameters()
	return true
}

func (s *slot) powerOff() {
	if s.active {
		s.card.PowerOff()
		s.pseudoSessionEnded()
	}
	s.active, s.powered = false, false
	s.chain.reset()
}

func (s *slot) resetParameters() {
	s.protocol = firstProtocol(s.atr)
	if s.Role == readers.Contactless {
		s.protocol = 1
	}
	if s.protocol == 1 {
		s.parameters = append(s.parameters[:0], 0x11, 0x10, 0, 0x4D, 0, 0x20, 0)
	} else {
		s.parameters = append(s.parameters[:0], 0x11, 0, 0, 0x0A, 0)
	}
}

// firstProtocol returns 1 if TD1 names T=1, else 0.
func firstProtocol(atr []byte) byte {
	if len(atr) < 2 || atr[1]&0x80 == 0 {
		return 0
	}
	if td1 := 2 + bits.OnesCount8(atr[1]&0x70); td1 < len(atr) && atr[td1]&0x0F == 1 {
		return 1
	}
	return 0
}

func (s *slot) parametersCommand(m wire.Message) result {
	if s.status() == wire.Absent {
		return failure(wire.Mute)
	}
	if s.parameters == nil || m.Type() == wire.ResetParameters {
		s.resetParameters()
	}
	var r result
	if m.Type() == wire.SetParameters {
		if r = checkParameters(m[7], m.Data()); !r.failed {
			s.protocol, s.parameters = m[7], append(s.parameters[:0], m.Data()...)
		}
	}
	r.last, r.data = s.protocol, s.parameters
	return r
}

// checkParameters applies the ranges of CCID 6.1.7.
func checkParameters(protocol byte, p []byte) result {
	switch {
	case protocol > 1:
		return failure(wire.BadByte7)
	case len(p) != 5+2*int(protocol):
		return failure(wire.BadLength)
	case p[0]&0x0F == 0:
		return failure(wire.BadData)
	case protocol == 0 && p[1]&^2 != 0, protocol == 1 && p[1]&^3 != 0x10:
		return failure(wire.BadData + 1)
	case protocol == 1 && p[3]>>4 > 9:
		return failure(wire.BadData + 3)
	case p[4] > 3:
		return failure(wire.BadData + 4)
	case protocol == 1 && p[5] == 0xFF:
		return failure(wire.BadData + 5)
	}
	return result{}
}
