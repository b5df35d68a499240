package serialport

import (
	"bytes"
	"cmp"

	"goifd/internal/rig/fault"
	wire "goifd/internal/wire/fwmsg"
)

const (
	stx, etx = 0x02, 0x03
	maxData  = 261
	maxSlot  = 2

	statusACK      = 0x00
	statusChecksum = 0xFF
	statusLength   = 0xFE
	statusETX      = 0xFD
	statusSlot     = 0xFB
	statusTimeout  = 0x99
)

// frame is one frame from the host, and the status frame that it earns.
type frame struct {
	raw     []byte
	message wire.Message // nil unless status is statusACK
	status  byte
}

// cutFrame takes the first frame off b. Its raw is nil if more bytes are needed.
func cutFrame(b []byte) (f frame, rest []byte) {
	start := bytes.IndexByte(b, stx)
	if start < 0 {
		return f, b[:0]
	}
	if b = b[start:]; len(b) < 1+wire.HeaderLength {
		return f, b
	}
	length := wire.Message(b[1:]).Length()
	if length > maxData {
		return frame{raw: b, status: statusLength}, nil // nothing tells where it ends
	}
	end := 1 + wire.HeaderLength + int(length) + 2
	if len(b) < end {
		return f, b
	}
	f.raw = b[:end]
	switch message := wire.Message(b[1 : end-2]); {
	case b[end-1] != etx:
		f.status = statusETX
	case b[end-2] != wire.XOR(message):
		f.status = statusChecksum
	case message.Slot() > maxSlot:
		f.status = statusSlot
	default:
		f.message = message
	}
	return f, b[end:]
}

func wrap(message ...byte) []byte {
	return append(append([]byte{stx}, message...), wire.XOR(message), etx)
}

// take acts on a frame from the host.
func (p *Port) take(f frame) {
	m := f.message
	if m == nil {
		m = make(wire.Message, wire.HeaderLength)
	}
	ignored := p.core.busy() || p.faults.Ignores(m)
	p.mu.Lock()
	p.note(true, f.raw)
	p.mu.Unlock()
	if ignored {
		return
	}
	nak := bytes.Count(m, []byte{0}) == len(m)
	var picked fault.Fault
	if !nak {
		picked = p.faults.Pick(m)
	}
	if p.answer(f.status, nak, picked) {
		p.faults.Apply(m, p.capSpeed(m, picked))
		if m.Type() == wire.Escape {
			p.adoptMode()
		}
	}
}

// answer sends what comes before a reply, and reports whether there is a command to run.
func (p *Port) answer(status byte, nak bool, f fault.Fault) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case status != statusACK:
		p.send(burst{bytes: wrap(status)})
	case nak:
		p.sendLast()
	case f.Kind == fault.Drop:
	case f.Kind == fault.CorruptCommand:
		p.send(burst{bytes: wrap(cmp.Or(f.Code, statusChecksum))})
	default:
		p.fault, p.spoil, p.replyDue = f, 0, true
		if f.Kind != fault.LoseACK && f.Kind != fault.LoseACKAndReply {
			p.sendFrame(wrap(statusACK))
		}
		if f.Kind == fault.EventBeforeReply {
			p.sendEvent(p.slots)
		}
		return true
	}
	return false
}

// capSpeed makes a request for a speed that the unit lacks fail.
func (p *Port) capSpeed(m wire.Message, f fault.Fault) fault.Fault {
	data, limit := m.Data(), p.options.AcceptsUpTo
	if limit != 0 && m.Type() == wire.Escape && len(data) == 2 && data[0] == 0x44 {
		if code := int(data[1] &^ eventsOn); code < len(speeds) && speeds[code] > limit {
			return fault.Fault{Kind: fault.Fail, Code: wire.NotSupported}
		}
	}
	return f
}

func (p *Port) fromDevice(message []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if wire.IsEvent(message) && len(message) == 2 {
		if p.slots = message[1] & 0x55; p.mode&eventsOn != 0 {
			p.sendEvent(message[1])
		}
		return
	}
	if p.dead {
		return
	}
	defer func() { p.mode, p.replyDue = p.nextMode, false }() // the reply goes at the old speed
	// Padding cannot be inside a frame, so it follows.
	end := len(message)
	if end >= wire.HeaderLength {
		end = int(min(int64(end), wire.HeaderLength+wire.Message(message).Length()))
	}
	p.last = wrap(message[:end]...)
	switch p.fault.Kind {
	case fault.LoseReply, fault.LoseACKAndReply, fault.CorruptReply:
		p.spoil = 1 + p.fault.N
	case fault.LoseReplyToEvent:
		p.sendEvent(p.slots)
		return
	}
	p.sendLast()
	if end < len(message) {
		p.send(burst{bytes: bytes.Clone(message[end:])})
	}
}

func (p *Port) sendEvent(bits byte) {
	p.last, p.spoil = wrap(wire.NotifySlotChange, bits), 0
	p.send(burst{bytes: p.last})
}

func (p *Port) sendLast() {
	switch {
	case p.last == nil:
	case p.spoil == 0:
		p.sendFrame(p.last)
	case p.fault.Kind == fault.CorruptReply:
		p.spoil--
		corrupt := bytes.Clone(p.last)
		corrupt[len(corrupt)-3] ^= 0x10 // the last byte before the checksum
		p.sendFrame(corrupt)
	default:
		p.spoil--
	}
}

func (p *Port) sendFrame(frame []byte) {
	b := burst{bytes: frame}
	switch f := p.fault; f.Kind {
	case fault.Noise:
		noise := f.Bytes
		if noise == nil {
			noise = []byte{0xFF, 0x00, etx, 0x55}
		}
		p.send(burst{bytes: noise})
	case fault.Split:
		b.piece, b.gap = max(1, f.N), f.Delay
	}
	p.send(b)
}
