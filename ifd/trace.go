package ifd

import (
	"fmt"
	"slices"
)

// traceLimit keeps a line within the 2048 bytes that pcscd logs.
const traceLimit = 512

// secretInstructions carry a PIN or a key in any class.
var secretInstructions = []byte{
	0x20, 0x21, // VERIFY
	0x24, 0x25, // CHANGE REFERENCE DATA
	0x26, 0x28, // DISABLE and ENABLE VERIFICATION REQUIREMENT
	0x2C, 0x2D, // RESET RETRY COUNTER
	0x82,             // Load Keys, EXTERNAL AUTHENTICATE
	0xD8, 0xDA, 0xDB, // PUT KEY, PUT DATA
	0xFE, // a PIV token's key import
}

// showCommand masks all but the header of a command that may hold a secret, its length included.
func showCommand(apdu []byte) string {
	const header = 4
	if len(apdu) <= header {
		return showBytes(apdu)
	}
	class, instruction := apdu[0], apdu[1]
	// A memory card's code and a MIFARE key are changed by plain writes, so those are masked too.
	write := instruction >= 0xD0 && instruction <= 0xD6
	wrapped := instruction == 0xC2 || instruction == 0x00 && (apdu[2] == 0 || apdu[2] == 0xFF && apdu[3] == 0xFF)
	if slices.Contains(secretInstructions, instruction) || class == 0xFF && (write || wrapped) {
		return showBytes(apdu[:header]) + " (masked)"
	}
	return showBytes(apdu)
}

// showReply masks what may repeat a secret: any read that the FF-class layer makes for itself, since it
// reads back what a masked command wrote, and a client's read of a code, a configuration zone or a radio frame.
func showReply(command, response []byte, clients bool) string {
	data := len(response) - 2
	if data <= 0 || len(command) < 5 || command[0] != 0xFF {
		return showResponse(response)
	}
	const sle4428Code, sle4428End = 0x3FE, 0x400
	instruction, address := command[1], int(command[2])<<8|int(command[3])
	read := instruction == 0xB0 && (!clients || address < sle4428End && address+data > sle4428Code)
	if read || instruction == 0xB1 || instruction == 0xB3 || instruction == 0x00 {
		return "(masked) " + showBytes(response[data:])
	}
	return showResponse(response)
}

func showResponse(response []byte) string {
	if data := len(response) - 2; data > traceLimit {
		return showBytes(response[:data]) + " " + showBytes(response[data:])
	}
	return showBytes(response)
}

func showBytes(b []byte) string {
	if len(b) > traceLimit {
		return fmt.Sprintf("% X ... (%d bytes)", b[:traceLimit], len(b))
	}
	return fmt.Sprintf("% X", b)
}
