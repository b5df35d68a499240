package family

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"goifd/iso7816"
)

// Class is the CLA of the commands that a reader runs in a card's stead.
const Class = 0xFF

// The instructions that belong to no one family.
const (
	InsPresent      = 0x20
	InsLoadKey      = 0x82
	InsAuthenticate = 0x86
	InsOldAuth      = 0x88
	InsSelect       = 0xA4
	InsRead         = 0xB0
	InsReadValue    = 0xB1
	InsGetData      = 0xCA
	InsUpdate       = 0xD6
	InsValue        = 0xD7
)

// The limits of the readers.
const (
	MaxPiece    = 255 // MEM_L is one byte, and no manual gives 00 a meaning
	DefaultPage = 8
	MaxPage     = 128

	MaxProtection = 32 // bytes of protection bits in one read
)

// Status is SW1 and SW2.
type Status uint16

// The status words in use.
const (
	OK            Status = 0x9000
	EndReached    Status = 0x6282
	Failed        Status = 0x6300
	TriesLeft     Status = 0x63C0
	MemoryFailure Status = 0x6581
	WrongLength   Status = 0x6700
	Refused       Status = 0x6982
	Blocked       Status = 0x6983
	Unsure        Status = 0x6985
	WrongData     Status = 0x6A80
	Unsupported   Status = 0x6A81
	WrongAddress  Status = 0x6B00
	WrongLe       Status = 0x6C00
	WrongClass    Status = 0x6E00
	NoDiagnosis   Status = 0x6F00
)

func (s Status) String() string { return fmt.Sprintf("%02X %02X", byte(s>>8), byte(s)) }

// Append ends a response.
func (s Status) Append(response []byte) []byte {
	return binary.BigEndian.AppendUint16(response, uint16(s))
}

// Accepted holds for 90 00, and for 90h with a try counter.
func (s Status) Accepted() bool { return s>>8 == OK>>8 }

// Split parts a response. One that lacks a status word has NoDiagnosis.
func Split(response []byte) ([]byte, Status) {
	n := len(response) - 2
	if n < 0 {
		return nil, NoDiagnosis
	}
	return response[:n], Status(binary.BigEndian.Uint16(response[n:]))
}

// Op is what a command asks of a contact memory card.
type Op uint8

// The operations.
const (
	NoOp Op = iota
	Select
	SelectPage
	Read
	ReadCounter
	ReadProtection // Address is that of the first byte whose bit is wanted
	Write
	WriteByte // Data is a mode and the byte
	Protect
	Erase
	Present
	ChangeCode
	BlowFuse
	Cipher
	CipherResult
)

// Carry is the bit of WriteByte's mode that refills the counter's next lower stage.
const Carry = 1

// Request is a decoded command for a contact memory card.
type Request struct {
	Op      Op
	Part    Part
	Address int
	Length  int // of the bytes to read or write
	Data    []byte

	End       int  // where the command's addresses end; 0 if it takes none
	BadLength bool // the manual wants another Lc or Le
}

// Overruns reports whether the request goes past the last address that its command has.
func (r Request) Overruns() bool { return r.End != 0 && r.Address+r.Length > r.End }

// Decode looks a command up. Its Op is NoOp if the family has none such. f may be nil.
func (f *Family) Decode(c iso7816.Command) Request {
	if c.INS == InsSelect {
		return Request{Op: Select, Data: c.Data, BadLength: len(c.Data) != 1}
	}
	if f == nil {
		return Request{}
	}
	for i := range f.commands {
		if line := &f.commands[i]; line.ins == c.INS && (line.p2 == 0 || line.p2 == c.P2) {
			return f.decode(line, c)
		}
	}
	return Request{}
}

func (f *Family) decode(line *command, c iso7816.Command) Request {
	r := Request{Op: line.op, Part: line.part, Address: line.base, Length: len(c.Data), Data: c.Data}
	if line.span != 0 {
		r.Address += int(c.P1)<<8 | int(c.P2)
		r.End = line.base + line.span
	}
	switch line.op {
	case Read, ReadCounter, ReadProtection, CipherResult:
		r.Length, r.BadLength = c.Ne, c.Ne == 0 || len(c.Data) != 0
	case Erase:
		r.Length, r.BadLength = 1, len(c.Data) != 0
	case Present:
		want := f.PresentLength(c.P2)
		r.BadLength = want != 0 && len(c.Data) != want
	default:
		r.BadLength = len(c.Data) == 0
	}
	r.BadLength = r.BadLength || line.length != 0 && r.Length != line.length
	if line.op == WriteByte {
		r.Length = 1
	}
	return r
}

// PresentLength returns the Lc of a presentation with that P2, or 0 if no chip has such a code.
func (f *Family) PresentLength(p2 byte) int {
	switch {
	case f.selector:
		return 1 + f.codeLength
	case f.codeLength != 0:
		return f.codeLength
	}
	if code, _ := f.FindCode(iso7816.Command{P2: p2}); code != nil {
		return code.Length
	}
	return 0
}

// FindCode is Chip.FindCode where only the family is known. No two of its chips give one selector
// different meanings.
func (f *Family) FindCode(c iso7816.Command) (*Code, []byte) {
	for _, chip := range Chips() {
		if chip.Family != f {
			continue
		}
		if code, value := chip.FindCode(c); code != nil {
			return code, value
		}
	}
	return nil, nil
}

// Append encodes a request of at most one Piece. It adds nothing if the family has no such command.
func (f *Family) Append(dst []byte, r Request) []byte {
	if r.Op == Select {
		return append(dst, Class, InsSelect, 0, 0, 1, f.Type)
	}
	for _, line := range f.commands {
		offset := r.Address - line.base
		if line.op == WriteByte && r.Op == Write && len(r.Data) == 1 {
			return append(dst, Class, line.ins, 0, byte(offset), 2, 0, r.Data[0])
		}
		if line.op != r.Op || line.part != r.Part || line.span != 0 && (offset < 0 || offset >= line.span) {
			continue
		}
		if line.span == 0 {
			offset = int(line.p2)
		}
		length := max(line.length, r.Length, len(r.Data))
		return append(append(dst, Class, line.ins, byte(offset>>8), byte(offset), byte(length)), r.Data...)
	}
	return dst
}

// AppendPresent encodes the presentation of a code.
func (f *Family) AppendPresent(dst []byte, code *Code, value []byte) []byte {
	if f.selector {
		return append(append(dst, Class, InsPresent, 0, 0, byte(1+len(value)), code.selector), value...)
	}
	return append(append(dst, Class, InsPresent, code.p1, code.selector, byte(len(value))), value...)
}

// PageCode returns the byte by which Select Page Size names a page.
func PageCode(page int) byte { return byte(bits.TrailingZeros(uint(page))) }

// PageOf returns the page that Select Page Size names, or 0.
func PageOf(code byte) int {
	if code < PageCode(DefaultPage) || code > PageCode(MaxPage) {
		return 0
	}
	return 1 << code
}

// DataReply applies the Le of Get Data to a UID or an ATS.
func DataReply(value []byte, le int) ([]byte, Status) {
	switch {
	case le > len(value):
		return value, EndReached
	case le != 0 && le < len(value):
		return nil, WrongLe | Status(len(value))
	}
	return value, OK
}
