package ccidmsg

import "fmt"

// ErrorCode is bError of a failed command (CCID 6.2.6). 1 to 127 are the offset of a refused field.
type ErrorCode byte

// The values of bError that the driver acts on.
const (
	CmdNotSupported       ErrorCode = 0x00
	BadSlot               ErrorCode = 0x05
	BadRate               ErrorCode = 0x0A // bmFindexDindex of SetParameters
	NotEMV                ErrorCode = 0xBB // of readers with Traits.EMVMode
	CmdSlotBusy           ErrorCode = 0xE0
	PINCancelled          ErrorCode = 0xEF
	PINTimeout            ErrorCode = 0xF0
	ProcedureByteConflict ErrorCode = 0xF4
	XfrOverrun            ErrorCode = 0xFC
	XfrParityError        ErrorCode = 0xFD
	ICCMute               ErrorCode = 0xFE
	CmdAborted            ErrorCode = 0xFF
)

// RefusesMessage reports whether the reader turned the message down, so that the card saw none of it.
func (c ErrorCode) RefusesMessage() bool { return c < 0x80 }

func (c ErrorCode) String() string {
	switch c {
	case CmdNotSupported:
		return "command not supported"
	case BadSlot:
		return "no such slot"
	case CmdSlotBusy:
		return "slot busy"
	case PINCancelled:
		return "PIN entry cancelled"
	case PINTimeout:
		return "PIN entry timed out"
	case 0xF2:
		return "busy with an automatic sequence"
	case 0xF3:
		return "protocol deactivated"
	case ProcedureByteConflict:
		return "procedure byte conflict"
	case 0xF5:
		return "card's voltage class not supported"
	case 0xF6:
		return "card's protocol not supported"
	case 0xF7:
		return "bad checksum in the ATR"
	case 0xF8:
		return "bad first byte in the ATR"
	case 0xFB:
		return "hardware error"
	case XfrOverrun:
		return "overrun"
	case XfrParityError:
		return "parity error"
	case ICCMute:
		return "card mute"
	case CmdAborted:
		return "command aborted"
	}
	if c.RefusesMessage() {
		return fmt.Sprintf("bad field at offset %d", byte(c))
	}
	return "vendor's or unknown error"
}

// ErrorCode returns a failed reply's bError.
func (m Message) ErrorCode() ErrorCode { return ErrorCode(m.SlotError()) }
