package ccid

import (
	"cmp"
	"fmt"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
)

func (s *Slot) needsPPS(p iso7816.PPS) bool {
	atr := &s.session.atr
	return !atr.Specific && (p.Rate != iso7816.DefaultRate || p.Protocol != atr.InitialProtocol())
}

func (s *Slot) hostSendsPPS(p iso7816.PPS) bool {
	return s.needsPPS(p) && !s.descriptor.Features.has(featureAutoPPS)
}

// agree puts one proposal to the card and the reader.
func (s *Slot) agree(p iso7816.PPS) (err error) {
	if s.hostSendsPPS(p) {
		if p.Rate, err = s.exchangePPS(p); err != nil {
			return err
		}
	}
	if !s.session.atr.IsMemoryCard() { // some readers refuse the command then, or go mute
		if err := s.setParameters(p); err != nil {
			return err
		}
	}
	return s.settle(p)
}

func (s *Slot) exchangePPS(p iso7816.PPS) (iso7816.Rate, error) {
	const head = 2 // PPSS and PPS0
	s.line.restart()
	response, err := s.line.exchangeFrame(conversation.Command{Type: ccidmsg.XfrBlock, Data: p.Request(), Timeout: s.negotiationPatience()}, head, iso7816.PPSLength)
	if err != nil {
		return 0, err
	}
	rate, err := p.Agreed(response)
	if err != nil {
		return 0, fmt.Errorf("%w: %w", errBadPPS, err)
	}
	return rate, nil
}

func (s *Slot) negotiationPatience() time.Duration {
	return min(negotiationTimeout, s.reader.limits.timeout)
}

// setParameters sends abProtocolDataStructure (CCID 6.1.7).
func (s *Slot) setParameters(p iso7816.PPS) error {
	const (
		crcBit     = 0x01
		inverseBit = 0x02
		t1Bits     = 0x10
		clockRuns  = 0 // bClockStop
		nad        = 0
	)
	atr := &s.session.atr
	var checks byte
	if atr.Inverse {
		checks = inverseBit
	}
	data := []byte{byte(p.Rate), checks, atr.GuardTime, cmp.Or(atr.WI, iso7816.DefaultATR().WI), clockRuns}
	if p.Protocol == iso7816.T1 {
		if atr.CRC {
			checks |= crcBit
		}
		data = []byte{byte(p.Rate), t1Bits | checks, atr.GuardTime, atr.BWI<<4 | atr.CWI, clockRuns, byte(atr.BlockSize()), nad}
	}
	answer, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.SetParameters, Params: [3]byte{byte(p.Protocol)}, Data: data, Timeout: s.negotiationPatience()})
	// A refusal comes with the parameters in force, and a field that cannot change may not matter.
	if code, _ := conversation.FailureCode(err); refusedWithCard(err) && code.RefusesMessage() && answer.ICC == ccidmsg.ICCActive &&
		len(answer.Data) > 0 && iso7816.Protocol(answer.Param) == p.Protocol && iso7816.Rate(answer.Data[0]) == p.Rate {
		return nil
	}
	return err
}

// adoptReadersChoice goes on with a reader that sets the parameters itself. Only the host that has
// to run the protocol needs to know which one that was.
func (s *Slot) adoptReadersChoice(want iso7816.Protocol) error {
	choice := iso7816.PPS{Protocol: want, Rate: iso7816.DefaultRate}
	if atr := &s.session.atr; !s.takesAPDUs() && atr.Offers(iso7816.T0) && atr.Offers(iso7816.T1) {
		answer, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.GetParameters, Timeout: conversation.StatusTimeout})
		if err == nil {
			choice.Protocol = iso7816.Protocol(answer.Param)
		} else if !refusedWithCard(err) {
			return err
		}
	}
	return s.settle(choice)
}

// settle records what the card now runs.
func (s *Slot) settle(p iso7816.PPS) error {
	if p.Protocol > iso7816.T1 && !s.takesAPDUs() {
		return fmt.Errorf("%w: the card stays at %v", ErrNegotiation, p.Protocol)
	}
	s.session.negotiated, s.session.protocol, s.session.rate = true, p.Protocol, p.Rate
	limits := iso7816.BlockLimits{MaxBlock: s.descriptor.maxData(), IFSD: int(s.descriptor.MaxIFSD)}
	if s.traits.NoIFSD || s.descriptor.Features.has(featureAutoIFSD) {
		limits.IFSD = 0
	}
	s.session.t1.Start(&s.line, &s.session.atr, limits)
	return nil
}
