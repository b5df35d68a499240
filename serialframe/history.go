package serialframe

import (
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/lrc"
)

// A command is sent again only on proof that the reader did not take it, and the proof reads no clock.
//
// A busy reader ignores a NAK, and an idle one repeats its last message. The line keeps order. So if a
// NAK that was sent after a command brings back the reply to an earlier one, the command did not run
// and never will. But repeats carry no number, and one drawn by an older NAK may arrive at any time.
// So they are counted: as many as were asked for before the command and have not come prove nothing.

// history is what is known of the reader's last message.
type history struct {
	last mark
	// anchored says that last ended a command. Unlike an event or a time extension, such a message
	// is never made a second time.
	anchored bool
	// owed is the most repeats that can still come. It may be too high, but never too low.
	owed int
}

// mark tells a message from others: its header and its checksum.
type mark [ccidmsg.HeaderLength + 1]byte

func markOf(message []byte) mark {
	m := mark{ccidmsg.HeaderLength: lrc.Sum(message)}
	copy(m[:ccidmsg.HeaderLength], message)
	return m
}

// anchor notes the reply that ended a command, for which so many repeats were asked. Whatever was
// asked for before that command came ahead of this reply, or never will.
func (h *history) anchor(reply []byte, asked int) {
	*h = history{last: markOf(reply), anchored: true, owed: asked}
}

// note takes any other message, and reports whether it is the last one over again.
func (h *history) note(message []byte) (repeated bool) {
	m := markOf(message)
	repeated = m == h.last
	h.last, h.anchored = m, h.anchored && repeated
	return repeated
}
