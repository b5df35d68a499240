package ble

import "goifd/internal/wire/ccidmsg"

// cmdNotSupported is a value of CCID's bError.
const cmdNotSupported = 0x00

// The Param of APDU2, which has the values of CCID's wLevelParameter and bChainParameter.
const (
	chainWhole  = 0x00
	chainFirst  = 0x01
	chainLast   = 0x02
	chainMiddle = 0x03
	chainNext   = 0x10
)

// maxPiece is the most of an APDU that one frame carries.
const maxPiece = 261

// command is a CCID command as it was put to the reader.
type command struct {
	name      string
	sent      frameType
	want      frameType
	ccidReply ccidmsg.Type
	seq       byte
	part      byte // of a chain
}

// translate appends the frame's payload to payload. It reports false if no frame fits the message.
// preferAPDU2 picks the frame for a short APDU, which either kind can carry.
func translate(message ccidmsg.Message, payload []byte, hasAPDU2, preferAPDU2 bool) (c command, _ []byte, ok bool) {
	data, whole := message.Data()
	switch part := byte(message.LevelParameter()); message.Type() {
	case ccidmsg.IccPowerOn: // the reader picks the voltage
		c, data = command{name: "power on", sent: powerOn, want: powerOnReply}, nil
	case ccidmsg.IccPowerOff:
		c, data = command{name: "power off", sent: powerOff, want: powerOffReply}, nil
	case ccidmsg.GetSlotStatus:
		c, data = command{name: "card presence", sent: getPresence, want: presenceReply}, nil
	case ccidmsg.SetParameters:
		c = command{name: "set parameters", sent: setParameters, want: parametersReply}
		payload = append(payload, message.Params()[0]) // bProtocolNum
	case ccidmsg.Escape:
		c = command{name: "escape", sent: escape, want: escapeReply}
	case ccidmsg.XfrBlock:
		extendedForm := len(data) >= 7 && data[4] == 0 // so the response may be chained
		if hasAPDU2 && (preferAPDU2 || extendedForm || part != chainWhole) {
			c = command{name: "APDU", sent: apdu2, want: apdu2Reply, part: part}
			payload = append(payload, part)
		} else if part == chainWhole {
			c = command{name: "APDU", sent: apdu, want: apduReply}
		}
	}
	if c.sent == 0 || !whole || len(data) > maxPiece {
		return command{seq: message.Seq(), ccidReply: ccidmsg.SlotStatus}, payload, false
	}
	c.seq, c.ccidReply = message.Seq(), message.Type().AnsweredBy()
	return c, append(payload, data...), true
}

// answeredBy reports whether f can be the command's final reply.
func (c command) answeredBy(f frame) bool {
	if _, failed := f.failure(); failed {
		about := f.kind &^ errorBit
		return about == c.want || about < apduReply || about > apdu2Reply
	}
	switch {
	case f.kind != c.want:
		return false
	case f.kind == presenceReply:
		return len(f.payload) == 1
	case f.kind == parametersReply:
		return len(f.payload) > 0
	case f.kind == apdu2Reply:
		return len(f.payload) > 0 && follows(c.part, f.payload[0])
	}
	return true
}

// follows reports whether a reply's place in its chain fits the command's.
func follows(sent, got byte) bool {
	switch sent {
	case chainFirst, chainMiddle:
		return got == chainNext
	case chainNext:
		return got == chainMiddle || got == chainLast
	}
	return got == chainWhole || got == chainFirst
}

// split parts a good reply into the last byte of CCID's header, and its data.
func split(f frame) (param byte, data []byte) {
	switch f.kind {
	case apdu2Reply, parametersReply:
		return f.payload[0], f.payload[1:]
	case presenceReply, powerOffReply:
		return 0, nil
	}
	return 0, f.payload
}
