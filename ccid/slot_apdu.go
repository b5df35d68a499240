package ccid

import (
	"fmt"

	"goifd/internal/base/buffer"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/readers"
)

// chain is wLevelParameter and bChainParameter at extended APDU level (CCID 6.1.4).
type chain byte

const (
	chainWhole  chain = 0x00
	chainFirst  chain = 0x01
	chainLast   chain = 0x02
	chainMiddle chain = 0x03
	chainNext   chain = 0x10
)

func (s *Slot) xfr(part chain, data []byte) (conversation.Reply, error) {
	return s.talk.Exchange(conversation.Command{Type: ccidmsg.XfrBlock, Params: [3]byte{0, byte(part), 0}, Data: data, Timeout: s.cardPatience(0)})
}

// transmitAPDU hands a whole command to the reader.
func (s *Slot) transmitAPDU(apdu, response []byte) (int, error) {
	piece := s.descriptor.maxData()
	if len(apdu) > piece && s.level != readers.LevelExtendedAPDU {
		return 0, fmt.Errorf("the APDU has %d bytes; this slot takes %d and cannot chain (%s)", len(apdu), piece, s.levelReason)
	}
	part, last := chainFirst, chainWhole
	for ; len(apdu) > piece; apdu = apdu[piece:] {
		answer, err := s.xfr(part, apdu[:piece])
		if err == nil && chain(answer.Param) != chainNext {
			err = errChain(answer)
		}
		if err != nil {
			return 0, fmt.Errorf("chaining a command in pieces of %d bytes: %w", piece, err)
		}
		part, last = chainMiddle, chainLast
	}
	answer, err := s.xfr(last, apdu)
	if err != nil {
		return 0, err
	}
	return s.collect(answer, response)
}

// collect gathers the response that starts with answer. Readers chain at levels that should not.
func (s *Slot) collect(answer conversation.Reply, response []byte) (n int, err error) {
	switch part := chain(answer.Param); {
	case part == chainFirst:
	case s.level == readers.LevelExtendedAPDU && (part == chainMiddle || part == chainLast || part == chainNext):
		return 0, errChain(answer)
	default:
		return buffer.Deliver(response, answer.Data)
	}
	for {
		added, err := buffer.Deliver(response[n:], answer.Data)
		switch n += added; {
		case err != nil:
			return 0, err
		case chain(answer.Param) == chainLast:
			return n, nil
		case added == 0:
			return 0, fmt.Errorf("%w: an empty piece in a chained response", conversation.ErrBadReply)
		}
		if answer, err = s.xfr(chainNext, nil); err != nil {
			return 0, err
		}
		if part := chain(answer.Param); part != chainMiddle && part != chainLast {
			return 0, errChain(answer)
		}
	}
}

func errChain(answer conversation.Reply) error {
	return fmt.Errorf("%w: bChainParameter %02X is out of order", conversation.ErrBadReply, answer.Param)
}
