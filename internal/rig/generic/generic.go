// Package generic is a reader for any CCID descriptor. Over the firmware of package virtual it adds
// what the manuals' readers hide: voltages, PPS and rates, the card's side of T=0 and T=1, and a PIN pad.
// It is strict: what a host does against ISO 7816-3 or CCID is refused and listed in Violations.
package generic

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"

	"goifd/ccid"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/virtual"
)

// Bits of dwFeatures.
const (
	autoParameters  = 0x02
	autoActivation  = 0x04
	autoVoltage     = 0x08
	autoNegotiation = 0x40
	autoPPS         = 0x80
	autoIFSD        = 0x400
	levelTPDU       = 0x10000
	levelShort      = 0x20000
	levelExtended   = 0x40000
)

// Options are a reader's departures from its descriptor.
type Options struct {
	// Token is an ICCD: reader and card are one chip, with no rate or protocol to agree on, and
	// its message limit counts no header. At character level it takes whole TPDUs, as usbdev sends them.
	Token bool

	MaxRate      int // the true limit, in bit/s
	SustainsUpTo int // it agrees to more, but then transfers fail with bError F4

	RefusesParameters bool // SetParameters fails with ParametersError
	ParametersError   byte

	RefusesWarmReset bool   // a power-on of an active card fails, and leaves it active
	BareReplies      bool   // it answers FF 00 51 P2 with P2 and no status word, as an ACR122U does
	KeypadStatus     []byte // the keypad answers each entry with this, and sends the card nothing

	TakesPrompts bool // it accepts Gemalto's escape command that loads ten prompts

	NeedsP3       bool // a T=0 command of four bytes goes unanswered
	EmptyAfterIFS bool // once the host has sent S(IFS request), T=1 blocks come back empty
	AllMsgIndexes bool // PIN modification always carries three message indexes

	// Tamper sees every T=1 block on the card's line and returns what arrives; nil loses it.
	// It may change the block in place, and must not call the Reader.
	Tamper func(toCard bool, block []byte) []byte
}

// Card gives a card its habits on the line. Any other virtual.Card has none of them.
type Card struct {
	virtual.Card

	Voltages byte // those at which it answers, as in bVoltageSupport; 0 is all

	MuteAfterPPS    bool // until it is reset
	OnlyTA1         bool // it goes mute if PPS asks for any other rate
	DefaultRateOnly bool // it answers PPS without PPS1

	Nulls    int  // T=0: NULL bytes before each procedure byte
	ByteWise bool // T=0: it acknowledges data a byte at a time

	WTX         []byte // T=1: the multipliers that it asks for before each answer
	NewIFSC     byte   // T=1: it asks for this IFSC before its first answer
	AbortsChain bool   // T=1: it aborts the first chain that it is sent after a reset
	AbortAnswer []byte // T=1: its response to the command whose chain it aborted; nil is none
}

// Profile returns a reader with one interface, an interrupt endpoint and contact slots. To make the
// descriptor lie, set Level, MaxMessage or ChainsReplies in its slots.
func Profile(d ccid.Descriptor) virtual.Profile {
	return virtual.Profile{
		Maker: "goifd", Product: "Generic reader", BCDDevice: 0x0100,
		Interfaces: []virtual.Interface{{Descriptor: d, Events: true, Slots: make([]virtual.Slot, int(d.MaxSlotIndex)+1)}},
	}
}

// Reader is the first interface of a profile. Cards go in through its Firmware.
type Reader struct {
	virtual.Device
	options    Options
	descriptor ccid.Descriptor

	mu         sync.Mutex // held through a command
	slots      []*slot
	reply      wire.Message // the firmware's last
	keys       []string
	violations []string

	hostMu sync.Mutex
	host   func([]byte)
}

// New returns a reader with empty slots.
func New(p virtual.Profile, options Options) *Reader {
	p.Interfaces = slices.Clone(p.Interfaces)
	in := &p.Interfaces[0]
	in.Slots = slices.Clone(in.Slots)
	r := &Reader{options: options, descriptor: in.Descriptor}
	for n := range in.Slots {
		inner := &in.Slots[n]
		if options.Token && inner.MaxMessage == 0 {
			inner.MaxMessage = wire.HeaderLength + max(int(in.Descriptor.MaxCCIDMessageLength), 261)
		}
		s := &slot{
			reader: r, number: byte(n), contactless: inner.Role == readers.Contactless,
			level:      cmp.Or(inner.Level, level(in.Descriptor.Features)),
			maxMessage: cmp.Or(inner.MaxMessage, int(in.Descriptor.MaxCCIDMessageLength)),
		}
		if options.Token && s.level == readers.LevelCharacter {
			s.level = readers.LevelTPDU
		}
		if s.level <= readers.LevelTPDU && !s.contactless {
			inner.Level, inner.MaxMessage = readers.LevelExtendedAPDU, 1<<17 // any APDU in one message
		}
		r.slots = append(r.slots, s)
	}
	r.Device = virtual.New(p).Interface(0)
	r.Device.Connect(r.fromFirmware)
	return r
}

func level(f ccid.Features) readers.Level {
	switch {
	case f&levelExtended != 0:
		return readers.LevelExtendedAPDU
	case f&levelShort != 0:
		return readers.LevelShortAPDU
	case f&levelTPDU != 0:
		return readers.LevelTPDU
	}
	return readers.LevelCharacter
}

func (r *Reader) has(features ccid.Features) bool { return r.descriptor.Features&features != 0 }

// Violations returns the host's mistakes so far.
func (r *Reader) Violations() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.violations)
}

func (r *Reader) violated(format string, args ...any) {
	if len(r.violations) < 100 {
		r.violations = append(r.violations, fmt.Sprintf(format, args...))
	}
}

// Line is how a card was last set to speak.
type Line struct {
	Protocol byte
	FiDi     byte // coded as TA1
	Rate     int  // in bit/s
	Voltage  byte // coded as bPowerSelect
	IFSD     int
}

// Line returns the state of the card in a slot.
func (r *Reader) Line(slot int) Line {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.slots[slot]
	return Line{s.card.protocol, s.card.fiDi, r.rate(s.card.fiDi), s.voltage, s.t1.ifsd}
}

// Connect implements virtual.Device.
func (r *Reader) Connect(host func([]byte)) {
	r.hostMu.Lock()
	defer r.hostMu.Unlock()
	r.host = host
}

func (r *Reader) send(message []byte) {
	r.hostMu.Lock()
	defer r.hostMu.Unlock()
	if r.host != nil {
		r.host(message)
	}
}

// fromFirmware needs no lock for replies, which come inside ask.
func (r *Reader) fromFirmware(message []byte) {
	if wire.IsEvent(message) {
		r.send(message)
	} else {
		r.reply = bytes.Clone(message)
	}
}

func (r *Reader) ask(m wire.Message) wire.Message {
	r.Device.Command(m)
	return r.reply
}

// Command implements virtual.Device.
func (r *Reader) Command(message []byte) {
	if len(message) < wire.HeaderLength {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	m := wire.Message(message)
	if data := m.Data(); r.options.BareReplies && m.Type() == wire.XfrBlock && len(data) == 5 && bytes.HasPrefix(data, []byte{0xFF, 0x00, 0x51}) {
		r.send(m.AppendReply(nil, wire.Active, 0, 0, data[3:4]))
		return
	}
	if int(m.Slot()) >= len(r.slots) || r.slots[m.Slot()].contactless {
		r.send(r.ask(m))
		return
	}
	r.send(r.slots[m.Slot()].command(m))
}
