package usbdev

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/fault"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

const (
	maxQueuedPackets = 1 << 14
	maxMessage       = 1 << 20 // above any dwMaxCCIDMessageLength
)

// function is one CCID interface.
type function struct {
	*fault.Injector
	profile   virtual.Interface
	number    int // bInterfaceNumber
	endpoints Endpoints
	token     token
}

func (d *Device) newFunction(faults *fault.Injector, i int) *function {
	f := &function{
		Injector: faults, profile: faults.Firmware().Profile().Interfaces[faults.Number()],
		number: d.options.HIDInterfaces + i,
	}
	if d.options.Protocol == Bulk {
		f.endpoints = Endpoints{BulkOut: byte(1 + 2*i), BulkIn: byte(0x81 + 2*i)}
		d.pipes[f.endpoints.BulkOut] = &pipe{owner: f, packetSize: PacketSize}
		d.pipes[f.endpoints.BulkIn] = &pipe{owner: f, packetSize: PacketSize}
	}
	if f.profile.Events {
		f.endpoints.Interrupt = byte(0x82 + 2*i)
		d.pipes[f.endpoints.Interrupt] = &pipe{packetSize: interruptPacket}
		if d.timing.Interval > 0 {
			d.pipes[f.endpoints.Interrupt].notices = &notices{device: d, from: f}
		}
	}
	return f
}

func (d *Device) fromFirmware(f *function, message []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.broken != nil:
	case wire.IsEvent(message):
		if p := d.pipes[f.endpoints.Interrupt]; p != nil {
			p.notify(message)
		}
	case d.options.Protocol != Bulk:
		f.token.take(message)
	default:
		due := len(message)%PacketSize == 0
		zero := d.options.ZeroPacket
		d.pipes[f.endpoints.BulkIn].queue(message, len(message) == 0 || zero == ZeroPacketAlways || zero == ZeroPacketWhenDue && due)
	}
}

// pipe is one endpoint.
type pipe struct {
	owner           *function // of a bulk endpoint
	packetSize      int
	notices         *notices // of an interrupt endpoint that keeps its interval
	halted, blocked bool
	glitch          error
	glitches        int
	pending         []*Transfer
	packets         [][]byte // IN: not yet fetched
	partial         []byte   // OUT: the start of a message
}

// notify keeps one NotifySlotChange for a host that does not listen, with every change since the last.
func (p *pipe) notify(event []byte) {
	event = bytes.Clone(event)
	if len(p.packets) == 1 && len(p.packets[0]) == len(event) {
		for i := 1; i < len(event); i++ {
			event[i] |= p.packets[0][i] & 0xAA
		}
		p.packets = nil
	}
	p.queue(event, false)
}

func (p *pipe) queue(message []byte, zeroPacket bool) {
	if len(p.packets) > maxQueuedPackets {
		return
	}
	p.packets = slices.AppendSeq(p.packets, slices.Chunk(bytes.Clone(message), p.packetSize))
	if zeroPacket {
		p.packets = append(p.packets, nil)
	}
	p.flow()
}

// flow moves packets into pending transfers.
func (p *pipe) flow() {
	if p.notices != nil {
		p.awaitPoll()
		return
	}
	for p.ready() {
		p.movePacket()
	}
}

func (p *pipe) ready() bool { return len(p.pending) > 0 && len(p.packets) > 0 }

// movePacket ends the transfer at a short packet or when it is full.
func (p *pipe) movePacket() {
	t, packet := p.pending[0], p.packets[0]
	p.packets = p.packets[1:]
	room := max(0, t.Length-len(t.received))
	t.received = append(t.received, packet[:min(room, len(packet))]...)
	if len(packet) > room {
		p.finish(t, unix.EOVERFLOW)
	} else if len(packet) < p.packetSize || len(packet) == room {
		p.finish(t, nil)
	}
}

func (p *pipe) finish(t *Transfer, err error) {
	p.pending = slices.DeleteFunc(p.pending, func(other *Transfer) bool { return other == t })
	t.Done(t.received, err)
}

func (p *pipe) fail(err error) {
	for len(p.pending) > 0 {
		p.finish(p.pending[0], err)
	}
}

// assemble returns the messages that data completes. One ends by its dwLength or at a short packet.
func (p *pipe) assemble(data []byte) (messages [][]byte) {
	packets := slices.Collect(slices.Chunk(data, p.packetSize))
	if len(data) == 0 {
		packets = [][]byte{nil}
	}
	for _, packet := range packets {
		if p.partial = append(p.partial, packet...); len(p.partial) == 0 {
			continue
		}
		if len(packet) < p.packetSize || len(p.partial) > maxMessage ||
			int64(len(p.partial)) >= wire.HeaderLength+wire.Message(p.partial).Length() {
			messages, p.partial = append(messages, p.partial), nil
		}
	}
	return messages
}
