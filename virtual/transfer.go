package virtual

import (
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

const (
	maxShortCommand    = 4 + 1 + 255 + 1
	maxExtendedCommand = 4 + 3 + 65535 + 2
)

// chain is an APDU on its way in or out in pieces (CCID 6.1.4).
type chain struct {
	receiving bool
	command   []byte
	response  []byte
	unsent    []byte // the tail of response
}

func (c *chain) reset() { c.receiving, c.unsent = false, nil }

func (s *slot) transfer(m wire.Message) result {
	if !s.powered && (!s.alwaysInField() || !s.active && !s.activate()) {
		return failure(wire.Mute)
	}
	c, level, data := &s.chain, m.Level(), m.Data()
	extended := s.Level == readers.LevelExtendedAPDU
	if level == wire.Continue && len(c.unsent) > 0 && len(data) == 0 {
		return s.nextPiece(wire.Middle, wire.Last)
	}
	receiving := c.receiving
	c.reset()
	switch {
	case level == wire.Whole, level == wire.First && extended:
		c.command = c.command[:0]
	case (level == wire.Middle || level == wire.Last) && receiving:
	default:
		return failure(wire.BadLevel)
	}
	if n := len(c.command) + len(data); len(data) == 0 || n > maxExtendedCommand || n > maxShortCommand && !extended {
		return failure(wire.BadLength)
	}
	c.command = append(c.command, data...)
	if level == wire.First || level == wire.Middle {
		c.receiving = true
		return result{last: wire.Continue}
	}

	response := s.transmit(c.command, c.response[:0])
	if len(response) == 0 {
		return failure(wire.Mute)
	}
	c.response = response
	if len(response) > s.MaxMessage-wire.HeaderLength && !extended && !s.ChainsReplies {
		return failure(wire.Overrun)
	}
	c.unsent = response
	return s.nextPiece(wire.First, wire.Whole)
}

func (s *slot) nextPiece(ifMore, ifEnd byte) result {
	c := &s.chain
	n := min(len(c.unsent), s.MaxMessage-wire.HeaderLength)
	r := result{last: ifEnd, data: c.unsent[:n]}
	if c.unsent = c.unsent[n:]; len(c.unsent) > 0 {
		r.last = ifMore
	}
	return r
}

// transmit offers a whole APDU to the reader's own commands, then to the card.
func (s *slot) transmit(command, response []byte) []byte {
	if out, ok := s.firmware.vendor.transmit(s, command, response); ok {
		return out
	}
	if out, ok := s.pseudoTransmit(command, response); ok {
		return out
	}
	return s.card.Transmit(command, response)
}
