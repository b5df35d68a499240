// Command ifdhandler is libgoifd.so: the entry points of pcsc-lite's IFD handler API 3.0.
// Build it with -buildmode=c-shared.
package main

/*
// Only pcsc-lite's headers: a driver must not link the client library.
#cgo LDFLAGS: -Wl,--wrap=pthread_create
#cgo CFLAGS: -I/usr/include/PCSC -I/usr/local/include/PCSC
#include <stdlib.h>
#include "shim.h"
*/
import "C"

import (
	"errors"
	"io"
	"runtime/debug"
	"unsafe"

	"goifd/ccid"
	"goifd/ifd"
	"goifd/internal/base/logging"
	"goifd/usb"
)

var (
	log = logging.New(func(level logging.Level, line string) {
		text := C.CString(line)
		defer C.free(unsafe.Pointer(text))
		C.goifd_log(C.int(level), text)
	})
	handler = ifd.New(log)
)

func main() {}

// guard is deferred by every export: a panic would kill pcscd, for all its readers.
func guard(code *C.RESPONSECODE) {
	if p := recover(); p != nil {
		log.Criticalf("internal error: %v\n%s", p, debug.Stack())
		*code = C.IFD_COMMUNICATION_ERROR
	}
}

// codeFor maps an error to its IFD code, or else to otherwise.
//
// IFD_NO_SUCH_DEVICE is left to openCode: anywhere else, pcscd answers it by sleeping for a second
// and signalling itself, with a handler that is not safe on a Go thread.
func codeFor(err error, otherwise C.RESPONSECODE) C.RESPONSECODE {
	switch {
	case err == nil:
		return C.IFD_SUCCESS
	case errors.Is(err, io.ErrShortBuffer):
		return C.IFD_ERROR_INSUFFICIENT_BUFFER
	case errors.Is(err, ifd.ErrUnknownTag):
		return C.IFD_ERROR_TAG
	case errors.Is(err, ccid.ErrNoCard):
		return C.IFD_ICC_NOT_PRESENT
	case errors.Is(err, ccid.ErrProtocol):
		return C.IFD_PROTOCOL_NOT_SUPPORTED
	case errors.Is(err, ccid.ErrNegotiation):
		return C.IFD_ERROR_PTS_FAILURE
	case errors.Is(err, ccid.ErrNotSupported):
		return C.IFD_ERROR_NOT_SUPPORTED
	case errors.Is(err, ccid.ErrTimeout):
		return C.IFD_RESPONSE_TIMEOUT
	}
	return otherwise
}

// openCode lets pcscd try its class driver after any failure but "there is no reader here".
func openCode(err error) C.RESPONSECODE {
	switch {
	case err == nil:
		return C.IFD_SUCCESS
	case errors.Is(err, usb.ErrNotReader), errors.Is(err, ccid.ErrUnplugged):
		return C.IFD_NO_SUCH_DEVICE
	}
	return C.IFD_COMMUNICATION_ERROR
}

// buffer views a caller's memory. No call needs more than an APDU's worth; one byte beyond that
// lets an input that is too long be refused rather than cut.
func buffer(p C.PUCHAR, length C.DWORD) []byte {
	if p == nil {
		return nil
	}
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), min(length, ccid.MaxAPDU+1))
}

// output takes an in/out length: it returns the buffer and zeroes the length, as a failure must.
func output(p C.PUCHAR, length C.PDWORD) []byte {
	b := buffer(p, *length)
	*length = 0
	return b
}
