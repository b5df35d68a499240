package usb

import (
	"goifd/ccid"
	"goifd/internal/wire/ccidmsg"
)

// assembly builds one reply from bulk IN transfers.
//
// A reply that fills its last packet need not be followed by an empty one, so a transfer that asks
// for more may never end. The first transfer therefore asks for one packet, whose dwLength then says
// how many more to ask for.
type assembly struct {
	packet int
	buffer []byte
	lent   []byte // the last message, which the Reader may still be reading when the next transfer starts
	have   int
	want   int // 0 until the header is in
}

// next returns where the next transfer must put its bytes.
func (a *assembly) next() []byte {
	const maxTransfer = 16384 // what every kernel takes in one piece
	size := 1
	if a.want > 0 {
		size = a.want - a.have
	}
	size = (min(size, maxTransfer) + a.packet - 1) / a.packet * a.packet
	if end := a.have + size; end > len(a.buffer) {
		a.buffer = append(a.buffer, make([]byte, end-len(a.buffer))...)
	}
	return a.buffer[a.have:][:size]
}

// add takes n bytes from a transfer, which ended in a short packet if short is set. It returns the
// message once it is whole or cut off, and drops empty packets and padding.
func (a *assembly) add(n int, short bool) (message []byte, ok bool) {
	if a.have == 0 && (n == 0 || !short && !isReply(ccidmsg.Message(a.buffer).Type())) {
		return nil, false
	}
	a.have += n
	if m, ok := ccidmsg.Parse(a.buffer[:a.have]); ok && a.want == 0 {
		if m.Length() > ccid.MaxAPDU {
			return a.flush(), true
		}
		a.want = ccidmsg.HeaderLength + int(m.Length())
	}
	if short || a.want > 0 && a.have >= a.want {
		return a.flush(), true
	}
	return nil, false
}

func isReply(t ccidmsg.Type) bool { return t >= ccidmsg.DataBlock && t <= ccidmsg.EscapeReply }

// flush returns what has come, and starts over.
func (a *assembly) flush() []byte {
	message := a.buffer[:a.have]
	a.buffer, a.lent, a.have, a.want = a.lent, a.buffer, 0, 0
	return message
}
