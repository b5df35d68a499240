package generic

import (
	"math/bits"

	"goifd/internal/card/isocard"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// slot is one contact slot and the card's end of its line.
type slot struct {
	reader      *Reader
	number      byte
	contactless bool
	level       readers.Level
	maxMessage  int

	voltage byte
	session
}

// session lasts from one reset to the next.
type session struct {
	habits     Card
	atr        atr
	card, uart mode // how the card and the reader speak
	parameters []byte
	negotiable bool // PPS may come
	dead       bool // the card is mute until it is reset

	t0      isocard.T0
	t1      t1
	in, out []byte // character level: what the card has heard of a command, and not yet said
}

type mode struct{ protocol, fiDi byte }

func (s *slot) ask(kind byte, data []byte) wire.Message {
	return s.reader.ask(wire.Append(nil, kind, s.number, 0, [3]byte{}, data))
}

func (s *slot) fail(m wire.Message, code byte) wire.Message {
	return m.AppendReply(nil, wire.Failed|s.ask(wire.GetSlotStatus, nil).Status(), code, 0, nil)
}

func (s *slot) command(m wire.Message) wire.Message {
	if m.Type() == wire.Escape && s.reader.options.TakesPrompts && len(m.Data()) == 5+10*16 && m.Data()[0] == 0xB2 {
		return m.AppendReply(nil, s.ask(wire.GetSlotStatus, nil).Status(), 0, 0, nil)
	}
	switch m.Type() {
	case wire.PowerOn, wire.XfrBlock, wire.Secure, wire.SetParameters, wire.GetParameters, wire.ResetParameters:
	default:
		return s.reader.ask(m)
	}
	status := s.ask(wire.GetSlotStatus, nil)
	switch {
	case status.Status()&wire.Failed != 0:
		return s.fail(m, status.Code())
	case m.Length() != int64(len(m.Data())) || len(m) > s.maxMessage:
		s.reader.violated("a message of %d bytes says dwLength %d, and the limit is %d", len(m), m.Length(), s.maxMessage)
		return s.fail(m, wire.BadLength)
	case m.Type() == wire.PowerOn && s.reader.options.RefusesWarmReset && status.Status() == wire.Active:
		return s.fail(m, wire.Mute)
	case m.Type() == wire.PowerOn:
		return s.powerOn(m)
	case status.Status() != wire.Active:
		return s.fail(m, wire.Mute)
	case m.Type() == wire.XfrBlock:
		return s.transfer(m)
	case m.Type() == wire.Secure:
		return s.secure(m)
	}
	return s.parametersCommand(m)
}

func (s *slot) powerOn(m wire.Message) wire.Message {
	r := s.reader
	var habits Card
	switch card := r.Firmware().Card(int(s.number)).(type) {
	case Card:
		habits = card
	case *Card:
		habits = *card
	}
	offered := r.descriptor.VoltageSupport & 7
	if offered == 0 || r.options.Token {
		offered = 7
	}
	if asked := m[7]; asked > 3 || asked > 0 && offered&(1<<(asked-1)) == 0 {
		r.violated("bPowerSelect %d is not in bVoltageSupport", asked)
		return s.fail(m, wire.BadByte7)
	} else if asked > 0 {
		offered = 1 << (asked - 1)
	} else if !r.has(autoActivation|autoVoltage) && !r.options.Token {
		offered &= -offered // it cannot choose, so it applies its highest
	}
	if habits.Voltages != 0 {
		offered &= habits.Voltages
	}
	voltage := byte(bits.Len8(offered)) // the lowest
	if voltage != s.voltage || voltage == 0 {
		s.ask(wire.PowerOff, nil)
	}
	if s.voltage = voltage; voltage == 0 {
		return s.fail(m, wire.Mute)
	}
	reply := r.ask(m)
	if reply.Status() == wire.Active {
		s.begin(habits, parseATR(reply.Data()))
	}
	return reply
}

func (s *slot) transfer(m wire.Message) wire.Message {
	r, data := s.reader, m.Data()
	if s.negotiable && validPPS(data) {
		if r.has(autoNegotiation | autoPPS) {
			r.violated("the host sent PPS to a reader that makes it")
			return s.fail(m, wire.Mute)
		}
		if !sameRate(s.uart.fiDi, s.card.fiDi) {
			return s.fail(m, wire.Mute)
		}
		return s.received(m, s.pps(data))
	}
	if s.level == readers.LevelCharacter && len(data) == 0 {
		return s.received(m, nil)
	}
	if code, ok := s.lineWorks(); !ok {
		return s.fail(m, code)
	}
	switch {
	case s.level >= readers.LevelShortAPDU:
		if len(data) == 5 && data[0] == 0 && data[1] == sBlock|sIFS && wire.XOR(data) == 0 {
			r.violated("the host sent a T=1 block to a reader at APDU level")
		}
		return r.ask(m)
	case s.level == readers.LevelCharacter:
		return s.received(m, s.characters(data, m[7]))
	case m.Level() != 0:
		r.violated("wLevelParameter is %d at TPDU level", m.Level())
		return s.fail(m, wire.BadLevel)
	case s.card.protocol == 1:
		if r.options.EmptyAfterIFS && s.t1.askedIFS {
			return m.AppendReply(nil, wire.Active, 0, 0, nil)
		}
		return s.received(m, s.block(data, m[7]))
	}
	answer, code := s.tpdu(data)
	if len(answer) == 0 {
		return s.fail(m, code)
	}
	return s.received(m, answer)
}

// lineWorks starts an exchange, if reader and card understand each other.
func (s *slot) lineWorks() (code byte, ok bool) {
	r := s.reader
	s.negotiable = false
	switch limit := r.options.SustainsUpTo; {
	case s.dead:
		return wire.Mute, false
	case !sameRate(s.uart.fiDi, s.card.fiDi), s.uart.protocol != s.card.protocol && s.level != readers.LevelCharacter:
		r.violated("the reader is set to T=%d and FiDi %02X, the card to T=%d and %02X",
			s.uart.protocol, s.uart.fiDi, s.card.protocol, s.card.fiDi)
		return wire.Mute, false
	case limit != 0 && r.rate(s.card.fiDi) > limit:
		return wire.ProcedureByte, false
	}
	return 0, true
}

// received replies with what the card said. At character level the host gets as many bytes as
// wLevelParameter asks for, and the rest waits.
func (s *slot) received(m wire.Message, said []byte) wire.Message {
	if s.level == readers.LevelCharacter {
		s.out = append(s.out, said...)
		n := min(m.Level(), len(s.out))
		if said, s.out = s.out[:n], s.out[n:]; m.Level() == 0 {
			return m.AppendReply(nil, wire.Active, 0, 0, nil)
		}
	}
	return s.dataBlock(m, said)
}

func (s *slot) dataBlock(m wire.Message, data []byte) wire.Message {
	switch {
	case len(data) == 0:
		return s.fail(m, wire.Mute)
	case wire.HeaderLength+len(data) > s.maxMessage:
		return s.fail(m, wire.Overrun)
	}
	return m.AppendReply(nil, wire.Active, 0, 0, data)
}

// run gives an APDU to the card. No answer means that it is mute.
func (s *slot) run(apdu []byte) []byte { return s.ask(wire.XfrBlock, apdu).Data() }

// characters gives bytes to the card one by one and returns what it says.
func (s *slot) characters(data []byte, bwi byte) (said []byte) {
	for _, b := range data {
		if len(s.out)+len(said) > 0 {
			s.reader.violated("the host spoke while the card was speaking")
			s.out, s.dead = nil, true
			return nil
		}
		s.in = append(s.in, b)
		if s.card.protocol != 1 {
			said = s.t0Byte()
		} else if len(s.in) >= 3 && len(s.in) == 3+int(s.in[2])+s.t1.checkLength() {
			said, s.in = s.block(s.in, bwi), nil
		}
	}
	return said
}
