package main

// #include "shim.h"
import "C"

import (
	"fmt"
	"math"
	"time"

	"goifd/ccid"
	"goifd/ifd"
)

const failure = C.IFD_COMMUNICATION_ERROR

//export IFDHCreateChannelByName
func IFDHCreateChannelByName(lun C.DWORD, name C.LPSTR) (code C.RESPONSECODE) {
	defer guard(&code)
	return open(lun, C.GoString(name))
}

// IFDHCreateChannel serves an entry with a CHANNELID and no DEVICENAME, by pcsc-lite's convention.
//
//export IFDHCreateChannel
func IFDHCreateChannel(lun, channel C.DWORD) (code C.RESPONSECODE) {
	defer guard(&code)
	return open(lun, fmt.Sprintf("serial:/dev/pcsc/%d", channel))
}

func open(lun C.DWORD, name string) C.RESPONSECODE {
	return openCode(handler.Open(ifd.Lun(lun), name))
}

//export IFDHCloseChannel
func IFDHCloseChannel(lun C.DWORD) (code C.RESPONSECODE) {
	defer guard(&code)
	return codeFor(handler.Close(ifd.Lun(lun)), failure)
}

//export IFDHGetCapabilities
func IFDHGetCapabilities(lun, tag C.DWORD, length C.PDWORD, value C.PUCHAR) (code C.RESPONSECODE) {
	defer guard(&code)
	switch {
	case length == nil:
		return failure
	case tag == C.TAG_IFD_POLLING_THREAD_WITH_TIMEOUT:
		return C.goifd_poll_address(length, value)
	case tag == C.TAG_IFD_STOP_POLLING_THREAD:
		return C.goifd_stop_address(length, value)
	case uint64(tag) > math.MaxUint32:
		return C.IFD_ERROR_TAG
	}
	n, err := handler.Attribute(ifd.Lun(lun), uint32(tag), buffer(value, *length))
	if err == nil { // pcscd answers some unknown tags itself, and needs the length for that
		*length = C.DWORD(n)
	}
	return codeFor(err, failure)
}

// IFDHSetCapabilities sets nothing. Any client can call it, and the driver sees an unplugging itself.
//
//export IFDHSetCapabilities
func IFDHSetCapabilities(lun, tag, length C.DWORD, value C.PUCHAR) C.RESPONSECODE {
	return C.IFD_ERROR_TAG
}

//export IFDHSetProtocolParameters
func IFDHSetProtocolParameters(lun, mask C.DWORD, flags, pts1, pts2, pts3 C.UCHAR) (code C.RESPONSECODE) {
	defer guard(&code)
	protocol := ccid.T0
	if mask == C.SCARD_PROTOCOL_T1 {
		protocol = ccid.T1
	} else if mask != C.SCARD_PROTOCOL_T0 {
		return C.IFD_PROTOCOL_NOT_SUPPORTED
	}
	return codeFor(handler.SetProtocol(ifd.Lun(lun), protocol), failure)
}

//export IFDHPowerICC
func IFDHPowerICC(lun, action C.DWORD, atr C.PUCHAR, length C.PDWORD) (code C.RESPONSECODE) {
	defer guard(&code)
	if length == nil {
		return failure
	}
	out := output(atr, length)
	switch action {
	case C.IFD_POWER_DOWN:
		return codeFor(handler.PowerDown(ifd.Lun(lun)), C.IFD_ERROR_POWER_ACTION)
	case C.IFD_POWER_UP, C.IFD_RESET:
		n, err := handler.PowerUp(ifd.Lun(lun), out)
		*length = C.DWORD(n)
		return codeFor(err, C.IFD_ERROR_POWER_ACTION)
	}
	return C.IFD_NOT_SUPPORTED
}

//export IFDHTransmitToICC
func IFDHTransmitToICC(lun C.DWORD, send C.SCARD_IO_HEADER, command C.PUCHAR, commandLength C.DWORD,
	response C.PUCHAR, responseLength C.PDWORD, receive C.PSCARD_IO_HEADER,
) (code C.RESPONSECODE) {
	defer guard(&code)
	if responseLength == nil {
		return failure
	}
	out := output(response, responseLength)
	protocol := ccid.Protocol(send.Protocol)
	if C.DWORD(protocol) != send.Protocol || protocol != ccid.T0 && protocol != ccid.T1 && protocol != ccid.Raw {
		return C.IFD_PROTOCOL_NOT_SUPPORTED
	}
	n, err := handler.Transmit(ifd.Lun(lun), protocol, buffer(command, commandLength), out)
	*responseLength = C.DWORD(n)
	if receive != nil && err == nil && protocol != ccid.Raw {
		receive.Protocol = 1 << protocol // this goes to the client, which knows protocols as masks
	}
	return codeFor(err, failure)
}

//export IFDHControl
func IFDHControl(lun, control C.DWORD, in C.PUCHAR, inLength C.DWORD, out C.PUCHAR, capacity C.DWORD,
	returned C.LPDWORD,
) (code C.RESPONSECODE) {
	defer guard(&code)
	if returned == nil {
		return failure
	}
	*returned = 0
	if uint64(control) > math.MaxUint32 {
		return C.IFD_ERROR_NOT_SUPPORTED
	}
	n, err := handler.Control(ifd.Lun(lun), uint32(control), buffer(in, inLength), buffer(out, capacity))
	*returned = C.DWORD(n)
	return codeFor(err, failure)
}

//export IFDHICCPresence
func IFDHICCPresence(lun C.DWORD) (code C.RESPONSECODE) {
	defer guard(&code)
	present, err := handler.Present(ifd.Lun(lun))
	switch {
	case err != nil:
		return failure
	case present:
		return C.IFD_ICC_PRESENT
	}
	return C.IFD_ICC_NOT_PRESENT
}

//export goifdPoll
func goifdPoll(lun C.DWORD, milliseconds C.int) (code C.RESPONSECODE) {
	defer guard(&code)
	return codeFor(handler.Poll(ifd.Lun(lun), time.Duration(milliseconds)*time.Millisecond), failure)
}

//export goifdStopPoll
func goifdStopPoll(lun C.DWORD) (code C.RESPONSECODE) {
	defer guard(&code)
	return codeFor(handler.StopPoll(ifd.Lun(lun)), failure)
}
