package pcsc

import "fmt"

// Error is a PC/SC return code. Compare with errors.Is.
type Error uint32

// The codes that pcsc-lite returns.
const (
	ErrInternal           Error = 0x80100001 // SCARD_F_INTERNAL_ERROR
	ErrCancelled          Error = 0x80100002 // SCARD_E_CANCELLED
	ErrInvalidHandle      Error = 0x80100003 // SCARD_E_INVALID_HANDLE
	ErrInvalidParameter   Error = 0x80100004 // SCARD_E_INVALID_PARAMETER
	ErrNoMemory           Error = 0x80100006 // SCARD_E_NO_MEMORY
	ErrInsufficientBuffer Error = 0x80100008 // SCARD_E_INSUFFICIENT_BUFFER
	ErrUnknownReader      Error = 0x80100009 // SCARD_E_UNKNOWN_READER
	ErrTimeout            Error = 0x8010000A // SCARD_E_TIMEOUT
	ErrSharingViolation   Error = 0x8010000B // SCARD_E_SHARING_VIOLATION
	ErrNoCard             Error = 0x8010000C // SCARD_E_NO_SMARTCARD
	ErrProtocolMismatch   Error = 0x8010000F // SCARD_E_PROTO_MISMATCH
	ErrInvalidValue       Error = 0x80100011 // SCARD_E_INVALID_VALUE
	ErrCommunication      Error = 0x80100013 // SCARD_F_COMM_ERROR
	ErrNotTransacted      Error = 0x80100016 // SCARD_E_NOT_TRANSACTED
	ErrReaderUnavailable  Error = 0x80100017 // SCARD_E_READER_UNAVAILABLE
	ErrNoService          Error = 0x8010001D // SCARD_E_NO_SERVICE
	ErrServiceStopped     Error = 0x8010001E // SCARD_E_SERVICE_STOPPED
	ErrUnsupported        Error = 0x8010001F // SCARD_E_UNSUPPORTED_FEATURE
	ErrNoReaders          Error = 0x8010002E // SCARD_E_NO_READERS_AVAILABLE
	ErrUnsupportedCard    Error = 0x80100065 // SCARD_W_UNSUPPORTED_CARD
	ErrUnresponsiveCard   Error = 0x80100066 // SCARD_W_UNRESPONSIVE_CARD
	ErrUnpoweredCard      Error = 0x80100067 // SCARD_W_UNPOWERED_CARD
	ErrResetCard          Error = 0x80100068 // SCARD_W_RESET_CARD
	ErrRemovedCard        Error = 0x80100069 // SCARD_W_REMOVED_CARD
	ErrAccessDenied       Error = 0x8010006A // SCARD_W_SECURITY_VIOLATION
)

var errorWords = map[Error]string{
	ErrInternal:           "internal error in pcscd",
	ErrCancelled:          "the wait was cancelled",
	ErrInvalidHandle:      "the connection is no longer valid",
	ErrInvalidParameter:   "invalid parameter",
	ErrNoMemory:           "pcscd is out of memory or handles",
	ErrInsufficientBuffer: "the buffer is too small",
	ErrUnknownReader:      "no such reader",
	ErrTimeout:            "the wait timed out",
	ErrSharingViolation:   "another program is using the reader",
	ErrNoCard:             "no card in the reader",
	ErrProtocolMismatch:   "the card does not use this protocol",
	ErrInvalidValue:       "invalid value",
	ErrCommunication:      "the connection to pcscd broke",
	ErrNotTransacted:      "the reader's driver failed the request",
	ErrReaderUnavailable:  "the reader is unavailable",
	ErrNoService:          "pcscd is not running",
	ErrServiceStopped:     "pcscd stopped",
	ErrUnsupported:        "the reader's driver does not support or allow this",
	ErrNoReaders:          "no readers",
	ErrUnsupportedCard:    "the card is not supported",
	ErrUnresponsiveCard:   `the card does not answer; "goifd list" may tell why`,
	ErrUnpoweredCard:      `the card has no power; "goifd list" may tell why`,
	ErrResetCard:          "the card was reset",
	ErrRemovedCard:        "the card was removed",
	ErrAccessDenied:       "pcscd denied access",
}

func (e Error) Error() string {
	words, known := errorWords[e]
	if !known {
		words = "PC/SC error"
	}
	return fmt.Sprintf("%s (0x%08X)", words, uint32(e))
}

// ErrCardDenied is the ErrAccessDenied of a user who may list readers but not connect to one.
var ErrCardDenied = denied("access_card")

// denied names the cause: pcscd has no other reason for ErrAccessDenied.
func denied(action string) error {
	return fmt.Errorf("%w: polkit does not grant this user org.debian.pcsc-lite.%s, as is usual over SSH; "+
		"use sudo, or see /usr/share/doc/goifd/examples/50-goifd.rules", ErrAccessDenied, action)
}
