package recorder

import (
	"bytes"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/lrc"
	"goifd/iso7816"
	"goifd/readers"
)

// This file decides what is kept of a message's data. A message alone does not show where an APDU's
// header or a status word lies in it, so the driver tells, with Begin and End. Untold, nothing is kept.

// Transfer says how a command travels to the card.
type Transfer struct {
	T0    bool // the host makes a TPDU of it
	Check int  // the length of a block's check, if the host runs T=1
}

// slot is what is known of the exchange in one slot.
type slot struct {
	kind        ccidmsg.Type // of the last command but status queries
	seq         byte
	waiting     bool
	hasData     bool
	plainEscape bool

	negotiating bool // the card is reset and has had no command, so all is PPS or S(IFS)
	transfer    Transfer
	header      int  // bytes to keep of the command's first piece
	isAPDU      bool // so its response ends in a status word
	firstPCB    byte // of the command's first I-block
	blockSeen   bool
	lastReply   uint64 // the Recorder's count just after it; 0 is none

	polled bool
	status [3]byte
}

// Begin announces a command for the card in a slot, or with none a PIN entry.
func (r *Recorder) Begin(index byte, t Transfer, apdu []byte) {
	if r == nil || index >= maxSlots {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &r.slots[index]
	s.negotiating, s.transfer, s.blockSeen, s.lastReply = false, t, false, 0
	s.header = headerLength(apdu)
	if s.isAPDU = s.header != 1; t.T0 {
		s.header = min(s.header, 5)
	}
}

// headerLength counts CLA, INS, P1, P2 and the length that follows. Of what is no APDU, such as a
// DESFire's own command, only the first byte is sure to be no data. ParseCommand's errors allocate.
func headerLength(apdu []byte) int {
	fits := func(header, nc, le int) bool { return nc > 0 && (len(apdu) == header+nc || len(apdu) == header+nc+le) }
	switch n := len(apdu); {
	case n < 4 || isNative(apdu):
		return min(n, 1)
	case n <= 5:
		return n
	case fits(5, int(apdu[4]), 1):
		return 5
	case n >= 7 && apdu[4] == 0 && (n == 7 || fits(7, int(apdu[5])<<8|int(apdu[6]), 2)):
		return 7
	}
	return 1
}

// isNative knows the cards' own commands that have a secret or data where an APDU has its header, and
// may pass for one. An APDU of the same class and length loses its header with them.
func isNative(command []byte) bool {
	switch n := len(command); command[0] {
	case 0xAF: // DESFire's next frame
		return true
	case 0x1B: // an NTAG's PWD_AUTH
		return n == 5
	case 0xA2, 0x0C, 0x1C, 0xDC: // an Ultralight's WRITE; DESFire's Credit, LimitedCredit and Debit
		return n == 6
	case 0x60, 0x61: // a MIFARE Classic's authentication, with key and UID
		return n == 12
	case 0xC4: // DESFire's ChangeKey
		return n >= 26
	}
	return false
}

// End gives the whole response to the command that Begin announced.
func (r *Recorder) End(index byte, response []byte) {
	if r == nil || index >= maxSlots || len(response) < 2 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s, status := &r.slots[index], [2]byte(response[len(response)-2:])
	if !s.isAPDU || s.lastReply <= r.from || status[0]>>4 != 6 && status[0]>>4 != 9 {
		return
	}
	e := &r.ring[(s.lastReply-1)%Capacity]
	if !e.is(ccidmsg.DataBlock) {
		return
	}
	data := int(e.message().Length())
	if data == len(status) && s.kind == ccidmsg.Secure { // the keypad's own, which is in no block
		s.transfer.Check = 0
	}
	room := data - s.transfer.Check - (int(e.kept) - ccidmsg.HeaderLength)
	e.status, e.statusLength, e.trailer = status, uint8(min(max(room, 0), len(status))), uint8(s.transfer.Check)
}

// command notes a command, and returns how much of its data may be kept.
func (s *slot) command(m ccidmsg.Message, model *readers.Model) int {
	if m.Type() == ccidmsg.GetSlotStatus {
		return 0
	}
	data, _ := m.Data()
	s.kind, s.seq, s.waiting, s.hasData, s.polled = m.Type(), m.Seq(), true, len(data) > 0, false
	switch m.Type() {
	case ccidmsg.IccPowerOn:
		s.negotiating, s.header = true, 0
	case ccidmsg.SetParameters:
		return len(data)
	case ccidmsg.Secure:
		s.negotiating = false
		return 1 // bPINOperation
	case ccidmsg.Escape:
		return s.escape(data, model)
	case ccidmsg.XfrBlock:
		return s.transferred(data)
	}
	return 0
}

// maxNegotiation is the length of the longest PPS, and of an S(IFS) with a CRC.
const maxNegotiation = 6

func (s *slot) transferred(data []byte) int {
	header := s.header
	switch {
	case s.negotiating && len(data) <= maxNegotiation:
		return len(data)
	case s.negotiating:
		return 0
	case s.transfer.Check == 0:
		s.header = 0
		return header
	case !s.isBlock(data):
		return 0
	case !isIBlock(data):
		return len(data)
	}
	// The first I-block may be sent again. The next has the other sequence number.
	if !s.blockSeen {
		s.blockSeen, s.firstPCB = true, data[1]
	} else if data[1] != s.firstPCB {
		s.header, header = 0, 0
	}
	return iso7816.PrologueLength + min(header, int(data[2]))
}

func (s *slot) isBlock(b []byte) bool {
	return len(b) >= iso7816.PrologueLength && len(b) == iso7816.PrologueLength+int(b[2])+s.transfer.Check
}

// isIBlock also holds for a block that claims to be another and is too long for that.
func isIBlock(b []byte) bool { return b[1]&0x80 == 0 || b[2] > 1 }

func intact(block []byte, check int) bool {
	body := block[:len(block)-check]
	if check == 1 {
		return lrc.Sum(body) == block[len(body)]
	}
	return lrc.CRC(body) == uint16(block[len(body)])<<8|uint16(block[len(body)+1])
}

// escape keeps whole only the ACS commands that read or set something impersonal. Of others, such as
// those for a key, a serial number or an address, it keeps the code.
func (s *slot) escape(data []byte, model *readers.Model) int {
	const acr1281Prefix = "\xE0\x00\x00"
	code, plain := 0, ""
	if len(data) >= len(acr1281Prefix) && string(data[:len(acr1281Prefix)]) == acr1281Prefix {
		code, plain = len(acr1281Prefix), "\x09\x0A\x18\x20\x21\x22\x23\x24\x25\x28\x29\x2B\x2E\x32"
	} else if model.Dialect == readers.DialectACR3901 {
		plain = "\x04\x08\x09\x0D"
	}
	const longest = 2 + 4 // a code, a length and the insertion counters
	s.plainEscape = model.Dialect != readers.NoDialect && len(data) > code && len(data) <= code+longest && bytes.IndexByte([]byte(plain), data[code]) >= 0
	if s.plainEscape {
		return len(data)
	}
	return code + 1
}

// awaits reports whether m is for the slot's command. Some readers' bSeq is one too low.
func (s *slot) awaits(m ccidmsg.Message) bool {
	return s.waiting && m.Type().IsReply() && (m.Seq() == s.seq || s.kind == ccidmsg.XfrBlock && !s.negotiating && m.Seq() == s.seq-1 && m.Type() == ccidmsg.DataBlock)
}

// reply returns how much may be kept of a whole reply's data, and whether it is a garbled block.
func (s *slot) reply(m ccidmsg.Message, data []byte) (kept int, garbled bool) {
	const maxParameters = 7
	s.waiting = m.Seq() != s.seq
	switch {
	case s.kind == ccidmsg.Escape && s.plainEscape,
		s.kind == ccidmsg.IccPowerOn && m.Type() == ccidmsg.DataBlock,
		m.Type() == ccidmsg.Parameters && s.kind.AnsweredBy() == ccidmsg.Parameters && len(data) <= maxParameters,
		s.kind == ccidmsg.XfrBlock && s.negotiating && len(data) <= maxNegotiation:
		return len(data), false
	case s.kind != ccidmsg.XfrBlock && s.kind != ccidmsg.Secure, s.negotiating, s.transfer.Check == 0, !s.hasData:
		return 0, false
	case len(data) == iso7816.PrologueLength && data[0] == 0: // at character level the prologue comes alone
		return len(data), false
	case !s.isBlock(data):
		return 0, false
	case !intact(data, s.transfer.Check):
		return iso7816.PrologueLength, true
	case isIBlock(data):
		return iso7816.PrologueLength, false
	}
	return len(data), false
}
