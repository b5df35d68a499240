package send

import (
	"cmp"
	"fmt"
	"math/bits"

	"goifd/internal/card/family"
)

// dialect decides whether 90 00 to a code means right or locked.
type dialect int

const (
	unknown dialect = iota
	native
	portable
)

// glossary words the statuses of one session.
type glossary struct {
	family  *family.Family // nil unless it is a memory card
	dialect dialect
}

const insSelectType, insPresent = 0xA4, 0x20

// statuses are ISO 7816-4's, and the two that a DESFire gives when all is well.
var statuses = map[family.Status]string{
	0x9000: "success", 0x9100: "success", 0x91AF: "there is more; ask for the next frame",
	0x6281: "some of the data may be damaged", 0x6282: "the end came before all the bytes that were asked for",
	0x6283: "the selected file is deactivated", 0x6284: "the file's control information is malformed",
	0x6381: "this write filled the file", 0x6581: "the memory failed",
	0x6881: "logical channels are not supported", 0x6882: "secure messaging is not supported",
	0x6981: "the command does not suit the file's structure", 0x6982: "refused: a code or key is needed, or the data is protected",
	0x6983: "the code or key is locked", 0x6984: "the data referred to is not usable", 0x6985: "the conditions of use are not met",
	0x6986: "not allowed, or no file is selected", 0x6987: "secure messaging data is missing", 0x6988: "secure messaging data is wrong",
	0x6A80: "wrong data", 0x6A81: "the function is not supported", 0x6A82: "no such file or application", 0x6A83: "no such record",
	0x6A84: "no room in the file", 0x6A85: "Lc does not agree with the TLV structure", 0x6A86: "wrong P1 or P2",
	0x6A87: "Lc does not agree with P1 and P2", 0x6A88: "the data referred to was not found",
}

// groups go by SW1 alone.
var groups = map[byte]string{
	0x62: "warning; the memory is unchanged", 0x63: "warning; the memory may have changed",
	0x64: "error; the memory is unchanged", 0x65: "error; the memory may have changed", 0x66: "security error",
	0x67: "wrong length", 0x68: "a function of the class byte is not supported", 0x69: "the command is not allowed",
	0x6A: "wrong parameters", 0x6B: "wrong P1 or P2, or an address past the end", 0x6D: "the instruction is not supported",
	0x6E: "the class is not supported", 0x6F: "failed, with no reason given",
}

func (g *glossary) explain(command []byte, status family.Status) string {
	sw1, sw2 := byte(status>>8), byte(status)
	toReader := len(command) >= header && command[0] == family.Class
	if toReader && command[1] == insSelectType && len(command) > header+1 && status == family.OK {
		for _, chip := range family.Chips() {
			if chip.Family.Type != 0 && chip.Family.Type == command[header+1] {
				g.family = chip.Family
			}
		}
	}
	switch {
	case toReader && command[1] == insPresent && status.Accepted():
		return g.code(sw2)
	case toReader && command[1] == insPresent && status == family.Failed:
		return "the reader could not present the code, or no try is left"
	case toReader && status == family.Failed:
		return "the operation failed"
	case sw1 == 0x61:
		return fmt.Sprintf("%d more bytes wait for GET RESPONSE", cmp.Or(int(sw2), 256))
	case sw1 == 0x6C:
		return fmt.Sprintf("wrong Le; it should be %02X", sw2)
	case status&^0xF == family.TriesLeft:
		return fmt.Sprintf("not verified; tries left: %d", sw2&0xF)
	}
	return cmp.Or(statuses[status], groups[sw1], "a status of the card's own")
}

// code words 90h and a try counter, which has a bit for each try that is left.
func (g *glossary) code(counter byte) string {
	full := byte(0xFF)
	if g.family == family.SLE4442 {
		full = 0x07
	}
	switch {
	case g.dialect == portable && counter == 0:
		return "the code is right"
	case g.family == nil:
		return fmt.Sprintf("the code was presented; the reader says %02X of the try counter", counter)
	case !g.family.CounterInStatus:
		return "the code was presented; the reader does not tell whether it is right"
	case counter == full:
		return "the code is right"
	case counter == 0 && g.dialect == unknown:
		return "the card is locked or, in the portable dialect, the code is right"
	case counter == 0:
		return "no try is left: the card is locked"
	case g.family == family.AT88SC153: // it may be set to spend two bits a try
		return fmt.Sprintf("wrong code; tries left: at most %d", bits.OnesCount8(counter))
	}
	return fmt.Sprintf("wrong code; tries left: %d", bits.OnesCount8(counter))
}
