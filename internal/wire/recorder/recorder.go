// Package recorder is the driver's flight recorder: a reader's last messages, less all that could be a
// card's data or a secret. What it leaves out is never copied, and recording allocates nothing.
package recorder

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/trace"
	"goifd/iso7816"
	"goifd/readers"
)

const (
	// Capacity is how many messages a Recorder holds, in 64 bytes each.
	Capacity = 384
	maxSlots = 32
	// extensionGap is how far apart the time extensions that are kept of a long run may be.
	extensionGap = 10 * time.Second
)

// entry is one message. Of its length bytes, the first kept are in head, and the status word, or as
// much of it as this message held, comes trailer bytes before the end of its data.
type entry struct {
	at        time.Duration
	length    uint32
	direction trace.Direction
	first     bool // of a connection
	kept      uint8
	head      [ccidmsg.HeaderLength + iso7816.MaxATR]byte

	status                [2]byte
	statusLength, trailer uint8
}

func (e *entry) message() ccidmsg.Message { return e.head[:] }

func (e *entry) is(t ccidmsg.Type) bool {
	return e.kept >= ccidmsg.HeaderLength && e.message().Type() == t
}

// Recorder follows one interface of one reader, through all its connections. Any thread may call it,
// and a nil one records nothing.
type Recorder struct {
	mu       sync.Mutex
	began    time.Time
	reader   trace.Trace // without messages
	model    *readers.Model
	slots    [maxSlots]slot
	count    int  // of the slots
	fresh    bool // nothing is recorded of this connection yet
	from, to uint64
	ring     [Capacity]entry
}

// New returns an empty Recorder.
func New() *Recorder { return &Recorder{began: time.Now(), model: readers.Unknown} }

// Connect starts a connection to a reader, which the trace describes.
func (r *Recorder) Connect(reader trace.Trace, model *readers.Model, slots int) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reader, r.model, r.count, r.fresh, r.slots = reader, model, slots, true, [maxSlots]slot{}
}

// Sent records a command.
func (r *Recorder) Sent(m ccidmsg.Message) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	kept := 0
	if m.Slot() < maxSlots {
		kept = r.slots[m.Slot()].command(m, r.model)
	}
	r.add(trace.Command, m, ccidmsg.HeaderLength+kept)
}

// Received records whatever a reader sent.
func (r *Recorder) Received(b []byte) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := noticeLength(b, r.count); n > 0 {
		r.add(trace.Notice, b[:n], n)
		return
	}
	m, ok := ccidmsg.Parse(b)
	if !ok || m.Slot() >= maxSlots || !r.slots[m.Slot()].awaits(m) && !plausible(m) {
		r.add(trace.Reply, b, 0) // it may be a piece from the middle of a message
		return
	}
	s := &r.slots[m.Slot()]
	switch data, whole := m.Data(); {
	case r.repeatsStatus(s, m):
		r.to--
	case m.CommandStatus() == ccidmsg.TimeExtension:
		if r.repeatsExtension(m) {
			r.to--
		}
		r.add(trace.Reply, m, ccidmsg.HeaderLength)
	case !whole || !s.awaits(m):
		r.add(trace.Reply, m, ccidmsg.HeaderLength)
	default:
		kept, garbled := s.reply(m, data)
		if e := r.add(trace.Reply, m, ccidmsg.HeaderLength+kept); garbled {
			e.dropCheck(s.transfer.Check)
		}
		s.lastReply = r.to
	}
}

// noticeLength cuts a notice to the bytes that mean something, and returns 0 for anything else.
func noticeLength(b []byte, slots int) int {
	if _, ok := ccidmsg.ParseSlotChange(b); ok {
		return min(len(b), 1+(min(slots, maxSlots)+3)/4)
	} else if _, _, ok := ccidmsg.ParseHardwareError(b); ok {
		return 4
	}
	return 0
}

func plausible(m ccidmsg.Message) bool {
	return m.Type().IsReply() && m.Length() <= iso7816.MaxResponse
}

// back returns the nth entry from the end, or an empty one.
func (r *Recorder) back(n uint64) *entry {
	if r.to-r.from < n {
		return &none
	}
	return &r.ring[(r.to-n)%Capacity]
}

var none entry

// repeatsStatus reports whether m answers the last entry, a status query, with no news. Polling
// would else push out all that matters within a minute.
func (r *Recorder) repeatsStatus(s *slot, m ccidmsg.Message) bool {
	query := r.back(1)
	if !query.is(ccidmsg.GetSlotStatus) || query.message().Slot() != m.Slot() || query.message().Seq() != m.Seq() ||
		m.Type() != ccidmsg.SlotStatus || m.CommandStatus() == ccidmsg.TimeExtension {
		return false
	}
	same := s.polled && s.status == m.Params()
	s.polled, s.status = true, m.Params()
	return same
}

// repeatsExtension reports whether m may take the place of the last entry.
func (r *Recorder) repeatsExtension(m ccidmsg.Message) bool {
	same := func(e *entry) bool { return bytes.Equal(e.head[:e.kept], m) }
	return same(r.back(1)) && same(r.back(2)) && time.Since(r.began)-r.back(2).at < extensionGap
}

func (r *Recorder) add(direction trace.Direction, b []byte, keep int) *entry {
	e := &r.ring[r.to%Capacity]
	*e = entry{at: time.Since(r.began), length: uint32(min(len(b), trace.MaxMessage)), direction: direction, first: r.fresh}
	e.kept = uint8(copy(e.head[:], b[:min(keep, len(b))]))
	if r.to++; r.to-r.from > Capacity {
		r.from++
	}
	if r.fresh = false; direction == trace.Notice { // the answers that follow one tell whether it was true
		for i := range r.slots {
			r.slots[i].polled = false
		}
	}
	return e
}

// dropCheck writes a garbled T=1 block as the format has it: without its check bytes.
func (e *entry) dropCheck(check int) {
	m := e.message()
	length := int(m.Length()) - check
	e.length = uint32(ccidmsg.HeaderLength + length)
	m.SetLength(uint32(length))
}

// Traces returns what is held: one trace for each connection, oldest first.
func (r *Recorder) Traces() (traces []*trace.Trace) {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	reader, ring, from, to := r.reader, slices.Clone(r.ring[:]), r.from, r.to
	r.mu.Unlock()
	for i := from; i < to; i++ {
		e := &ring[i%Capacity]
		if traces == nil && e.direction == trace.Reply {
			continue // its command is gone
		}
		if traces == nil || e.first {
			t := reader
			traces = append(traces, &t)
		}
		t := traces[len(traces)-1]
		t.Timed, t.Messages = true, append(t.Messages, e.expand())
	}
	return traces
}

func (e *entry) expand() trace.Message {
	m := trace.Message{At: e.at, Direction: e.direction, Bytes: make([]byte, e.length), Masked: slices.Repeat([]bool{true}, int(e.length))}
	show := func(at int, b []byte) { clear(m.Masked[at:][:copy(m.Bytes[at:], b)]) }
	show(0, e.head[:e.kept])
	if e.statusLength > 0 {
		show(ccidmsg.HeaderLength+int(e.message().Length())-int(e.trailer+e.statusLength), e.status[2-e.statusLength:])
	}
	return m
}

// Text returns the newest traces that fit into limit bytes.
func (r *Recorder) Text(limit int) (text []byte) {
	for _, t := range slices.Backward(r.Traces()) {
		part := t.String()
		if len(part)+len(text) > limit {
			break
		}
		text = append([]byte(part), text...)
	}
	return text
}
