package generic

import (
	"bytes"
	"cmp"
	"math/bits"
	"slices"

	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

const defaultFiDi = 0x11

// Tables 7 and 8 of ISO 7816-3; 0 is reserved.
var (
	tableF = [16]int{372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048}
	tableD = [16]int{0, 1, 2, 4, 8, 16, 32, 64, 12, 20}
)

func factors(fiDi byte) (f, d int) { return tableF[fiDi>>4], tableD[fiDi&0x0F] }

func sameRate(a, b byte) bool {
	fa, da := factors(a)
	fb, db := factors(b)
	return fa*db == fb*da
}

func (r *Reader) rate(fiDi byte) int {
	f, d := factors(fiDi)
	if f == 0 {
		return 0
	}
	return int(r.descriptor.DefaultClock) * 1000 * d / f
}

// reaches allows 1% either way, since descriptors round their rates.
func (r *Reader) reaches(fiDi byte) bool {
	if f, d := factors(fiDi); f == 0 || d == 0 {
		return false
	}
	if sameRate(fiDi, defaultFiDi) {
		return true
	}
	rate, listed := r.rate(fiDi), r.descriptor.DataRates
	near := func(other uint32) bool { return max(rate-int(other), int(other)-rate) <= rate/100 }
	limit := cmp.Or(r.options.MaxRate, int(r.descriptor.MaxDataRate))
	return rate <= limit+limit/100 && (len(listed) == 0 || slices.ContainsFunc(listed, near))
}

// atr is what a card has promised.
type atr struct {
	fiDi      byte
	protocols []byte // in the order offered
	specific  *mode
	ifsc      int
	crc       bool
}

func parseATR(b []byte) atr {
	a, t1Seen := atr{fiDi: defaultFiDi, ifsc: 32}, false
	for at, group := 1, 1; at < len(b); group++ {
		indicator := b[at]
		var ta, tc *byte
		for bit := byte(0x10); bit < 0x80; bit <<= 1 {
			if indicator&bit == 0 {
				continue
			}
			if at++; at < len(b) && bit == 0x10 {
				ta = &b[at]
			} else if at < len(b) && bit == 0x40 {
				tc = &b[at]
			}
		}
		if t := indicator & 0x0F; group > 1 && t != 15 {
			a.protocols = append(a.protocols, t)
		}
		switch {
		case group == 1 && ta != nil:
			if f, d := factors(*ta); f != 0 && d != 0 {
				a.fiDi = *ta
			}
		case group == 2 && ta != nil:
			if a.specific = (&mode{*ta & 0x0F, a.fiDi}); *ta&0x10 != 0 {
				a.specific.fiDi = defaultFiDi
			}
		case group > 2 && indicator&0x0F == 1 && !t1Seen:
			t1Seen, a.crc = true, tc != nil && *tc&1 != 0
			if ta != nil && *ta != 0 {
				a.ifsc = min(int(*ta), 254)
			}
		}
		if at++; indicator&0x80 == 0 {
			break
		}
	}
	if a.protocols == nil {
		a.protocols = []byte{0}
	}
	return a
}

// begin sets reader and card as they are after an ATR.
func (s *slot) begin(habits Card, a atr) {
	r := s.reader
	s.session = session{habits: habits, atr: a, card: mode{a.protocols[0], defaultFiDi}, negotiable: a.specific == nil}
	if a.specific != nil {
		s.card = *a.specific
	}
	s.t1 = t1{ifsc: a.ifsc, ifsd: 32, crc: a.crc, newIFSC: habits.NewIFSC, abortDue: habits.AbortsChain}
	if r.has(autoIFSD) {
		s.t1.ifsd = min(cmp.Or(int(r.descriptor.MaxIFSD), 32), 254)
	}
	s.uart = mode{0, defaultFiDi}
	switch {
	case r.options.Token:
		s.negotiable, s.uart = false, s.card
	case r.has(autoNegotiation) && s.negotiable:
		s.negotiate()
	case r.has(autoParameters|autoNegotiation) || s.level >= readers.LevelShortAPDU:
		if s.uart.protocol = s.card.protocol; r.reaches(s.card.fiDi) {
			s.uart = s.card
		}
	case r.descriptor.Protocols&3 == 2:
		s.uart.protocol = 1
	}
	s.defaultParameters()
}

// negotiate is a reader's own choice: T=1 if it can, and the card's best rate or else the default.
// It resets a card that dies of it.
func (s *slot) negotiate() {
	want, before := s.card, s.card
	if slices.Contains(s.atr.protocols, 1) && s.reader.descriptor.Protocols&2 != 0 {
		want.protocol = 1
	}
	if s.reader.reaches(s.atr.fiDi) {
		want.fiDi = s.atr.fiDi
	}
	if s.propose(want); s.dead {
		s.card, s.dead = before, false
	}
	s.uart, s.negotiable = s.card, false
}

func (s *slot) propose(m mode) {
	if m != s.card {
		request := []byte{0xFF, 0x10 | m.protocol, m.fiDi}
		s.pps(append(request, wire.XOR(request)))
	}
}

func validPPS(b []byte) bool {
	return len(b) >= 3 && b[0] == 0xFF && b[1]&0x80 == 0 && len(b) == 3+bits.OnesCount8(b[1]&0x70) && wire.XOR(b) == 0
}

// pps is the card's answer to a well-formed request (ISO 7816-3, 9).
func (s *slot) pps(request []byte) []byte {
	want := mode{request[1] & 0x0F, defaultFiDi}
	if request[1]&0x10 != 0 {
		want.fiDi = request[2]
	}
	f, d := factors(want.fiDi)
	fi, di := factors(s.atr.fiDi)
	s.negotiable = false
	switch {
	case !slices.Contains(s.atr.protocols, want.protocol), f == 0, d == 0, d*fi > di*f && want.fiDi != defaultFiDi:
		s.reader.violated("PPS asks for T=%d and FiDi %02X, which the ATR does not offer", want.protocol, want.fiDi)
		s.dead = true
		return nil
	case s.habits.MuteAfterPPS, s.habits.OnlyTA1 && want.fiDi != s.atr.fiDi:
		s.dead = true
		return nil
	}
	answer := []byte{0xFF, want.protocol}
	if s.habits.DefaultRateOnly {
		want.fiDi = defaultFiDi
	} else if request[1]&0x10 != 0 {
		answer = []byte{0xFF, 0x10 | want.protocol, want.fiDi}
	}
	s.card = want
	return append(answer, wire.XOR(answer))
}

func (s *slot) defaultParameters() {
	s.parameters = []byte{s.uart.fiDi, 0, 0, 0x0A, 0}
	if s.uart.protocol == 1 {
		s.parameters = []byte{s.uart.fiDi, 0x10, 0, 0x4D, 0, byte(s.atr.ifsc), 0}
		if s.atr.crc {
			s.parameters[1] |= 1
		}
	}
}

func (s *slot) parametersCommand(m wire.Message) wire.Message {
	code, ok := byte(0), true
	switch m.Type() {
	case wire.SetParameters:
		code, ok = s.setParameters(m)
	case wire.ResetParameters:
		s.uart = mode{0, defaultFiDi}
		s.defaultParameters()
	}
	status := s.ask(wire.GetSlotStatus, nil).Status()
	if !ok {
		status |= wire.Failed
	}
	return m.AppendReply(nil, status, code, s.uart.protocol, s.parameters)
}

func (s *slot) setParameters(m wire.Message) (code byte, ok bool) {
	r := s.reader
	if r.options.RefusesParameters {
		return r.options.ParametersError, false
	}
	if reply := r.ask(m); reply.Status()&wire.Failed != 0 {
		r.violated("SetParameters % X is wrong at offset %d", m[7:], reply.Code())
		return reply.Code(), false
	}
	want := mode{m[7], m.Data()[0]}
	switch protocols := r.descriptor.Protocols & 3; {
	case protocols != 0 && protocols>>want.protocol&1 == 0:
		return wire.BadByte7, false
	case r.has(autoNegotiation):
		// The rate is the reader's affair; it will change to another protocol on offer.
		if s.atr.specific == nil && slices.Contains(s.atr.protocols, want.protocol) {
			s.card.protocol = want.protocol
		}
		if want.protocol != s.card.protocol {
			return wire.BadByte7, false
		}
		want.fiDi = s.uart.fiDi
	case !r.reaches(want.fiDi):
		return wire.BadData, false
	case r.has(autoPPS) && s.negotiable:
		if s.propose(want); s.dead {
			return wire.Mute, false
		}
		want = s.card
	case r.has(autoPPS) && (want.protocol != s.card.protocol || !sameRate(want.fiDi, s.card.fiDi)):
		s.ask(wire.PowerOff, nil) // its PPS goes unanswered
		return wire.Mute, false
	}
	s.uart, s.parameters = want, bytes.Clone(m.Data())
	s.parameters[0] = want.fiDi
	return 0, true
}
