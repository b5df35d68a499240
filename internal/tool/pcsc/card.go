package pcsc

/*
#include <stdlib.h>
#include <winscard.h>

static LONG transmit(SCARDHANDLE card, DWORD protocol, LPCBYTE command, DWORD length, LPBYTE reply, LPDWORD size) {
	SCARD_IO_REQUEST header = {protocol, sizeof header};
	return SCardTransmit(card, &header, command, length, NULL, reply, size);
}
*/
import "C"

import (
	"bytes"
	"errors"
	"unsafe"

	"goifd/internal/wire/codes"
)

// ShareMode says who else may use a reader.
type ShareMode uint32

// The share modes. Direct needs no card.
const (
	Exclusive ShareMode = C.SCARD_SHARE_EXCLUSIVE
	Shared    ShareMode = C.SCARD_SHARE_SHARED
	Direct    ShareMode = C.SCARD_SHARE_DIRECT
)

// Protocol is a set of transmission protocols.
type Protocol uint32

// The protocols. NoProtocol goes with Direct.
const (
	NoProtocol  Protocol = C.SCARD_PROTOCOL_UNDEFINED
	T0          Protocol = C.SCARD_PROTOCOL_T0
	T1          Protocol = C.SCARD_PROTOCOL_T1
	Raw         Protocol = C.SCARD_PROTOCOL_RAW
	AnyProtocol          = T0 | T1
)

// Disposition is what happens to the card when a connection or a transaction ends.
type Disposition uint32

// The dispositions.
const (
	Leave   Disposition = C.SCARD_LEAVE_CARD
	Reset   Disposition = C.SCARD_RESET_CARD
	Unpower Disposition = C.SCARD_UNPOWER_CARD
)

// Card is a connection to a card or, in Direct mode, to its reader. It is for one goroutine at a time.
type Card struct {
	handle   C.SCARDHANDLE
	protocol C.DWORD
	reply    []byte
}

// Connect opens a reader with one of the protocols.
func (c *Context) Connect(reader string, mode ShareMode, protocols Protocol) (*Card, error) {
	name := C.CString(reader)
	defer C.free(unsafe.Pointer(name))
	var handle C.SCARDHANDLE
	var protocol C.DWORD
	if err := check(C.SCardConnect(c.handle, name, C.DWORD(mode), C.DWORD(protocols), &handle, &protocol)); errors.Is(err, ErrAccessDenied) {
		return nil, ErrCardDenied
	} else if err != nil {
		return nil, err
	}
	return &Card{handle, protocol, make([]byte, C.MAX_BUFFER_SIZE_EXTENDED)}, nil
}

// Protocol returns the protocol in use.
func (c *Card) Protocol() Protocol { return Protocol(c.protocol) }

// Reconnect applies first to the card and connects again. It also acknowledges ErrResetCard.
// Unlike Connect, it waits for as long as another program is in the way.
func (c *Card) Reconnect(mode ShareMode, protocols Protocol, first Disposition) error {
	var protocol C.DWORD
	if err := check(C.SCardReconnect(c.handle, C.DWORD(mode), C.DWORD(protocols), C.DWORD(first), &protocol)); err != nil {
		return err
	}
	c.protocol = protocol
	return nil
}

// Disconnect ends the connection.
func (c *Card) Disconnect(then Disposition) error {
	return check(C.SCardDisconnect(c.handle, C.DWORD(then)))
}

// BeginTransaction keeps other programs from the card, waiting for one that has it.
func (c *Card) BeginTransaction() error { return check(C.SCardBeginTransaction(c.handle)) }

// EndTransaction lets other programs at the card again.
func (c *Card) EndTransaction(then Disposition) error {
	return check(C.SCardEndTransaction(c.handle, C.DWORD(then)))
}

// Status is what pcscd knows of a connection.
type Status struct {
	Reader           string
	Present, Powered bool
	Protocol         Protocol
	ATR              []byte
}

// Status fails if the card was removed or reset since the connection was made.
func (c *Card) Status() (Status, error) {
	var name [C.MAX_READERNAME]C.char
	var atr [C.MAX_ATR_SIZE]byte
	var state, protocol C.DWORD
	nameSize, atrSize := C.DWORD(len(name)), C.DWORD(len(atr))
	if err := check(C.SCardStatus(c.handle, &name[0], &nameSize, &state, &protocol, pointer(atr[:]), &atrSize)); err != nil {
		return Status{}, err
	}
	return Status{
		Reader:   C.GoString(&name[0]),
		Present:  state&C.SCARD_PRESENT != 0,
		Powered:  state&C.SCARD_POWERED != 0,
		Protocol: Protocol(protocol),
		ATR:      atr[:atrSize],
	}, nil
}

// Transmit sends an APDU and returns the reply with its status word.
func (c *Card) Transmit(command []byte) ([]byte, error) {
	n, err := c.TransmitInto(command, c.reply)
	return bytes.Clone(c.reply[:n]), err
}

// TransmitInto is Transmit with the caller's buffer. It returns the reply's length.
func (c *Card) TransmitInto(command, reply []byte) (int, error) {
	size := C.DWORD(len(reply))
	err := check(C.transmit(c.handle, c.protocol, pointer(command), C.DWORD(len(command)), pointer(reply), &size))
	return length(size, err)
}

// Control sends a control code to the driver and returns its answer.
func (c *Card) Control(code codes.Control, input []byte) ([]byte, error) {
	n, err := c.ControlInto(code, input, c.reply)
	return bytes.Clone(c.reply[:n]), err
}

// ControlInto is Control with the caller's buffer. It returns the answer's length.
func (c *Card) ControlInto(code codes.Control, input, output []byte) (int, error) {
	var size C.DWORD
	err := check(C.SCardControl(c.handle, C.DWORD(code), C.LPCVOID(pointer(input)), C.DWORD(len(input)),
		C.LPVOID(pointer(output)), C.DWORD(len(output)), &size))
	return length(size, err)
}

// Attribute reads an attribute of the reader.
func (c *Card) Attribute(tag codes.Attribute) ([]byte, error) {
	n, err := c.AttributeInto(tag, c.reply[:C.MAX_BUFFER_SIZE])
	return bytes.Clone(c.reply[:n]), err
}

// AttributeInto is Attribute with the caller's buffer, of at most 264 bytes. It returns the value's length.
func (c *Card) AttributeInto(tag codes.Attribute, value []byte) (int, error) {
	size := C.DWORD(len(value))
	err := check(C.SCardGetAttrib(c.handle, C.DWORD(tag), pointer(value), &size))
	return length(size, err)
}

// SetAttribute writes an attribute of the reader.
func (c *Card) SetAttribute(tag codes.Attribute, value []byte) error {
	return check(C.SCardSetAttrib(c.handle, C.DWORD(tag), pointer(value), C.DWORD(len(value))))
}

// pointer is never NULL, which the library refuses or takes for a request of the length.
func pointer(b []byte) *C.BYTE {
	if len(b) == 0 {
		return new(C.BYTE)
	}
	return (*C.BYTE)(&b[0])
}

// length drops the size that a failed call leaves, which can exceed the buffer.
func length(size C.DWORD, err error) (int, error) {
	if err != nil {
		return 0, err
	}
	return int(size), nil
}
