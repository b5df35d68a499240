// Package pcsc is a thin client of pcscd, over libpcsclite.
package pcsc

/*
#cgo pkg-config: libpcsclite
#include <stdlib.h>
#include <winscard.h>
*/
import "C"

import (
	"errors"
	"strings"
	"time"
	"unsafe"
)

// Context is one connection to pcscd. The library runs one call at a time on a context and its
// cards, Cancel excepted, so concurrent work needs a context each. Even so, Connect and Disconnect
// change a list with no lock, and libpcsclite 1.9.9 crashes if a call on another card is walking it.
type Context struct{ handle C.SCARDCONTEXT }

// Establish connects to pcscd.
func Establish() (*Context, error) {
	var handle C.SCARDCONTEXT
	if err := check(C.SCardEstablishContext(C.SCARD_SCOPE_SYSTEM, nil, nil, &handle)); errors.Is(err, ErrAccessDenied) {
		return nil, denied("access_pcsc")
	} else if err != nil {
		return nil, err
	}
	return &Context{handle}, nil
}

// Release ends the connection. pcscd resets the cards that are still connected through it.
func (c *Context) Release() error { return check(C.SCardReleaseContext(c.handle)) }

// Cancel makes a running StatusChange return ErrCancelled.
func (c *Context) Cancel() error { return check(C.SCardCancel(c.handle)) }

// Readers lists the readers, one for each slot. Having none is no error.
func (c *Context) Readers() ([]string, error) {
	// Letting the library allocate avoids a race with a reader that arrives between two calls.
	var list *C.char
	size := ^C.DWORD(0) // SCARD_AUTOALLOCATE
	err := check(C.SCardListReaders(c.handle, nil, (*C.char)(unsafe.Pointer(&list)), &size))
	if errors.Is(err, ErrNoReaders) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer C.SCardFreeMemory(c.handle, C.LPCVOID(list))
	return strings.FieldsFunc(C.GoStringN(list, C.int(size)), func(r rune) bool { return r == 0 }), nil
}

// State is a reader's state as flags, with a count of card events in the upper half.
type State uint32

// The flags of a State.
const (
	StateUnaware     State = C.SCARD_STATE_UNAWARE
	StateChanged     State = C.SCARD_STATE_CHANGED
	StateUnknown     State = C.SCARD_STATE_UNKNOWN
	StateUnavailable State = C.SCARD_STATE_UNAVAILABLE
	StateEmpty       State = C.SCARD_STATE_EMPTY
	StatePresent     State = C.SCARD_STATE_PRESENT
	StateExclusive   State = C.SCARD_STATE_EXCLUSIVE
	StateInUse       State = C.SCARD_STATE_INUSE
	StateMute        State = C.SCARD_STATE_MUTE
)

// Has reports whether all of the flags are set.
func (s State) Has(flags State) bool { return s&flags == flags }

// Events returns how many insertions and removals pcscd has seen.
func (s State) Events() int { return int(s >> 16) }

// ReaderState is what a caller knows of one reader.
type ReaderState struct {
	Reader string
	State  State
	ATR    []byte
}

// AnyNewReader is the reader name whose state changes when a reader comes or goes.
const AnyNewReader = `\\?PnP?\Notification`

// Forever is the timeout that never ends.
const Forever time.Duration = -1

// StatusChange waits until a reader's state differs from the one given, then updates all of them,
// so that the same slice serves the next call. StateUnaware differs from every state.
func (c *Context) StatusChange(states []ReaderState, timeout time.Duration) error {
	raw := make([]C.SCARD_READERSTATE, len(states))
	for i, s := range states {
		raw[i].szReader = C.CString(s.Reader)
		defer C.free(unsafe.Pointer(raw[i].szReader))
		raw[i].dwCurrentState = C.DWORD(s.State &^ StateChanged)
	}
	ms := C.DWORD(C.INFINITE)
	if timeout >= 0 {
		ms = C.DWORD(min(timeout.Milliseconds(), C.INFINITE-1))
	}
	// libpcsclite 2.5.1 takes an event that comes as the call begins for pcscd's reply, and fails at once.
	const tries = 20
	for try := 1; ; try++ {
		err := check(C.SCardGetStatusChange(c.handle, ms, unsafe.SliceData(raw), C.DWORD(len(raw))))
		if err == nil {
			break
		} else if try == tries || !errors.Is(err, ErrUnsupported) && !errors.Is(err, ErrUnknownReader) {
			return err
		}
	}
	for i := range raw {
		states[i].State = State(raw[i].dwEventState)
		states[i].ATR = C.GoBytes(unsafe.Pointer(&raw[i].rgbAtr), C.int(min(raw[i].cbAtr, C.MAX_ATR_SIZE)))
	}
	return nil
}

// State returns a reader's state now.
func (c *Context) State(reader string) (ReaderState, error) {
	states := []ReaderState{{Reader: reader}}
	err := c.StatusChange(states, 0)
	return states[0], err
}

func check(code C.LONG) error {
	if code == C.SCARD_S_SUCCESS {
		return nil
	}
	return Error(code)
}
