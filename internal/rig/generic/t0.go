package generic

import (
	"bytes"

	"goifd/internal/card/isocard"
	wire "goifd/internal/wire/fwmsg"
)

const t0Null = 0x60

// tpdu carries one T=0 command. With no answer, code is the reader's bError.
func (s *slot) tpdu(command []byte) (answer []byte, code byte) {
	r := s.reader
	switch n := len(command); {
	case n < 4:
		r.violated("a T=0 command of %d bytes", n)
		return nil, wire.BadLength
	case command[0] == 0xFF: // for the reader itself
		return s.run(command), wire.Mute
	case n == 4 && r.options.NeedsP3:
		return nil, wire.Mute
	case n > 5 && n > 5+int(command[4]):
		r.violated("%d bytes follow the data of T=0 command % X, and the card reads them as the next header", n-5-int(command[4]), command[:5])
		s.dead = true
		return nil, wire.ProcedureByte
	case n > 5 && n < 5+int(command[4]):
		r.violated("T=0 command % X has only %d bytes of data", command[:5], n-5)
		s.dead = true
		return nil, wire.Mute
	}
	return s.t0.Exchange(command, s.run), wire.Mute
}

// t0Byte returns what the card says on hearing the last byte of s.in (ISO 7816-3, 10.3).
func (s *slot) t0Byte() (said []byte) {
	command := s.in
	if len(command) < 5 {
		return nil
	}
	ins, outgoing := command[1], isocard.Outgoing(command[1])
	procedure := func(b byte) { said = append(append(said, bytes.Repeat([]byte{t0Null}, s.habits.Nulls)...), b) }
	if !outgoing && len(command) < 5+int(command[4]) {
		if s.habits.ByteWise {
			procedure(^ins)
		} else if len(command) == 5 {
			procedure(ins)
		}
		return said
	}
	s.in = nil
	if !outgoing && len(command) == 5 {
		command = command[:4]
	}
	answer := s.t0.Exchange(command, s.run)
	if len(answer) < 2 {
		return nil
	}
	for i, b := range answer[:len(answer)-2] {
		if s.habits.ByteWise {
			procedure(^ins)
		} else if i == 0 {
			procedure(ins)
		}
		said = append(said, b)
	}
	procedure(answer[len(answer)-2])
	return append(said, answer[len(answer)-1])
}
