//go:build !(mips || mipsle || mips64 || mips64le || ppc64 || ppc64le)

package usbfs

import "unsafe"

// The structures and requests of <linux/usbdevice_fs.h>, with the generic ioctl encoding.

type urb struct {
	kind            byte
	endpoint        byte
	status          int32
	flags           uint32
	buffer          unsafe.Pointer
	bufferLength    int32
	actualLength    int32
	startFrame      int32
	numberOfPackets int32
	errorCount      int32
	signal          uint32
	userContext     uintptr
}

const (
	urbInterrupt = 1
	urbBulk      = 3
)

type controlTransfer struct {
	requestType, request byte
	value, index, length uint16
	timeoutMillis        uint32
	data                 unsafe.Pointer
}

type disconnectClaim struct {
	number, flags uint32
	driver        [256]byte
}

const disconnectIfDriver = 1

type interfaceIoctl struct {
	number, request int32
	data            uintptr
}

const (
	none  = 'U' << 8
	write = 1<<30 | none
	read  = 2<<30 | none

	ioctlControl         = read | write | unsafe.Sizeof(controlTransfer{})<<16
	ioctlSubmitURB       = read | unsafe.Sizeof(urb{})<<16 | 10
	ioctlDiscardURB      = none | 11
	ioctlReapNoDelay     = write | unsafe.Sizeof(uintptr(0))<<16 | 13
	ioctlClaim           = read | 4<<16 | 15
	ioctlRelease         = read | 4<<16 | 16
	ioctlInterface       = read | write | unsafe.Sizeof(interfaceIoctl{})<<16 | 18
	ioctlReset           = none | 20
	ioctlClearHalt       = read | 4<<16 | 21
	ioctlConnect         = none | 23
	ioctlCapabilities    = read | 4<<16 | 26
	ioctlDisconnectClaim = read | unsafe.Sizeof(disconnectClaim{})<<16 | 27
)
