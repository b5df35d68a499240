// Package usbfs is the seam between the USB transport and the kernel. Another back end, or a
// test's fake, implements Bus and Handle.
package usbfs

import "time"

// Bus finds and opens devices.
type Bus interface {
	// Devices returns what the system knows of every device, without disturbing any.
	Devices() ([]Device, error)
	// At is Devices for one address. It reads no other device's strings, which is slow, and waits
	// while the kernel is busy with that device.
	At(bus, address int) ([]Device, error)
	Open(Device) (Handle, error)
}

// Device describes one USB device.
type Device struct {
	Bus, Address int
	Port         string // such as "1-1.4"
	Descriptors  []byte // the device descriptor, then every configuration
	Active       byte   // bConfigurationValue

	Maker, Product, Serial string
	Interfaces             map[int]Interface
}

// Interface is the system's view of one interface.
type Interface struct {
	Name   string
	Driver string // the kernel driver that holds it; "usbfs" for a program; empty if free
}

// Setup is a control request.
type Setup struct {
	RequestType, Request byte
	Value, Index         uint16
}

// Transfer is a bulk or interrupt transfer. It is the Handle's from Submit until Reap returns it.
type Transfer struct {
	Endpoint  byte
	Interrupt bool
	Buffer    []byte

	Done int   // bytes moved
	Err  error // a unix.Errno: ENOENT if discarded, EPIPE on a stall, EOVERFLOW on babble

	urb urb
}

// Handle is an open device. Errors are unix.Errno values; ENODEV means unplugged. All methods may
// run while one thread is in Reap.
type Handle interface {
	// Claim fails with EBUSY if another driver has the interface, unless that is the one to evict.
	Claim(number int, evict string) error
	// Release gives the interface up, to a kernel driver if rebind is set.
	Release(number int, rebind bool) error
	Control(setup Setup, data []byte, timeout time.Duration) (int, error)
	// Submit starts a transfer. An OUT transfer's Buffer is free again when it returns.
	Submit(*Transfer) error
	// Discard ends a transfer before it returns. Reap still has to return it.
	Discard(*Transfer)
	// Reap returns a finished transfer, or ccid.ErrTimeout, or ccid.ErrWoken.
	Reap(deadline time.Time) (*Transfer, error)
	Wake()
	ClearHalt(endpoint byte) error
	// Reset resets the device. No interface may be claimed.
	Reset() error
	// Connected tells a reset or a suspend from an unplugging.
	Connected() bool
	Close() error
}
