package serialframe

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"goifd/ccid"
	"goifd/internal/wire/fwmsg"
)

// world is a line and a reader for a synctest bubble. It has no goroutine: read runs what is due.
type world struct {
	random         *rand.Rand
	toReader, back way
	spoiled        bool
	timers         []timer
	story          []note
	began          time.Time

	hostSpeed, topSpeed int
	sends               int    // of XfrBlocks
	arrived             []byte // at the host

	readerSpeed int
	cardTime    time.Duration
	extends     bool    // a slow card asks for more time
	twice       float64 // the share of replies that the firmware sends twice
	queues      bool    // a busy reader keeps bytes for later, against its specification
	heard, last []byte
	heardAt     time.Time
	busy        bool
	runs        map[byte]int // of XfrBlocks, by bSeq
}

// way is one direction of the line. It keeps order. The numbers are shares of bursts.
type way struct {
	delay, jitter                 time.Duration
	loss, flip, cut, stall, stray float64
	echo                          float64 // the sender hears the burst too
	longUpTo                      int     // above this speed, long bursts are damaged
	lose                          func(burst []byte) bool
	free                          time.Time
}

type timer struct {
	at time.Time
	f  func()
}

func newWorld(seed uint64) *world {
	return &world{
		random: rand.New(rand.NewPCG(seed, 0)), began: time.Now(), runs: map[byte]int{},
		hostSpeed: bootSpeed, readerSpeed: bootSpeed, topSpeed: 230400, cardTime: 5 * time.Millisecond,
	}
}

func (w *world) tell(format string, a ...any) {
	w.story = append(w.story, note{time.Since(w.began), format, a})
}

// note is a line of the story, which is worded only if a test fails.
type note struct {
	at     time.Duration
	format string
	a      []any
}

func (w *world) String() string {
	var text strings.Builder
	for _, n := range w.story {
		fmt.Fprintf(&text, "%9.3f %s\n", n.at.Seconds(), fmt.Sprintf(n.format, n.a...))
	}
	return text.String()
}

func (w *world) at(at time.Time, f func()) {
	i := len(w.timers)
	for i > 0 && w.timers[i-1].at.After(at) {
		i--
	}
	w.timers = slices.Insert(w.timers, i, timer{at, f})
}

func (w *world) after(d time.Duration, f func()) { w.at(time.Now().Add(d), f) }

func (w *world) chance(share float64) bool { return w.random.Float64() < share }

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(d) + 1))
}

func (w *world) carry(y *way, b []byte, deliver func([]byte)) {
	b, at := bytes.Clone(b), w.random.IntN(len(b))
	switch {
	case y.lose != nil && y.lose(b), w.chance(y.loss):
		return
	case w.chance(y.flip), y.longUpTo != 0 && w.readerSpeed > y.longUpTo && len(b) > 64:
		b[at] ^= 1 << w.random.IntN(8)
	case w.chance(y.cut):
		b = slices.Delete(b, at, at+1+w.random.IntN(len(b)-at))
	}
	if w.chance(y.stray) {
		glitches := []byte{0x00, 0xFF, stx, etx, 0x80}
		b = slices.Concat(glitches[w.random.IntN(5):][:1], b, glitches[w.random.IntN(5):][:1])
	}
	pieces := [][]byte{b}
	if at < len(b) && w.chance(y.stall) {
		pieces = [][]byte{b[:at], b[at:]}
	}
	for _, piece := range pieces {
		if due := time.Now().Add(y.delay + w.upTo(y.jitter)); due.After(y.free) {
			y.free = due
		}
		w.at(y.free, func() { deliver(piece) })
	}
}

func (w *world) hostHears(b []byte) {
	w.tell("< % .24X", b)
	w.arrived = append(w.arrived, b...)
}

func (w *world) write(b []byte) error {
	w.tell("> % .24X", bytes.Clone(b))
	if b[1] == fwmsg.XfrBlock {
		w.sends++
	}
	if w.chance(w.toReader.echo) {
		w.carry(&w.back, b, w.hostHears)
	}
	if w.hostSpeed == w.readerSpeed {
		w.carry(&w.toReader, b, w.readerHears)
	}
	return nil
}

func (w *world) read(b []byte, deadline time.Time) (int, error) {
	for len(w.arrived) == 0 {
		if len(w.timers) == 0 || w.timers[0].at.After(deadline) {
			time.Sleep(time.Until(deadline))
			return 0, ccid.ErrTimeout
		}
		next := w.timers[0]
		w.timers = w.timers[1:]
		time.Sleep(time.Until(next.at))
		next.f()
	}
	n := copy(b, w.arrived)
	w.arrived = w.arrived[n:]
	return n, nil
}

func (w *world) speed() int    { return w.hostSpeed }
func (*world) descriptor() int { return -1 }
func (*world) wake()           {}
func (*world) close() error    { return nil }

func (w *world) setSpeed(baud int) error {
	if baud > w.topSpeed {
		return errors.New("too fast")
	}
	w.hostSpeed = baud
	return nil
}

func framed(body ...byte) []byte {
	return slices.Concat([]byte{stx}, body, []byte{fwmsg.XOR(body), etx})
}

func (w *world) say(frame []byte) {
	if w.chance(w.back.echo) {
		w.carry(&w.toReader, frame, w.readerHears)
	}
	if w.hostSpeed != w.readerSpeed {
		frame = bytes.Repeat([]byte{0xF8}, len(frame))
	}
	w.carry(&w.back, frame, w.hostHears)
}

func (w *world) message(body ...byte) {
	w.last = framed(body...)
	w.say(w.last)
}

func (w *world) readerHears(b []byte) {
	if w.busy && !w.queues {
		return
	}
	w.heard, w.heardAt = append(w.heard, b...), time.Now()
	for !w.busy && w.takeFrame() {
	}
	const frameTimeout = 200 * time.Millisecond
	w.after(frameTimeout, func() {
		if !w.busy && len(w.heard) > 0 && time.Since(w.heardAt) >= frameTimeout {
			w.heard = nil
			w.say(framed(0x99))
		}
	})
}

func (w *world) takeFrame() bool {
	for len(w.heard) > 0 && w.heard[0] != stx {
		w.heard = w.heard[1:]
	}
	if len(w.heard) <= fwmsg.HeaderLength {
		return false
	}
	length := fwmsg.Message(w.heard[1:]).Length()
	if length > maxData {
		w.heard = nil
		w.say(framed(0xFE))
		return false
	}
	size := fwmsg.HeaderLength + int(length) + 3
	if len(w.heard) < size {
		return false
	}
	frame := w.heard[:size]
	w.heard = w.heard[size:]
	switch command := fwmsg.Message(body(frame)); {
	case !bytes.Equal(frame, framed(command...)):
		w.say(framed(0xFF))
	case bytes.Equal(frame, nak) && w.last != nil:
		w.say(w.last)
	case command.Type() == fwmsg.GetSlotStatus, command.Type() == fwmsg.XfrBlock, command.Type() == fwmsg.Escape:
		w.say(framed(0))
		w.run(command)
	}
	return true
}

// run has the card echo an XfrBlock. One of only its number gets a long reply.
func (w *world) run(command fwmsg.Message) {
	data, takes, speed := command.Data(), time.Millisecond, w.readerSpeed
	switch {
	case command.Type() == fwmsg.Escape && len(data) == 2:
		data, speed = []byte{modeSet, data[1]}, speeds[data[1]&speedMask]
	case len(data) >= 4:
		w.runs[command.Seq()]++
		w.tell("the card runs bSeq %02X", command.Seq())
		data, takes = answerTo(data), w.cardTime
	}
	w.busy = true
	for d := 300 * time.Millisecond; w.extends && d < takes; d += 300 * time.Millisecond {
		w.after(d, func() { w.message(command.AppendReply(nil, fwmsg.TimeExtension, 1, 0, nil)...) })
	}
	w.after(takes, func() {
		if w.message(command.AppendReply(nil, 0, 0x81, 0, data)...); w.chance(w.twice) {
			w.say(w.last)
		}
		w.busy, w.readerSpeed = false, speed
		w.readerHears(nil)
	})
}

func answerTo(data []byte) []byte {
	if len(data) == 4 {
		return bytes.Repeat(data, 50)
	}
	return data[:4]
}
