package serialframe

import (
	"hash/crc32"
	"slices"
	"time"

	"goifd/internal/wire/ccidmsg"
)

const (
	// longFrame is about twice the size of the frames that a speed is checked with.
	longFrame = 32
	// waryFor is how many long replies must come twice alike after one was damaged.
	waryFor = 32
)

// quality is what the line has shown at its present speed.
type quality struct {
	command, reply int // the longest frames that have crossed it
	wary           int // long replies that are yet to be confirmed
}

func frameSize(data int) int { return ccidmsg.HeaderLength + data + 3 }

func (q *quality) passed(command, reply ccidmsg.Message) {
	q.command = max(q.command, frameSize(int(command.Length())))
	q.reply = max(q.reply, frameSize(int(reply.Length())))
}

// canStepDown blames the speed for a frame that is long, or longer than any that has passed at it.
// With others, the fault is more likely the firmware's.
func (t *transport) canStepDown() bool {
	p, q := &t.pending, &t.quality
	suspect := func(size, passed int) bool { return size >= longFrame || size > passed }
	blamed := !p.taken && suspect(len(t.frame), q.command) || suspect(p.spoilt, q.reply)
	return blamed && t.stepDown != nil && t.line.speed() > bootSpeed
}

// trusts reports whether a reply with a good checksum may end the command. That is one XOR byte, which
// two flips of the same bit pass. So where long frames get damaged, it takes two copies that agree.
func (t *transport) trusts(reply ccidmsg.Message) bool {
	p, q := &t.pending, &t.quality
	if frameSize(int(reply.Length())) < longFrame {
		return true
	}
	if p.spoilt >= longFrame {
		q.wary = waryFor
	}
	if q.wary == 0 {
		return true
	}
	sum := crc32.ChecksumIEEE(reply)
	if slices.Contains(p.copies, sum) {
		q.wary--
		return true
	}
	if len(p.copies) > 0 {
		p.spoilt, p.garbled = max(p.spoilt, frameSize(int(reply.Length()))), true
	}
	p.copies = append(p.copies[max(0, len(p.copies)-maxDamaged):], sum)
	p.taken, p.alive, p.answered, p.actAt = true, true, true, time.Now()
	p.repeats, p.probed = 0, false
	return false
}
