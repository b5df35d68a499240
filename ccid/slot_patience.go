package ccid

import (
	"time"

	"goifd/iso7816"
	"goifd/readers"
)

// patience returns the silence limit for a step that may rightly take as long as need.
func (s *Slot) patience(need time.Duration) time.Duration {
	l := &s.reader.limits
	if l.shortened {
		return l.timeout
	}
	return max(l.timeout, min(need, l.maxCommandTime))
}

// cardPatience returns the silence limit for a card that has asked for wtx waiting times, or none.
func (s *Slot) cardPatience(wtx byte) time.Duration {
	const margin = 2 * time.Second // lets the reader report the card's silence first
	if !s.session.negotiated {
		return s.reader.limits.timeout
	}
	wait := s.session.atr.WaitingTime(s.session.protocol, int(s.descriptor.DefaultClock))
	need := wait * time.Duration(max(wtx, 1))
	if !s.reader.limits.chosen {
		need = max(need, s.slowestResponse(wait))
	}
	if s.session.protocol == iso7816.T1 {
		need += s.traits.ExtraTime
	}
	return s.patience(need + margin)
}

// slowestResponse is how long a response takes if each character comes at the last moment. Cards
// spend as much on making a key, behind readers that hide their requests for time.
func (s *Slot) slowestResponse(waitingTime time.Duration) time.Duration {
	const characters = 260
	switch rate := s.bitsPerSecond(s.session.rate); {
	case s.session.protocol == iso7816.T0:
		return characters * waitingTime
	case s.takesAPDUs() && s.traits.Role != readers.Contactless && rate > 0:
		cwt := time.Duration(11+1<<s.session.atr.CWI) * time.Second / time.Duration(rate) // 7816-3 11.4.3
		return characters * cwt
	}
	return 0
}
