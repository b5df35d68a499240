package usbdev

import (
	"bytes"
	"time"

	"goifd/internal/card/isocard"
	wire "goifd/internal/wire/fwmsg"
)

// The requests of ICCD 1.0, 6.2, which carries CCID's commands in control transfers.
const (
	iccdPowerOnA   = 0xA162
	iccdPowerOnB   = 0x2162
	iccdPowerOff   = 0x2163
	iccdXfrBlock   = 0x2165
	iccdDataBlock  = 0xA16F
	iccdStatusA    = 0xA1A0
	iccdSlotStatus = 0xA181
)

// The StatusByte of version A, and bResponseType of version B.
const (
	statusReady    = 0x00
	statusData     = 0x10 // plus bChainParameter
	statusWordOnly = 0x20
	statusBusy     = 0x40
	statusMute     = 0x80

	responseStatus  = 0x40
	responsePolling = 0x80
)

// token is the state of an ICCD interface. The device's lock guards it.
type token struct {
	seq     byte
	waiting bool         // the firmware has not answered yet
	reply   wire.Message // nil once it is fetched
	fetched int          // bytes of its data that the host has
	level   byte         // of the last XFR_BLOCK
	polls   byte
	// unsettled counts the status requests that a power-off takes, until when a power-on stalls.
	unsettled int
	header    []byte // of a command whose data is yet to come
}

func (t *token) take(message []byte) {
	m := wire.Message(message)
	if len(m) >= wire.HeaderLength && t.waiting && m.Seq() == t.seq && m.Status()&wire.TimeExtension == 0 {
		t.waiting, t.reply, t.fetched = false, bytes.Clone(m), 0
	}
}

// run hands a CCID command to the firmware.
func (d *Device) run(f *function, kind, level byte, data []byte) {
	d.mu.Lock()
	f.token = token{seq: f.token.seq + 1, waiting: true, level: level}
	command := wire.Append(nil, kind, 0, f.token.seq, [3]byte{0, level, 0}, data)
	d.mu.Unlock()
	f.Command(command)
}

func (d *Device) tokenRequest(f *function, s Setup, data []byte) ([]byte, bool) {
	versionA := d.options.Protocol == ICCDA
	switch request := s.request(); {
	case request == iccdPowerOnA && versionA, request == iccdPowerOnB && !versionA:
		if d.settling(f) {
			return nil, false
		}
		time.Sleep(d.timing.PowerOn)
		d.run(f, wire.PowerOn, 0, nil)
	case request == iccdPowerOff:
		d.run(f, wire.PowerOff, 0, nil)
	case request == iccdXfrBlock && versionA && f.characterLevel():
		d.characters(f, data)
		return nil, true
	case request == iccdXfrBlock:
		d.run(f, wire.XfrBlock, byte(s.Value>>8), data)
		return nil, true
	case request == iccdSlotStatus && !versionA:
		return d.slotStatus(f), true
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	t := &f.token
	switch request := s.request(); {
	case request == iccdPowerOff:
		t.waiting, t.reply, t.unsettled = false, nil, 1
		if versionA {
			t.unsettled = 2
		}
		return nil, true
	case request == iccdPowerOnB && !versionA:
		return nil, true
	case request == iccdStatusA && versionA:
		return []byte{t.statusA(f.characterLevel())}, true
	case request == iccdDataBlock && !versionA:
		return t.blockB(int(s.Length))
	case (request == iccdPowerOnA || request == iccdDataBlock) && versionA:
		if t.reply == nil || t.reply.Status()&wire.Failed != 0 {
			return nil, false
		}
		n := int(s.Length)
		if data := len(t.reply.Data()) - t.fetched - 2; request == iccdDataBlock && f.characterLevel() && data > 0 {
			n = min(n, data) // the status word is a block of its own
		}
		return t.fetch(n), true
	}
	return nil, false
}

func (d *Device) settling(f *function) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return f.token.unsettled > 0
}

func (f *function) characterLevel() bool { return f.profile.Descriptor.Features&0x70000 == 0 }

// characters takes a T=0 header, then its data. Version A's status stands in for procedure bytes, so
// the firmware gets whole TPDUs.
func (d *Device) characters(f *function, data []byte) {
	d.mu.Lock()
	command := append(f.token.header, data...)
	early := f.token.header == nil && len(data) == 5 && data[4] != 0 && !isocard.Outgoing(data[1])
	if early {
		f.token = token{seq: f.token.seq, header: command}
	}
	d.mu.Unlock()
	if !early {
		d.run(f, wire.XfrBlock, 0, command)
	}
}

// slotStatus asks the firmware without losing an answer that waits to be fetched.
func (d *Device) slotStatus(f *function) []byte {
	d.mu.Lock()
	before := f.token
	d.mu.Unlock()
	if before.waiting {
		return []byte{responseStatus, wire.Active, 0}
	}
	d.run(f, wire.GetSlotStatus, 0, nil)
	d.mu.Lock()
	defer d.mu.Unlock()
	reply := f.token.reply
	before.seq, before.unsettled = f.token.seq, 0
	if f.token = before; reply == nil {
		return nil
	}
	return []byte{responseStatus, reply.Status(), reply.Code()}
}

func (t *token) fetch(n int) []byte {
	rest := t.reply.Data()[t.fetched:]
	if n >= len(rest) {
		t.reply = nil
		return rest
	}
	t.fetched += n
	return rest[:n]
}

func (t *token) statusA(characterLevel bool) byte {
	t.unsettled = max(t.unsettled-1, 0)
	switch {
	case t.header != nil:
		return statusData
	case t.waiting, t.unsettled > 0:
		t.polls++
		return statusBusy | t.polls&0x0F
	case t.reply == nil:
		return statusReady
	case t.reply.Status()&wire.Failed != 0:
		return statusMute
	case t.reply[9] == wire.Continue:
		return statusData | t.level
	case t.reply[9] == wire.Whole && len(t.reply.Data()) == 2:
		return statusWordOnly
	case characterLevel && len(t.reply.Data())-t.fetched == 2:
		return statusWordOnly
	}
	return statusData | t.reply[9]
}

// blockB answers DATA_BLOCK with at most n bytes, the first of which is bResponseType.
func (t *token) blockB(n int) ([]byte, bool) {
	switch {
	case t.waiting:
		return []byte{responsePolling, 1, 0}, true // ask again in 10 ms
	case t.reply == nil || n < 1:
		return nil, false
	case t.reply.Status()&wire.Failed != 0:
		block := []byte{responseStatus, t.reply.Status(), t.reply.Code(), 0}
		t.reply = nil
		return block, true
	}
	block := []byte{t.reply[9]}
	return append(block, t.fetch(n-1)...), true
}
