// Package serialframe carries CCID over the STX/ETX framing of the ACS ACR1281S-C1.
package serialframe

import (
	"bytes"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/lrc"
)

const (
	stx = 0x02
	etx = 0x03

	// maxData is safe under both the manual's limit, 275, and an older firmware's, 261.
	maxData = 261
	// maxReplyData is more than any reader sends. A larger dwLength is line noise.
	maxReplyData = 512
)

// nak asks for the reader's last message again.
var nak = appendFrame(nil, make([]byte, ccidmsg.HeaderLength))

// badFrame draws a rejection from a reader that is free, and changes nothing.
var badFrame = func() []byte {
	frame := appendFrame(nil, ccidmsg.Append(nil, ccidmsg.GetSlotStatus, 0, 0, [3]byte{}, nil))
	frame[len(frame)-2]++
	return frame
}()

func appendFrame(b, message []byte) []byte {
	return append(append(append(b, stx), message...), lrc.Sum(message), etx)
}

// frameKind sorts what comes in from the line.
type frameKind uint8

const (
	incomplete frameKind = iota
	noise
	ack
	rejection // the reader could not take a frame
	event
	reply
	echo // a frame that only a host sends: a two-wire adapter hears itself
)

// rejectionReason words the status frames. FBh and FCh are known from sibling models.
func rejectionReason(code byte) string {
	switch code {
	case 0xFF:
		return "checksum error"
	case 0xFE:
		return "length error"
	case 0xFD:
		return "ETX error"
	case 0x99, 0xFC:
		return "timeout inside the frame"
	case 0xFB:
		return "bad slot"
	}
	return ""
}

// scan reads the frame at the start of b, by its length, since STX and ETX also occur in data.
// body is what the checksum covers. Noise uses up one byte, as a frame may start at the next.
func scan(b []byte) (kind frameKind, body []byte, used int) {
	if len(b) > 0 && b[0] != stx {
		return noise, nil, 1
	}
	if len(b) < 2 {
		return incomplete, nil, 0
	}
	size := 1
	switch first := ccidmsg.Type(b[1]); {
	case bytes.HasPrefix(b, nak), bytes.HasPrefix(b, badFrame):
		return echo, b[1:][:ccidmsg.HeaderLength], len(nak)
	case bytes.HasPrefix(nak, b):
		return incomplete, nil, 0
	case first == 0:
		kind = ack
	case rejectionReason(b[1]) != "":
		kind = rejection
	case first == ccidmsg.NotifySlotChange:
		kind, size = event, 2
	case !isCommand(first) && !isReply(first):
		return noise, nil, 1
	default:
		header, whole := ccidmsg.Parse(b[1:])
		if !whole {
			return incomplete, nil, 0
		}
		if header.Length() > maxReplyData {
			return noise, nil, 1
		}
		if kind, size = reply, ccidmsg.HeaderLength+int(header.Length()); isCommand(first) {
			kind = echo
		}
	}
	if len(b) < size+3 {
		return incomplete, nil, 0
	}
	if body = b[1:][:size]; b[size+1] != lrc.Sum(body) || b[size+2] != etx {
		return noise, nil, 1
	}
	return kind, body, size + 3
}

func isCommand(t ccidmsg.Type) bool { return t >= ccidmsg.SetParameters && t <= ccidmsg.Abort }

func isReply(t ccidmsg.Type) bool {
	const dataRateAndClockFrequency = 0x84
	return t >= ccidmsg.DataBlock && t <= dataRateAndClockFrequency
}
