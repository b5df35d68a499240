package replay

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"time"

	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
	"goifd/readers"
	"goifd/virtual"
)

// Pace gives times to a log that has none.
type Pace struct {
	PowerOn time.Duration // until the ATR
	Message time.Duration // before any other message of the reader's
}

// Logged keeps the log's own times.
var Logged = Pace{Message: -1}

// Player is the reader of a Script. A command that is among the current step's gets the replies of
// the log. Any other gets a plain answer, since excerpts have gaps and hosts differ, but one that
// would reach the card is also listed in Strays.
type Player struct {
	virtual.Device // answers the escape commands that the log lacks

	script *Script
	pace   Pace

	mu      sync.Mutex
	host    func([]byte)
	slots   []slot
	step    *Step
	due     []*exchange // those of the step that are not yet played
	strays  []string
	own     wire.Message // Device's last reply
	sending sync.WaitGroup
}

type slot struct {
	status  byte // bmICCStatus
	command []byte
	t1      t1Card
	used    bool // the log has had its card powered
}

// NewPlayer returns the reader, with each slot as the log first shows it.
func NewPlayer(script *Script, pace Pace) *Player {
	p := &Player{
		Device: virtual.New(script.Profile).Interface(0), script: script, pace: pace, step: &Step{},
		slots: slices.Repeat([]slot{{status: wire.Absent}}, len(script.Profile.Interfaces[0].Slots)),
	}
	p.Device.Connect(func(m []byte) { p.own = bytes.Clone(m) })
	for _, step := range slices.Backward(slices.Concat(script.Opening, script.Steps)) {
		if x := step.exchanges[0]; x.answer != nil {
			p.slots[step.Slot].status = max(x.reply().Status()&wire.ICCMask, wire.Inactive)
		}
	}
	return p
}

// Open starts the script's opening. The driver should open the reader next.
func (p *Player) Open() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, step := range p.script.Opening {
		switch {
		case step.Action != Wait:
			p.step, p.due = step, slices.Clone(step.exchanges)
		case p.pace == Logged:
			p.play(step.exchanges[0], nil, step.At)
		default:
			p.play(step.exchanges[0], nil, time.Duration(i)*p.pace.Message)
		}
	}
}

// Prepare makes up for a gap in the log before a step: the card comes or goes, with a notice.
// It returns whether a card is in, and whether it is powered.
func (p *Player) Prepare(step *Step) (present, active bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.step, p.due = &Step{Line: step.Line}, nil
	s, x := &p.slots[step.Slot], step.exchanges[0]
	switch {
	case step.NeedsCard() || step.Action == PowerUp:
		p.move(step.Slot, true)
	case step.Action == AskPresence && x.succeeded() && p.script.Role(step.Slot) != readers.SAM:
		status := x.reply().Status() & wire.ICCMask
		p.move(step.Slot, status != wire.Absent)
		s.status = status
	}
	return s.status != wire.Absent, s.status == wire.Active
}

func (p *Player) move(n int, present bool) {
	if !p.slots[n].setPresent(present) {
		return
	}
	notice := append([]byte{wire.NotifySlotChange}, make([]byte, (len(p.slots)+3)/4)...)
	for i, s := range p.slots {
		if s.status != wire.Absent {
			notice[1+i/4] |= 1 << (2 * (i % 4))
		}
	}
	notice[1+n/4] |= 2 << (2 * (n % 4))
	p.send(notice)
}

func (s *slot) setPresent(present bool) (changed bool) {
	if changed = present == (s.status == wire.Absent); changed && present {
		s.status = wire.Inactive
	} else if changed {
		s.status = wire.Absent
	}
	return changed
}

// Begin makes a step the current one. The client should take its action next.
func (p *Player) Begin(step *Step) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.step, p.due = step, slices.Clone(step.exchanges)
	s := &p.slots[step.Slot]
	s.command, s.t1.begun, s.used = nil, false, s.used || step.NeedsCard() || step.Action == PowerUp
	if step.Action == AskPresence && p.script.Role(step.Slot) == readers.SAM && !s.used {
		p.due = nil // the driver's probe may be ahead of the log's, and this status would undo it
	}
	if step.Action == Wait {
		p.play(p.due[0], nil, 0)
		p.due = nil
	}
}

// Due returns how many of the step's commands the driver has not sent.
func (p *Player) Due() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.due)
}

// Present reports whether a card is in the slot now.
func (p *Player) Present(slot int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.slots[slot].status != wire.Absent
}

// Finish waits for the last message to be sent, and returns the strays.
func (p *Player) Finish() []string {
	p.sending.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.strays
}

// Connect implements virtual.Device.
func (p *Player) Connect(host func([]byte)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.host = host
}

func (p *Player) send(message []byte) {
	if p.host != nil {
		p.host(message)
	}
}

// Command implements virtual.Device.
func (p *Player) Command(message []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	m := wire.Message(bytes.Clone(message))
	if int(m.Slot()) >= len(p.slots) {
		p.send(m.AppendReply(nil, wire.Failed|wire.Absent, wire.BadSlot, 0, nil))
		return
	}
	s := &p.slots[m.Slot()]
	if m.Type() == wire.XfrBlock && m.Level() != wire.Continue {
		if m.Level() <= wire.First {
			s.command = nil
		}
		if s.command = append(s.command, m.Data()...); m.Level() == wire.First || m.Level() == wire.Middle {
			p.send(m.AppendReply(nil, s.status, 0, wire.Continue, nil))
			return
		}
	}
	if m.Type() == wire.PowerOn {
		s.t1 = t1Card{}
	}
	if i := slices.IndexFunc(p.due, func(x *exchange) bool { return p.fits(x, m) }); i >= 0 {
		x := p.due[i]
		p.due = slices.Delete(p.due, i, i+1)
		p.play(x, m, 0)
	} else if last := p.step.exchanges; p.step.Failed && p.step.Action != Transmit && p.step.Action != AskPresence && p.fits(last[len(last)-1], m) {
		p.play(last[len(last)-1], m, 0) // a driver that tries more often fails more often
	} else {
		p.send(p.plainReply(s, m))
	}
}

// fits reports whether the driver's command is the log's, as far as a card could tell.
func (p *Player) fits(x *exchange, m wire.Message) bool {
	if !x.is(m.Type()) || x.slot() != int(m.Slot()) {
		return false
	}
	switch logged, _ := parseBlock(x.command.Data()); {
	case m.Type() != wire.XfrBlock && m.Type() != wire.Escape:
		return true
	case m.Type() == wire.Escape || p.step.Action == SetProtocol:
		return bytes.Equal(x.command.Data(), m.Data())
	case p.step.UnderT1():
		sent, ok := parseBlock(m.Data())
		return ok && sameBlock(logged, sent)
	case m.Level() == wire.Continue || x.command.Level() == wire.Continue:
		return m.Level() == x.command.Level()
	}
	return bytes.Equal(p.slots[m.Slot()].command, p.step.Command)
}

// play sends an exchange's outputs, each at its time, as replies to the driver's command m.
func (p *Player) play(x *exchange, m wire.Message, wait time.Duration) {
	step, began := p.step, time.Now().Add(wait)
	if m != nil && step.UnderT1() {
		sent, ok := parseBlock(m.Data())
		if !ok || m.Type() == wire.Secure {
			sent = step.t1.last
		}
		p.slots[m.Slot()].t1.heard(step.t1, sent)
	}
	p.sending.Go(func() {
		for n, out := range x.outputs {
			time.Sleep(time.Until(began.Add(x.delay(n, p.pace))))
			p.mu.Lock()
			p.send(p.adapt(step, x, out, m))
			p.mu.Unlock()
		}
	})
}

// adapt returns an output as the driver must get it, and notes what it says of the slots.
func (p *Player) adapt(step *Step, x *exchange, out output, m wire.Message) []byte {
	for n, present := range out.present {
		if n < len(p.slots) {
			p.slots[n].setPresent(present)
		}
	}
	if out.Direction != trace.Reply || len(out.Bytes) < wire.HeaderLength {
		return out.Bytes
	}
	reply, s := wire.Message(bytes.Clone(out.Bytes)), &p.slots[m.Slot()]
	reply[6] += m.Seq() - x.command.Seq() // a wrong bSeq stays as wrong
	if out.Message == x.answer {
		s.status = reply.Status() & wire.ICCMask
		if b, ok := intactBlock(out.Message); ok && step.UnderT1() {
			copy(reply.Data(), s.t1.renumber(b))
		}
	}
	return reply
}

// plainReply is that of a reader with no oddity, and a card that says nothing but its ATR.
func (p *Player) plainReply(s *slot, m wire.Message) wire.Message {
	var data []byte
	var last byte
	switch kind := m.Type(); {
	case kind == wire.Escape:
		p.Device.Command(m)
		p.own[7] = p.own.Status()&^wire.ICCMask | s.status
		return p.own
	case kind == wire.GetSlotStatus || kind == wire.Abort:
	case kind == wire.PowerOff:
		s.status = max(s.status, wire.Inactive)
	case s.status == wire.Absent:
		return m.AppendReply(nil, wire.Failed|s.status, wire.Mute, 0, nil)
	case kind == wire.PowerOn:
		s.status, data = wire.Active, p.script.atr(int(m.Slot()), p.step.Line)
	case kind == wire.SetParameters:
		last, data = m[7], m.Data()
	case kind == wire.XfrBlock || kind == wire.Secure:
		if data = p.plainCard(s, m); data == nil {
			return m.AppendReply(nil, wire.Failed|s.status, wire.Mute, 0, nil)
		}
	default:
		return m.AppendReply(nil, wire.Failed|s.status, wire.NotSupported, 0, nil)
	}
	return m.AppendReply(nil, s.status, 0, last, data)
}

func (p *Player) plainCard(s *slot, m wire.Message) []byte {
	b, isBlock := parseBlock(m.Data())
	switch {
	case isPPS(m.Data()):
		return m.Data()
	case isBlock && (b.pcb() == sIFS || b.pcb() == sResynch):
		return s.t1.renumber(b.with(b.pcb() | sResponse))
	case isBlock && p.step.UnderT1() && (!b.isI() || p.step.Failed && sameBlock(b, p.step.t1.last)):
		// The driver is recovering where the log's host gave up.
	default:
		p.strays = append(p.strays, fmt.Sprintf("line %d: the card was sent % .40X", p.step.Line, m.Data()))
	}
	return nil
}
