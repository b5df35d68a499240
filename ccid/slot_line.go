package ccid

import (
	"errors"
	"fmt"
	"io"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

var (
	errEndlessCard = fmt.Errorf("%w: the card kept asking for more time (max_command_time)", ErrTimeout)
	errMidCommand  = errors.New("the last T=0 command broke off, and the card could take this one for its data; reset the card")
)

// readerClass is the CLA that ISO 7816 keeps from cards, so that readers use it for their own commands.
const readerClass = 0xFF

// cardLine is the card's I/O contact, as a reader at TPDU or character level lends it to the host.
type cardLine struct {
	slot   *Slot
	began  time.Time // of the command's first exchange
	buffer [iso7816.MaxShortCommand]byte
}

func (l *cardLine) restart() { l.began = time.Time{} }

func (s *Slot) transmitT0(apdu, response []byte) (int, error) {
	if apdu[0] == readerClass && s.level == readers.LevelTPDU {
		return s.transmitAPDU(apdu, response)
	}
	defer clear(s.line.buffer[:])
	tpdu, err := iso7816.AppendT0(s.line.buffer[:0], apdu)
	switch {
	case err != nil:
		return 0, err
	case s.level == readers.LevelTPDU:
		return s.transmitAPDU(tpdu, response)
	}
	return s.runProcedureBytes(&s.line, tpdu, response)
}

func (s *Slot) runProcedureBytes(line iso7816.CharacterLine, tpdu, response []byte) (int, error) {
	if s.session.midCommand {
		return 0, errMidCommand
	}
	n, err := iso7816.TransmitT0(line, tpdu, response)
	s.session.midCommand = err != nil && !errors.Is(err, io.ErrShortBuffer) && !errors.Is(err, iso7816.ErrNotEntered) && !errors.Is(err, ErrNoCard)
	return n, err
}

// exchange sends cmd, which at character level asks for expect characters or as many as fit.
func (l *cardLine) exchange(cmd conversation.Command, expect int) (conversation.Reply, error) {
	s := l.slot
	if now := time.Now(); l.began.IsZero() {
		l.began = now
	} else if now.Sub(l.began) > s.reader.limits.maxCommandTime {
		return conversation.Reply{}, errEndlessCard
	}
	if s.level == readers.LevelCharacter {
		expect = min(expect, s.descriptor.maxData())
		if s.traits.SplitsReads && (HeaderLength+expect)%64 == 0 {
			expect--
		}
		cmd.Params[1], cmd.Params[2] = byte(expect), byte(expect>>8)
	}
	return s.talk.Exchange(cmd)
}

// ExchangeCharacters implements iso7816.CharacterLine.
func (l *cardLine) ExchangeCharacters(send []byte, expect int) ([]byte, error) {
	cmd := conversation.Command{Type: ccidmsg.XfrBlock, Timeout: l.slot.cardPatience(0)}
	for piece := l.slot.descriptor.maxData(); len(send) > piece; send = send[piece:] {
		cmd.Data = send[:piece]
		if _, err := l.exchange(cmd, 0); err != nil {
			return nil, err
		}
	}
	cmd.Data = send
	answer, err := l.exchange(cmd, expect)
	return answer.Data, err
}

// ExchangeBlock implements iso7816.BlockLine.
func (l *cardLine) ExchangeBlock(block []byte, wtx byte) ([]byte, error) {
	return l.exchangeBlock(conversation.Command{Type: ccidmsg.XfrBlock, Params: [3]byte{wtx}, Data: block, Timeout: l.slot.cardPatience(wtx)})
}

// Drain implements iso7816.BlockLine. Above character level, the reader has seen to it.
func (l *cardLine) Drain() error {
	if l.slot.level != readers.LevelCharacter {
		return nil
	}
	for drained := 0; drained <= len(l.buffer); {
		rest, err := l.ExchangeCharacters(nil, len(l.buffer))
		if err != nil && !refusedWithCard(err) {
			return err
		}
		if err != nil || len(rest) == 0 {
			break
		}
		drained += len(rest)
	}
	return nil
}

func (l *cardLine) exchangeBlock(cmd conversation.Command) ([]byte, error) {
	block, err := l.exchangeFrame(cmd, iso7816.PrologueLength, l.slot.session.t1.BlockLength)
	if failure, ok := errors.AsType[*conversation.Refusal](err); ok && failure.ICC == ccidmsg.ICCActive &&
		(failure.Code == ccidmsg.ICCMute || failure.Code == ccidmsg.XfrParityError || failure.Code == ccidmsg.XfrOverrun) {
		l.slot.reader.log.Debugf("slot %d: T=1: %v", l.slot.index, err)
		return nil, iso7816.ErrBlockLost
	}
	if len(block) > iso7816.PrologueLength { // what follows the block is not the card's
		block = block[:min(len(block), l.slot.session.t1.BlockLength(block[iso7816.PrologueLength-1]))]
	}
	return block, err
}

// exchangeFrame sends cmd and returns the card's block or PPS response, whose whole length follows
// from the last of its first head bytes. A frame that breaks off comes back short.
func (l *cardLine) exchangeFrame(cmd conversation.Command, head int, length func(byte) int) ([]byte, error) {
	answer, err := l.exchange(cmd, head)
	if err != nil {
		return nil, err
	}
	if l.slot.level != readers.LevelCharacter {
		if chain(answer.Param) != chainFirst {
			return answer.Data, nil
		}
		n, err := l.slot.collect(answer, l.buffer[:])
		return l.buffer[:n], err
	}
	if cmd.Type == ccidmsg.Secure && isKeypadStatus(answer.Data) {
		return answer.Data, nil
	}
	frame := l.buffer[:0]
	for len(answer.Data) > 0 && len(frame)+len(answer.Data) <= len(l.buffer) {
		frame = append(frame, answer.Data...)
		due := head - len(frame)
		if due <= 0 {
			due = length(frame[head-1]) - len(frame)
		}
		if due <= 0 {
			break
		}
		if answer, err = l.exchange(conversation.Command{Type: ccidmsg.XfrBlock, Timeout: cmd.Timeout}, due); err != nil {
			return nil, err
		}
	}
	return frame, nil
}
