// Package ccidmsg is the driver's one codec for CCID messages (CCID 1.1, chapter 6). The firmware
// models have their own, fwmsg, so that a mistake in one shows against the other.
package ccidmsg

import (
	"encoding/binary"
	"fmt"
)

// HeaderLength is the size of every bulk message's header.
const HeaderLength = 10

// Type is bMessageType.
type Type byte

// PC_to_RDR messages.
const (
	SetParameters Type = 0x61
	IccPowerOn    Type = 0x62
	IccPowerOff   Type = 0x63
	GetSlotStatus Type = 0x65
	Secure        Type = 0x69
	Escape        Type = 0x6B
	GetParameters Type = 0x6C
	XfrBlock      Type = 0x6F
	Abort         Type = 0x72
)

// RDR_to_PC messages. The last two are notices, which have no bulk header.
const (
	DataBlock   Type = 0x80
	SlotStatus  Type = 0x81
	Parameters  Type = 0x82
	EscapeReply Type = 0x83

	NotifySlotChange Type = 0x50
	HardwareError    Type = 0x51
)

func (t Type) String() string {
	switch t {
	case SetParameters:
		return "SetParameters"
	case IccPowerOn:
		return "IccPowerOn"
	case IccPowerOff:
		return "IccPowerOff"
	case GetSlotStatus:
		return "GetSlotStatus"
	case Secure:
		return "Secure"
	case Escape, EscapeReply:
		return "Escape"
	case GetParameters:
		return "GetParameters"
	case XfrBlock:
		return "XfrBlock"
	case Abort:
		return "Abort"
	case DataBlock:
		return "DataBlock"
	case SlotStatus:
		return "SlotStatus"
	case Parameters:
		return "Parameters"
	}
	return fmt.Sprintf("message %02Xh", byte(t))
}

// IsReply reports whether t is one of the five bulk RDR_to_PC types.
func (t Type) IsReply() bool { return t >= DataBlock && t <= DataBlock+4 }

// AnsweredBy returns the type of a command's reply.
func (t Type) AnsweredBy() Type {
	switch t {
	case IccPowerOn, XfrBlock, Secure:
		return DataBlock
	case SetParameters, GetParameters:
		return Parameters
	case Escape:
		return EscapeReply
	}
	return SlotStatus
}

// ICCStatus is bmICCStatus.
type ICCStatus byte

// The values of bmICCStatus.
const (
	ICCActive ICCStatus = iota
	ICCInactive
	ICCAbsent
)

func (s ICCStatus) String() string {
	return [...]string{"card active", "card inactive", "no card", "card status 3"}[s&3]
}

// CommandStatus is bmCommandStatus.
type CommandStatus byte

// The values of bmCommandStatus.
const (
	Succeeded CommandStatus = iota
	Failed
	TimeExtension
)

// Message is a bulk message of at least HeaderLength bytes.
type Message []byte

// Parse reports whether b holds a whole header.
func Parse(b []byte) (Message, bool) { return b, len(b) >= HeaderLength }

// Type returns bMessageType.
func (m Message) Type() Type { return Type(m[0]) }

// Length returns dwLength, which is only the sender's claim.
func (m Message) Length() uint32 { return binary.LittleEndian.Uint32(m[1:]) }

// Slot returns bSlot.
func (m Message) Slot() byte { return m[5] }

// Seq returns bSeq.
func (m Message) Seq() byte { return m[6] }

// Data returns dwLength bytes and drops what follows them, since some readers pad.
// whole is false if fewer came.
func (m Message) Data() (data []byte, whole bool) {
	if uint64(m.Length()) > uint64(len(m)-HeaderLength) {
		return nil, false
	}
	return m[HeaderLength:][:m.Length()], true
}

// Params returns the three bytes of a command whose meaning depends on its type.
func (m Message) Params() [3]byte { return [3]byte(m[7:]) }

// LevelParameter returns an XfrBlock's wLevelParameter.
func (m Message) LevelParameter() uint16 { return binary.LittleEndian.Uint16(m[8:]) }

// ICCStatus returns a reply's bmICCStatus.
func (m Message) ICCStatus() ICCStatus { return ICCStatus(m[7] & 3) }

// CommandStatus returns a reply's bmCommandStatus.
func (m Message) CommandStatus() CommandStatus { return CommandStatus(m[7] >> 6) }

// SlotError returns a reply's bError.
func (m Message) SlotError() byte { return m[8] }

// Param returns a reply's bChainParameter, bClockStatus or bProtocolNum.
func (m Message) Param() byte { return m[9] }

// Append appends a command to b.
func Append(b []byte, t Type, slot, seq byte, params [3]byte, data []byte) []byte {
	b = binary.LittleEndian.AppendUint32(append(b, byte(t)), uint32(len(data)))
	b = append(b, slot, seq, params[0], params[1], params[2])
	return append(b, data...)
}

// Reply is the header of a reply, for a transport whose reader speaks something else than CCID.
type Reply struct {
	Type      Type
	Slot, Seq byte
	ICC       ICCStatus
	Status    CommandStatus
	SlotError byte
	Param     byte
}

// Append appends the reply with its data to b.
func (r Reply) Append(b, data []byte) []byte {
	return Append(b, r.Type, r.Slot, r.Seq, [3]byte{byte(r.Status)<<6 | byte(r.ICC), r.SlotError, r.Param}, data)
}
