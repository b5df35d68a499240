package generic

import (
	"bytes"

	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
)

// Entries for Type that are not digits.
const (
	Cancel  = "cancel"
	Timeout = "timeout"
)

// Type queues what the user does at the next prompts of the PIN pad, one entry each: digits,
// Cancel or Timeout. A prompt with no entry, or with too few digits, times out.
func (r *Reader) Type(entries ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = append(r.keys, entries...)
}

// Values of bPINOperation.
const (
	pinVerify = 0
	pinModify = 1
)

// pinRequest is the data of a Secure command (CCID 6.1.11).
type pinRequest struct {
	format, block, lengthFormat byte
	shortest, longest           int
	offsets                     []int // where each PIN goes, in bytes
	confirm                     bool  // the last is typed twice
	prologue, apdu              []byte
}

func parsePINRequest(b []byte, allIndexes bool) (p pinRequest, ok bool) {
	if len(b) < 15 {
		return p, false
	}
	p = pinRequest{format: b[2], block: b[3], lengthFormat: b[4], offsets: []int{0}}
	limits, validation, end := b[5:], b[7], 12
	if b[0] == pinModify {
		limits, validation, end = b[7:], b[10], 15
		if p.offsets, p.confirm = []int{int(b[6])}, b[9]&1 != 0; b[9]&2 != 0 {
			p.offsets = []int{int(b[5]), int(b[6])}
		}
		if messages := b[11]; messages >= 3 || allIndexes {
			end += 2
		} else if messages > 0 {
			end++
		}
	}
	if len(b) < end+3+4 {
		return p, false
	}
	p.longest, p.shortest = int(limits[0]), int(limits[1])
	p.prologue, p.apdu = b[end:end+3], bytes.Clone(b[end+3:])
	if len(p.apdu) == 4 {
		p.apdu = append(p.apdu, 0)
	}
	whole := len(p.apdu) == 5+int(p.apdu[4]) || len(p.apdu) == 5
	return p, whole && p.format&3 != 3 && p.shortest <= p.longest && validation >= 1 && validation <= 7
}

// put writes the low size bits of value at a bit offset into the APDU's data, which grows if need be.
func (p *pinRequest) put(at, size, value int) {
	for i := range size {
		n, mask := 5+(at+i)/8, byte(0x80)>>((at+i)%8)
		for len(p.apdu) <= n {
			p.apdu = append(p.apdu, 0xFF)
		}
		if p.apdu[n] &^= mask; value>>(size-1-i)&1 != 0 {
			p.apdu[n] |= mask
		}
	}
}

// insert formats one PIN into the APDU, and reports whether it fits its block.
func (p *pinRequest) insert(pin string, offset int) bool {
	digitSize, zero := 8, 0
	switch p.format & 3 {
	case 1:
		digitSize = 4
	case 2:
		zero = '0'
	}
	at, lengthAt := int(p.format>>3&0x0F), int(p.lengthFormat&0x0F)
	if p.format&0x80 != 0 {
		at *= 8
	}
	if p.lengthFormat&0x10 != 0 {
		lengthAt *= 8
	}
	spare := 8*int(p.block&0x0F) - digitSize*len(pin)
	switch {
	case p.block&0x0F == 0: // no block: the PIN follows whatever is there
		offset = len(p.apdu) - 5
	case spare < 0:
		return false
	case p.format&4 != 0:
		at += spare
	}
	p.put(8*offset+lengthAt, int(p.block>>4), len(pin))
	for i := range len(pin) {
		p.put(8*offset+at+i*digitSize, digitSize, zero+int(pin[i]&0x0F))
	}
	p.apdu[4] = byte(len(p.apdu) - 5)
	return len(p.apdu) <= 5+255
}

// prompt returns the next entry's digits, or the bError that ends the command.
func (r *Reader) prompt(p *pinRequest) (pin string, code byte) {
	if len(r.keys) == 0 {
		return "", wire.PINTimeout
	}
	pin, r.keys = r.keys[0], r.keys[1:]
	switch {
	case pin == Cancel:
		return "", wire.PINCancelled
	case pin == Timeout, len(pin) < p.shortest:
		return "", wire.PINTimeout
	}
	return pin[:min(len(pin), p.longest)], 0
}

func (s *slot) secure(m wire.Message) wire.Message {
	r, data := s.reader, m.Data()
	if len(data) == 0 || data[0] > pinModify || r.descriptor.PINSupport>>data[0]&1 == 0 {
		return s.fail(m, wire.NotSupported)
	}
	p, ok := parsePINRequest(data, r.options.AllMsgIndexes)
	if !ok {
		r.violated("PIN structure % X is malformed", data)
		return s.fail(m, wire.BadData)
	}
	if r.options.KeypadStatus != nil {
		return s.dataBlock(m, r.options.KeypadStatus)
	}
	for i, offset := range p.offsets {
		pin, code := r.prompt(&p)
		again := pin
		if code == 0 && p.confirm && i == len(p.offsets)-1 {
			again, code = r.prompt(&p)
		}
		switch {
		case code != 0:
			return s.fail(m, code)
		case again != pin:
			return s.dataBlock(m, []byte{0x64, 0x02}) // PC/SC part 10: the new PINs differ
		case !p.insert(pin, offset):
			return s.fail(m, wire.BadData)
		}
	}
	if code, ok := s.lineWorks(); !ok {
		return s.fail(m, code)
	}
	switch {
	case s.level >= readers.LevelShortAPDU:
		return s.dataBlock(m, s.run(p.apdu))
	case s.card.protocol != 1:
		return s.dataBlock(m, s.t0.Exchange(p.apdu, s.run))
	}
	answer := s.block(s.t1.build(p.prologue[1], p.apdu...), m[7])
	if s.level == readers.LevelCharacter && m.Level() != 0 {
		return s.received(m, answer)
	}
	return s.dataBlock(m, answer)
}
