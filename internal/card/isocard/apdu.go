package isocard

import "encoding/binary"

type apdu struct {
	cla, ins byte
	p1p2     int
	data     []byte
	le       int // 0 if absent
}

// parse tells the seven cases of ISO 7816-3, 12.1.3 apart.
func parse(b []byte) (a apdu, ok bool) {
	if len(b) < 4 {
		return a, false
	}
	a = apdu{cla: b[0], ins: b[1], p1p2: int(binary.BigEndian.Uint16(b[2:]))}
	body, size := b[4:], 1
	if len(body) >= 3 && body[0] == 0 {
		body, size = body[1:], 2
	}
	if len(body) > size {
		lc := number(body[:size])
		if body = body[size:]; lc == 0 || lc > len(body) {
			return a, false
		}
		a.data, body = body[:lc], body[lc:]
	}
	if len(body) == size {
		if a.le = number(body); a.le == 0 {
			a.le = 1 << (8 * size)
		}
	}
	return a, len(body) == 0 || len(body) == size
}

func number(b []byte) (n int) {
	for _, x := range b {
		n = n<<8 | int(x)
	}
	return n
}
