package virtual

import (
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// Device is one CCID interface at the level of whole messages. A wrapper embeds the Device that it
// alters. All methods are safe from any thread.
type Device interface {
	// Firmware and Number say which interface of which reader this is.
	Firmware() *Firmware
	Number() int

	// Connect names the receiver of every reply, time extension and NotifySlotChange; nil
	// disconnects. host runs under the device's locks, on any thread: it must copy the message,
	// not wait, and not call the device. Events come even if the interface has no way to send them.
	Connect(host func(message []byte))
	// Command takes one PC_to_RDR message. The firmware itself replies before it returns.
	Command(message []byte)

	// Abort is CCID's ABORT request.
	Abort(slot, seq byte)
	// ClearHalt says that the host cleared the bulk endpoints.
	ClearHalt()
	// Reset is a bus reset: cards lose power, and those present are announced again.
	Reset()
}

// port is the firmware's own Device. The firmware's lock guards it.
type port struct {
	firmware *Firmware
	number   int
	slots    []*slot
	host     func([]byte)
	out      []byte
}

func (p *port) Firmware() *Firmware { return p.firmware }
func (p *port) Number() int         { return p.number }
func (p *port) ClearHalt()          {}

func (p *port) Connect(host func([]byte)) {
	p.firmware.mu.Lock()
	defer p.firmware.mu.Unlock()
	p.host = host
}

func (p *port) Abort(slot, seq byte) {
	p.firmware.mu.Lock()
	defer p.firmware.mu.Unlock()
	if int(slot) < len(p.slots) {
		p.slots[slot].aborting, p.slots[slot].abortSeq = true, seq
	}
}

func (p *port) Reset() {
	p.firmware.mu.Lock()
	defer p.firmware.mu.Unlock()
	for _, s := range p.slots {
		s.powerOff()
		s.aborting = false
	}
	p.announce()
}

// Announce reports the cards that are present as new, and leaves them as they are.
func (p *port) Announce() {
	p.firmware.mu.Lock()
	defer p.firmware.mu.Unlock()
	p.announce()
}

func (p *port) announce() {
	for _, s := range p.slots {
		s.changed = s.seen && s.hasSwitch()
	}
	p.notify()
}

func (p *port) Command(message []byte) {
	if len(message) < wire.HeaderLength {
		return // there is no bSeq to answer to
	}
	m, f := wire.Message(message), p.firmware
	f.mu.Lock()
	defer f.mu.Unlock()
	if int(m.Slot()) >= len(p.slots) || p.slots[m.Slot()].Missing {
		p.send(m.AppendReply(p.out[:0], wire.Failed|wire.Absent, wire.BadSlot, 0, nil))
		return
	}
	s := p.slots[m.Slot()]
	r := s.run(m)
	status := s.status()
	if r.failed {
		status |= wire.Failed
	} else if f.profile.Model == readers.ACR1281S {
		status, r.code = serialSuccess(s, m)
	}
	p.send(m.AppendReply(p.out[:0], status, r.code, r.last, r.data))
	if f.restartDue {
		f.restart()
	}
	f.look()
}

// serialSuccess returns bStatus and bError of a good reply as captures of the ACR1281S show them.
func serialSuccess(s *slot, m wire.Message) (status, code byte) {
	switch {
	case m.Type() == wire.XfrBlock && !s.powered:
		return wire.Absent, 0x81
	case m.Type() == wire.Escape && !s.seen && s.firmware.profile.firmwareNumber() < firstC1Firmware:
		return wire.Absent, 0
	}
	return s.status(), 0x81
}

// notify sends a NotifySlotChange if a slot has changed.
func (p *port) notify() {
	event, changed := append(p.out[:0], wire.NotifySlotChange), false
	for i, s := range p.slots {
		if i%4 == 0 {
			event = append(event, 0)
		}
		var bits byte
		// The serial reader's events leave its SAM out.
		if s.status() != wire.Absent && (s.hasSwitch() || p.firmware.profile.Model != readers.ACR1281S) {
			bits = 1
		}
		if s.changed {
			bits, changed, s.changed = bits|2, true, false
		}
		event[len(event)-1] |= bits << (i % 4 * 2)
	}
	p.out = event
	if changed {
		p.send(event)
	}
}

func (p *port) send(message []byte) {
	p.out = message
	if p.host != nil {
		p.host(message)
	}
}
