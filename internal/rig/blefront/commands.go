package blefront

import wire "goifd/internal/wire/fwmsg"

// commands gives each Bluetooth command (manual 6.1.5) its CCID twin and the type of its reply.
var commands = map[byte]struct{ ccid, reply byte }{
	0x61: {wire.SetParameters, 0x16},
	0x62: {wire.PowerOn, 0x12},
	0x63: {wire.PowerOff, 0x13},
	0x65: {wire.GetSlotStatus, 0x14},
	0x67: {wire.XfrBlock, 0x17},
	0x6B: {wire.Escape, 0x15},
	0x6F: {wire.XfrBlock, 0x11},
}

func (l *link) toDevice(kind byte, payload []byte) wire.Message {
	c, known := commands[kind]
	if !known || kind == 0x67 && !hasAPDU2(l.device.Firmware().Profile().Version) {
		l.sendSealed(linkError, unknownCommand)
		return nil
	}
	var specific [3]byte
	if kind == 0x61 || kind == 0x67 {
		if len(payload) == 0 {
			l.sendSealed(c.reply|0x80, badLength)
			return nil
		}
		if kind == 0x61 {
			specific[0] = payload[0]
		} else {
			specific[1] = payload[0]
		}
		payload = payload[1:]
	}
	l.seq++
	l.replyType[l.seq], l.replyType[l.seq+128] = c.reply, 0
	select {
	case <-l.answered: // by a repeat of the last reply
	default:
	}
	return wire.Append(nil, c.ccid, 0, l.seq, specific, payload)
}

// fromDevice passes on whatever the device says, so that its late and repeated replies show too.
func (r *Reader) fromDevice(message []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := r.link
	switch {
	case r.asleep:
	case wire.IsEvent(message):
		if present, _ := wire.SlotBits(message, 0); present {
			r.notify(CardStatus, []byte{0x50, 0x03})
		} else {
			r.notify(CardStatus, []byte{0x50, 0x02})
		}
	case l != nil && !l.over() && l.session != nil && len(message) >= wire.HeaderLength:
		l.reply(message)
	}
}

func (l *link) reply(m wire.Message) {
	kind := l.replyType[m.Seq()]
	card := [...]byte{wire.Active: 3, wire.Inactive: 2, wire.Absent: 1, 3: 0}[m.Status()&wire.ICCMask]
	switch {
	case kind == 0: // to a command of an earlier link
		return
	case m.Status()&wire.TimeExtension != 0:
		l.sendSealed(0x18, card, m.Code())
		return
	case m.Status()&wire.Failed != 0:
		l.sendSealed(kind|0x80, errorCode(m.Code()))
	case kind == 0x14:
		l.sendSealed(kind, card)
	case kind == 0x16, kind == 0x17:
		l.sendSealed(kind, m[wire.HeaderLength-1:]...)
	case kind == 0x11 && m[wire.HeaderLength-1] != wire.Whole: // only APDU2 chains
		l.sendSealed(kind|0x80, badLength)
	default:
		l.sendSealed(kind, m.Data()...)
	}
	if m.Seq() == l.seq {
		select {
		case l.answered <- struct{}{}:
		default:
		}
	}
}

func errorCode(slotError byte) byte {
	switch {
	case slotError == wire.NotSupported:
		return unknownCommand
	case slotError == wire.BadLength:
		return badLength
	case slotError < 0x80:
		return badFormat
	}
	return cardError
}
