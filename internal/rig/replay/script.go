package replay

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/ccid"
	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
	"goifd/readers"
	"goifd/virtual"
)

// Action is what pcscd or its client did.
type Action string

// The actions.
const (
	Wait        Action = "wait for a notice"
	AskPresence Action = "ask for presence"
	PowerUp     Action = "power up"
	PowerDown   Action = "power down"
	SetProtocol Action = "set the protocol"
	Transmit    Action = "transmit"
	Escape      Action = "escape"
	VerifyPIN   Action = "verify a PIN"
	ModifyPIN   Action = "modify a PIN"
)

// Step is one action, and its outcome in the log.
type Step struct {
	Action   Action
	Line     int
	At       time.Duration // since the log's first message, with long pauses cut short
	Slot     int
	Protocol ccid.Protocol // to set
	Command  []byte        // an APDU or an escape command; masked bytes are 0
	Response []byte        // or ATR
	Failed   bool          // the log shows no response

	exchanges []*exchange
	t1        *t1Log
}

// Script is a trace as its client lived it.
type Script struct {
	Profile virtual.Profile
	Timed   bool
	Skipped int     // exchanges at character level, where a mask hides the procedure bytes too
	Opening []*Step // the notices and the status query that meet the driver as it opens the reader
	Steps   []*Step
}

// NewScript works out the steps of a trace.
func NewScript(t *trace.Trace) (*Script, error) {
	position := readers.Position{Interface: t.Interface, BCDDevice: t.BCDDevice}
	all := exchanges(t.Messages, modelOf(t).Traits(position).SeqLagsAfterLong)
	profile, err := profileOf(t, all)
	if err != nil {
		return nil, err
	}
	d := profile.Interfaces[0].Descriptor
	if t.Level != readers.LevelUnset {
		d.Features = map[readers.Level]ccid.Features{readers.LevelTPDU: levelTPDU, readers.LevelShortAPDU: levelShort, readers.LevelExtendedAPDU: levelExtended}[t.Level]
	}
	logged := len(all)
	if d.Features&(levelTPDU|levelShort|levelExtended) == 0 {
		all = slices.DeleteFunc(all, func(x *exchange) bool { return x.is(wire.XfrBlock) || x.is(wire.Secure) || x.is(wire.SetParameters) })
	}
	b := builder{tpdu: d.Features&(levelShort|levelExtended) == 0, open: map[int]*Step{}, underT1: map[int]bool{}, start: t.Messages[0].At}
	for _, x := range all {
		if x.command != nil && x.slot() > int(d.MaxSlotIndex) {
			return nil, fmt.Errorf("line %d: the descriptor has no slot %d", x.Line, x.slot())
		}
		b.add(x)
	}
	if len(b.steps) == 0 && logged > len(all) {
		return nil, errors.New("transfers at character level cannot be replayed")
	} else if len(b.steps) == 0 {
		return nil, errors.New("no message can be replayed")
	}
	for _, step := range b.steps {
		if step.UnderT1() && step.t1.last.pcb()&iMore != 0 {
			step.Command = append(step.Command, 0) // the chain broke off, but there was more
		}
	}
	opening := 0
	for opening < len(b.steps) && b.steps[opening].Action == Wait {
		opening++
	}
	if opening < len(b.steps) && b.steps[opening].Action == AskPresence {
		opening++
	}
	return &Script{profile, t.Timed, logged - len(all), b.steps[:opening:opening], b.steps[opening:]}, nil
}

// maxPause shortens the days that a flight recorder may span, all of which the driver would poll through.
const maxPause = 10 * time.Minute

type builder struct {
	tpdu    bool
	start   time.Duration
	steps   []*Step
	open    map[int]*Step // for each slot, the step that further exchanges may belong to
	underT1 map[int]bool  // the slot's card has been seen to speak in blocks since its reset
}

// begin starts a step, which counts as failed until its exchanges show otherwise.
func (b *builder) begin(action Action, x *exchange) *Step {
	if n := len(b.steps); n > 0 {
		b.start = max(b.start, x.At-b.steps[n-1].At-maxPause)
	}
	step := &Step{Action: action, Line: x.Line, At: x.At - b.start, Failed: true, exchanges: []*exchange{x}}
	b.steps = append(b.steps, step)
	if x.command != nil && action != AskPresence {
		step.Slot, b.open[x.slot()] = x.slot(), step
	}
	return step
}

// extend adds to the slot's open step if that has the action, and else begins one.
func (b *builder) extend(action Action, x *exchange) *Step {
	step := b.open[x.slot()]
	if step == nil || step.Action != action {
		return b.begin(action, x)
	}
	step.exchanges = append(step.exchanges, x)
	return step
}

// end closes a step that is all in its last exchange.
func (b *builder) end(step *Step, x *exchange) {
	if step.Failed = !x.succeeded(); !step.Failed {
		step.Response = append(step.Response, x.reply().Data()...)
	}
	delete(b.open, step.Slot)
}

func (b *builder) add(x *exchange) {
	if x.command == nil {
		b.begin(Wait, x)
		return
	}
	data, open := x.command.Data(), b.open[x.slot()]
	switch x.command.Type() {
	case wire.GetSlotStatus:
		b.begin(AskPresence, x).Slot = x.slot()
		if open != nil && open.Action == PowerUp { // pcscd has come back for another try
			delete(b.open, x.slot())
		}
	case wire.PowerOn:
		delete(b.underT1, x.slot())
		if step := b.extend(PowerUp, x); x.succeeded() && len(x.reply().Data()) >= 2 {
			b.end(step, x)
		}
	case wire.PowerOff:
		if open == nil || open.Action != PowerUp { // else it only parts two tries
			b.end(b.begin(PowerDown, x), x)
		}
	case wire.SetParameters:
		b.negotiate(x, x.command[7])
	case wire.Escape:
		step := b.begin(Escape, x)
		step.Command = data
		b.end(step, x)
	case wire.Secure:
		b.enterPIN(x)
	case wire.XfrBlock:
		sent, isBlock := parseBlock(data)
		switch {
		case isPPS(data):
			b.negotiate(x, data[1]&0x0F)
		case b.tpdu && isBlock && (b.underT1[x.slot()] || x.carriesBlocks()):
			b.underT1[x.slot()] = true
			b.addBlock(x, sent)
		default:
			b.addAPDU(x)
		}
	}
}

func (b *builder) negotiate(x *exchange, protocol byte) {
	step := b.extend(SetProtocol, x)
	step.Protocol, step.Failed = ccid.Protocol(protocol), !x.succeeded()
	b.underT1[x.slot()] = protocol == 1
}

func (b *builder) enterPIN(x *exchange) {
	action := VerifyPIN
	if data := x.command.Data(); len(data) > 0 && data[0] == 1 {
		action = ModifyPIN
	}
	step := b.begin(action, x)
	if _, isBlock := intactBlock(x.answer); b.tpdu && isBlock {
		step.t1 = &t1Log{last: block{0, 0, 0, 0}}
		b.addBlockTo(step, x, step.t1.last)
		return
	}
	if b.end(step, x); step.Failed && x.answer != nil { // PC/SC part 10 has status words for two failures
		step.Response = map[byte][]byte{wire.PINTimeout: {0x64, 0x00}, wire.PINCancelled: {0x64, 0x01}}[x.reply().Code()]
		step.Failed = step.Response == nil
	}
}

// addBlock leaves the blocks between commands to the Player's own answers.
func (b *builder) addBlock(x *exchange, sent block) {
	step := b.open[x.slot()]
	switch {
	case step != nil && step.t1 != nil && step.t1.continuedBy(sent):
		step.exchanges = append(step.exchanges, x)
	case sent.isI():
		step = b.begin(Transmit, x)
		step.t1 = &t1Log{}
	default:
		delete(b.open, x.slot())
		return
	}
	b.addBlockTo(step, x, sent)
}

func (b *builder) addBlockTo(step *Step, x *exchange, sent block) {
	if step.addBlocks(x, sent) {
		step.Failed = false
		delete(b.open, step.Slot)
	}
}

// addAPDU keeps only the last piece of a chained command, since hosts cut chains differently.
func (b *builder) addAPDU(x *exchange) {
	step, level := b.open[x.slot()], x.command.Level()
	switch {
	case level == wire.Whole || level == wire.First:
		step = b.begin(Transmit, x)
	case step == nil || step.Action != Transmit: // the log starts within a chain
		return
	case level == wire.Continue:
		step.exchanges = append(step.exchanges, x)
	default:
		step.exchanges = []*exchange{x}
	}
	step.Command = append(step.Command, x.command.Data()...)
	if !x.succeeded() {
		b.end(step, x)
		return
	}
	switch chain := x.reply()[9]; {
	case level == wire.First || level == wire.Middle:
	case chain == wire.First || chain == wire.Middle && level == wire.Continue:
		step.Response = append(step.Response, x.reply().Data()...)
	default:
		b.end(step, x)
	}
}

// atr returns the ATR that the slot's card is likeliest to have at a line: the last before it, or
// else the first after it.
func (s *Script) atr(slot, line int) []byte {
	var found *Step
	for _, step := range s.Steps {
		switch {
		case step.Slot != slot:
		case step.Action == PowerUp && !step.Failed && (found == nil || step.Line <= line):
			found = step
		case step.NeedsCard() && found == nil && step.Line >= line:
			// A later ATR may be that of another card, which speaks otherwise.
			return madeUpATR(s.Steps, slot, s.Role(slot))
		}
	}
	return cmp.Or(found, &Step{Response: madeUpATR(s.Steps, slot, s.Role(slot))}).Response
}

// Role returns what a slot is for.
func (s *Script) Role(slot int) readers.Role { return s.Profile.Interfaces[0].Slots[slot].Role }

// NeedsCard reports whether the step's card must be powered before it.
func (s *Step) NeedsCard() bool {
	return s.Action == SetProtocol || s.Action == Transmit || s.Action == VerifyPIN || s.Action == ModifyPIN
}

// UnderT1 reports whether the host ran T=1 in the step.
func (s *Step) UnderT1() bool { return s.t1 != nil }
