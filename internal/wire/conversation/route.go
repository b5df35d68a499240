package conversation

import (
	"fmt"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/presence"
)

// maxStrays bounds the messages that answer nothing, from one sign of progress to the next.
const maxStrays = 4096

// route gives a message to the call that it answers, if there is one.
func (r *Reader) route(message []byte) {
	if notice, ok := ccidmsg.ParseSlotChange(message); ok {
		r.noteSlotChange(notice)
	} else if slot, code, ok := ccidmsg.ParseHardwareError(message); ok {
		r.options.Log.Infof("slot %d: the reader reports hardware error %02X (01 is overcurrent)", slot, code)
	} else if m, ok := ccidmsg.Parse(message); ok && r.routeReply(m) {
		return
	}
	for _, s := range r.slots {
		if s.call.strays++; s.call.waiting && s.call.strays > maxStrays {
			s.call.lose(fmt.Errorf("%w: it keeps sending messages that answer nothing", ErrBadReply))
		}
	}
}

// routeReply reports whether the reply took a command forward.
func (r *Reader) routeReply(m ccidmsg.Message) bool {
	if int(m.Slot()) < len(r.slots) {
		switch s, c := r.slots[m.Slot()], &r.slots[m.Slot()].call; {
		case c.waiting && s.numbered(m, c.seq):
			return s.take(m)
		case c.probe.waiting && s.numbered(m, c.probe.seq) && m.Type().IsReply():
			s.takeProbe(m)
			return true
		}
	}
	if r.noteEarlierCommand(m) {
		return true
	}
	r.options.Log.Debugf("dropped a stray %v for slot %d, bSeq %02X", m.Type(), m.Slot(), m.Seq())
	return false
}

// numbered reports whether m bears the bSeq of a reply to the command with seq.
func (s *Slot) numbered(m ccidmsg.Message, seq byte) bool {
	return m.Seq() == seq || s.options.SeqLags && m.Seq() == seq-1
}

// take handles a message with the call's slot and bSeq.
func (s *Slot) take(m ccidmsg.Message) bool {
	c := &s.call
	data, whole := m.Data()
	switch {
	case m.CommandStatus() == ccidmsg.TimeExtension:
		if c.extend(); m.ICCStatus() == ccidmsg.ICCActive {
			s.step(presence.CardWorks)
		}
		return true
	case !answers(m, c.kind):
		c.garbled("it is a " + m.Type().String())
		return false
	case !whole:
		c.garbled("it is shorter than its dwLength")
		return false
	case m.CommandStatus() > ccidmsg.TimeExtension:
		c.garbled("bmCommandStatus is 3")
		return false
	}
	c.in = append(c.in[:0], data...)
	c.waiting, c.reply = false, Reply{Type: m.Type(), ICC: m.ICCStatus(), Param: m.Param(), Data: c.in}
	if m.CommandStatus() == ccidmsg.Failed {
		c.err = &Refusal{c.kind, m.ErrorCode(), m.ICCStatus()}
	}
	s.noteReply()
	return true
}

// answers reports whether m's type will do for a command. Firmware is careless with it, so it
// counts only where the wrong bytes could pass for the card's.
func answers(m ccidmsg.Message, command ccidmsg.Type) bool {
	switch {
	case m.Type() == command.AnsweredBy():
		return true
	case !m.Type().IsReply():
		return false
	case command == ccidmsg.Abort: // whose bSeq the aborted command's reply shares
		return false
	case m.CommandStatus() == ccidmsg.Failed:
		return true
	case command.AnsweredBy() == ccidmsg.SlotStatus, command == ccidmsg.SetParameters:
		return true
	case command == ccidmsg.GetParameters: // whose answer is partly in the header
		return false
	case m.Type() == ccidmsg.SlotStatus: // has no data of its own
		data, _ := m.Data()
		return len(data) > 0
	}
	return m.Type() == ccidmsg.DataBlock || m.Type() == ccidmsg.Escape.AnsweredBy()
}

func (c *call) garbled(how string) {
	if c.kind != ccidmsg.Abort {
		c.hurry(time.Now().Add(garbleGrace), fmt.Errorf("%w: %s", ErrBadReply, how))
	}
}
