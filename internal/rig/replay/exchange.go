// Package replay plays the reader's side of a trace. NewScript turns the trace into what its client
// did and got, and a Player answers the driver as the reader answered the host of the log.
package replay

import (
	"slices"
	"time"

	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
)

// exchange is a command and all that the reader sent because of it or while it ran. One with no
// command is a notice on its own.
type exchange struct {
	*trace.Message
	command wire.Message
	outputs []output
	answer  *trace.Message // the reply that ended it, if a sound one came before the host moved on
	ended   bool
}

// output is a reply or a notice.
type output struct {
	*trace.Message
	present map[int]bool // of a notice: the truth about each slot that it names
}

// reply returns the answer, or nil.
func (x *exchange) reply() wire.Message {
	if x.answer == nil {
		return nil
	}
	return x.answer.Bytes[:wire.HeaderLength+wire.Message(x.answer.Bytes).Length()]
}

func (x *exchange) succeeded() bool { return x.answer != nil && x.reply().Status()&wire.Failed == 0 }

func (x *exchange) is(kind byte) bool { return x.command != nil && x.command.Type() == kind }

func (x *exchange) slot() int { return int(x.command.Slot()) }

// delay returns how long after the command the nth output came, at a pace if the log has no times.
func (x *exchange) delay(n int, pace Pace) time.Duration {
	switch {
	case pace == Logged:
		return x.outputs[n].At - x.At
	case x.is(wire.PowerOn) && x.outputs[n].Direction == trace.Reply:
		return time.Duration(n)*pace.Message + pace.PowerOn
	}
	return time.Duration(n+1) * pace.Message
}

// exchanges sorts the messages. seqLags says that the reader's bSeq may be one too low.
func exchanges(messages []trace.Message, seqLags bool) (all []*exchange) {
	latest := func(fits func(*exchange) bool) *exchange {
		for _, x := range slices.Backward(all) {
			if x.command != nil && fits(x) {
				return x
			}
		}
		return nil
	}
	for i := range messages {
		m := &messages[i]
		switch m.Direction {
		case trace.Command:
			x := &exchange{Message: m, command: m.Bytes}
			if before := latest(func(b *exchange) bool { return b.slot() == x.slot() && !b.is(wire.GetSlotStatus) }); before != nil && !x.is(wire.GetSlotStatus) {
				before.ended = true
			}
			all = append(all, x)
		case trace.Notice:
			notice := output{m, truthAfter(m.Bytes, messages[i+1:])}
			if x := latest(func(*exchange) bool { return true }); x != nil && !x.ended && !x.is(wire.GetSlotStatus) {
				x.outputs = append(x.outputs, notice)
			} else {
				all = append(all, &exchange{Message: m, outputs: []output{notice}})
			}
		case trace.Reply:
			x := latest(func(x *exchange) bool { return !x.ended && x.matches(m.Bytes, seqLags) })
			if x != nil {
				x.take(m)
			} else if x = latest(func(*exchange) bool { return true }); x != nil { // late, repeated or broken
				x.outputs = append(x.outputs, output{Message: m})
			}
		}
	}
	return all
}

func (x *exchange) matches(reply wire.Message, seqLags bool) bool {
	const packet = 64
	return len(reply) >= wire.HeaderLength && reply.Slot() == x.command.Slot() &&
		(reply.Seq() == x.command.Seq() || seqLags && len(x.command) > packet && reply.Seq() == x.command.Seq()-1)
}

func (x *exchange) take(m *trace.Message) {
	x.outputs = append(x.outputs, output{Message: m})
	reply := wire.Message(m.Bytes)
	rightType := reply.Type() == x.command.ReplyType() || reply.Type() == wire.SlotStatus && reply.Status()&wire.Failed != 0
	if rightType && reply.Status()&wire.TimeExtension == 0 && reply.Length() <= int64(len(reply.Data())) {
		x.answer, x.ended = m, true
	}
}

// truthAfter goes by each slot's next reply, since a notice may be stale, and else by the notice.
func truthAfter(notice []byte, rest []trace.Message) map[int]bool {
	present := map[int]bool{}
	for slot := 0; wire.IsEvent(notice) && slot < 4*(len(notice)-1); slot++ {
		is, changed := wire.SlotBits(notice, slot)
		if !is && !changed {
			continue
		}
		present[slot] = is
		for _, m := range rest {
			if m.Direction == trace.Notice {
				break
			}
			if reply := wire.Message(m.Bytes); m.Direction == trace.Reply && len(reply) >= wire.HeaderLength && int(reply.Slot()) == slot {
				present[slot] = reply.Status()&wire.ICCMask != wire.Absent
				break
			}
		}
	}
	return present
}
