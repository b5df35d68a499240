// Package fwmsg is the reader's view of CCID messages. The driver has its own codec in package
// ccidmsg; they are kept apart so that a mistake in one shows against the other.
package fwmsg

import "encoding/binary"

// Message types (CCID 6.1 to 6.3).
const (
	SetParameters   = 0x61
	PowerOn         = 0x62
	PowerOff        = 0x63
	GetSlotStatus   = 0x65
	Secure          = 0x69
	Escape          = 0x6B
	GetParameters   = 0x6C
	ResetParameters = 0x6D
	XfrBlock        = 0x6F
	Abort           = 0x72
	SetDataRate     = 0x73

	DataBlock   = 0x80
	SlotStatus  = 0x81
	Parameters  = 0x82
	EscapeReply = 0x83
	DataRate    = 0x84

	NotifySlotChange = 0x50
)

// The parts of bStatus.
const (
	Active   = 0
	Inactive = 1
	Absent   = 2
	ICCMask  = 3

	Failed        = 0x40
	TimeExtension = 0x80
)

// Values of bError. Those below 80h are the offset of the field at fault.
const (
	NotSupported  = 0x00
	BadLength     = 1
	BadSlot       = 5
	BadByte7      = 7 // bPowerSelect or bProtocolNum
	BadLevel      = 8
	BadData       = 10
	SlotBusy      = 0xE0
	PINCancelled  = 0xEF
	PINTimeout    = 0xF0
	ProcedureByte = 0xF4
	Overrun       = 0xFC
	Mute          = 0xFE
	Aborted       = 0xFF
)

// Values of wLevelParameter and bChainParameter.
const (
	Whole    = 0x00
	First    = 0x01
	Last     = 0x02
	Middle   = 0x03
	Continue = 0x10
)

// HeaderLength is the size of a bulk message without its data.
const HeaderLength = 10

// Message is a bulk message of at least HeaderLength bytes.
type Message []byte

// Type returns bMessageType.
func (m Message) Type() byte { return m[0] }

// Length returns dwLength.
func (m Message) Length() int64 { return int64(binary.LittleEndian.Uint32(m[1:])) }

// Slot returns bSlot.
func (m Message) Slot() byte { return m[5] }

// Seq returns bSeq.
func (m Message) Seq() byte { return m[6] }

// Level returns the wLevelParameter of an XfrBlock or a Secure.
func (m Message) Level() int { return int(binary.LittleEndian.Uint16(m[8:])) }

// Data returns all that follows the header.
func (m Message) Data() []byte { return m[HeaderLength:] }

// Status returns a reply's bStatus.
func (m Message) Status() byte { return m[7] }

// Code returns a reply's bError.
func (m Message) Code() byte { return m[8] }

// ReplyType returns the type of the reply that the command calls for.
func (m Message) ReplyType() byte {
	switch m.Type() {
	case PowerOn, XfrBlock, Secure:
		return DataBlock
	case SetParameters, GetParameters, ResetParameters:
		return Parameters
	case Escape:
		return EscapeReply
	case SetDataRate:
		return DataRate
	}
	return SlotStatus
}

// Append appends a message to dst. specific is the last three bytes of the header.
func Append(dst []byte, kind, slot, seq byte, specific [3]byte, data []byte) Message {
	dst = binary.LittleEndian.AppendUint32(append(dst, kind), uint32(len(data)))
	dst = append(dst, slot, seq, specific[0], specific[1], specific[2])
	return append(dst, data...)
}

// AppendReply appends the reply to the command m.
func (m Message) AppendReply(dst []byte, status, code, last byte, data []byte) Message {
	return Append(dst, m.ReplyType(), m.Slot(), m.Seq(), [3]byte{status, code, last}, data)
}

// IsEvent reports whether a reader's message belongs on the interrupt endpoint.
func IsEvent(message []byte) bool { return len(message) > 0 && message[0] == NotifySlotChange }

// SlotBits returns a slot's two bits of a NotifySlotChange.
func SlotBits(event []byte, slot int) (present, changed bool) {
	if 1+slot/4 >= len(event) {
		return false, false
	}
	bits := event[1+slot/4] >> (slot % 4 * 2)
	return bits&1 != 0, bits&2 != 0
}

// XOR returns the check byte of serial frames, ATRs, PPS and T=1.
func XOR(b []byte) (sum byte) {
	for _, x := range b {
		sum ^= x
	}
	return sum
}
