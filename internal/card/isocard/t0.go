package isocard

import "bytes"

// T0 is the card's side of ISO 7816-3, 12.2: an answer that T=0 cannot carry at once waits behind
// 61xx or 6Cxx. Fetching it does not run the command again. The zero value has nothing waiting.
type T0 struct {
	header  []byte // of the command that was told 6Cxx
	waiting []byte // data and status word
}

// Outgoing reports whether an instruction's data flows from the card, which a T=0 header does not say.
func Outgoing(ins byte) bool {
	return bytes.IndexByte([]byte{0xB0, 0xB2, 0xC0, 0xCA, 0x84, 0xE0, 0x42}, ins) >= 0
}

// Exchange answers a command of at least four bytes. run gives the whole answer to an APDU.
func (t *T0) Exchange(command []byte, run func([]byte) []byte) []byte {
	getResponse := command[1] == 0xC0
	fetching := len(command) == 5 && t.waiting != nil && (getResponse || bytes.Equal(command[:4], t.header))
	if !fetching {
		t.waiting = run(command)
	}
	t.header = nil
	answer, n := t.waiting, len(t.waiting)-2
	if n <= 0 {
		t.waiting = nil
		return answer
	}
	le := 0
	if len(command) == 5 {
		le = int(command[4]-1) + 1
	}
	switch {
	case le == n:
		t.waiting = nil
		return answer
	case le > n, le > 0 && n <= 256 && !getResponse:
		t.header = bytes.Clone(command[:4])
		return []byte{0x6C, byte(n)}
	}
	t.waiting = answer[le:]
	return append(answer[:le:le], 0x61, byte(min(n-le, 256)))
}
