package usbfs

import (
	"errors"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"goifd/internal/linux/fdwait"
)

type handle struct {
	fd     int
	waiter *fdwait.Waiter
	reaped uintptr // where the kernel puts a finished URB's address

	mu sync.Mutex
	// submitted keeps alive the memory that the kernel writes to when a transfer is reaped.
	submitted []*Transfer
}

func (sysfs) Open(d Device) (Handle, error) {
	fd, err := unix.Open(d.Node(), unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	waiter, err := fdwait.New()
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return &handle{fd: fd, waiter: waiter}, nil
}

func (h *handle) ioctl(request uintptr, argument unsafe.Pointer) (int, error) {
	n, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(h.fd), request, uintptr(argument))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func (h *handle) ioctlNumber(request uintptr, number int) error {
	argument := uint32(number)
	_, err := h.ioctl(request, unsafe.Pointer(&argument))
	return err
}

func (h *handle) Claim(number int, evict string) error {
	if evict == "" {
		return h.ioctlNumber(ioctlClaim, number)
	}
	// The kernel compares the name, so we cannot take what a program has claimed meanwhile.
	claim := disconnectClaim{number: uint32(number), flags: disconnectIfDriver}
	copy(claim.driver[:len(claim.driver)-1], evict)
	_, err := h.ioctl(ioctlDisconnectClaim, unsafe.Pointer(&claim))
	return err
}

func (h *handle) Release(number int, rebind bool) error {
	err := h.ioctlNumber(ioctlRelease, number)
	if rebind {
		_, err = h.ioctl(ioctlInterface, unsafe.Pointer(&interfaceIoctl{number: int32(number), request: ioctlConnect}))
	}
	return err
}

func (h *handle) Control(setup Setup, data []byte, timeout time.Duration) (int, error) {
	if len(data) > 0xFFFF {
		return 0, unix.EINVAL
	}
	return h.ioctl(ioctlControl, unsafe.Pointer(&controlTransfer{
		requestType: setup.RequestType, request: setup.Request, value: setup.Value, index: setup.Index,
		length: uint16(len(data)), data: unsafe.Pointer(unsafe.SliceData(data)),
		timeoutMillis: uint32(max(timeout.Milliseconds(), 1)), // 0 would wait for ever
	}))
}

func (h *handle) Submit(t *Transfer) error {
	t.urb = urb{
		kind: urbBulk, endpoint: t.Endpoint,
		buffer: unsafe.Pointer(unsafe.SliceData(t.Buffer)), bufferLength: int32(len(t.Buffer)),
	}
	if t.Interrupt {
		t.urb.kind = urbInterrupt
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.submitted = append(h.submitted, t) // which also keeps t off the stack
	_, err := h.ioctl(ioctlSubmitURB, unsafe.Pointer(&t.urb))
	if err != nil {
		h.submitted = h.submitted[:len(h.submitted)-1]
	}
	return err
}

func (h *handle) Discard(t *Transfer) {
	_, _ = h.ioctl(ioctlDiscardURB, unsafe.Pointer(&t.urb)) // it fails if the transfer has ended
}

func (h *handle) Reap(deadline time.Time) (*Transfer, error) {
	for {
		if err := h.waiter.Wait(h.fd, unix.POLLOUT, deadline); err != nil {
			return nil, err
		}
		_, err := h.ioctl(ioctlReapNoDelay, unsafe.Pointer(&h.reaped))
		if err == nil {
			return h.finished()
		}
		if !errors.Is(err, unix.EAGAIN) {
			return nil, err
		}
	}
}

func (h *handle) finished() (*Transfer, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, t := range h.submitted {
		if uintptr(unsafe.Pointer(&t.urb)) != h.reaped {
			continue
		}
		h.submitted = slices.Delete(h.submitted, i, i+1)
		t.Done, t.Err = min(max(int(t.urb.actualLength), 0), len(t.Buffer)), nil
		if t.urb.status != 0 {
			t.Err = unix.Errno(-t.urb.status)
		}
		return t, nil
	}
	return nil, unix.EINVAL
}

// FD is writable while a transfer can be reaped.
func (h *handle) FD() int { return h.fd }

func (h *handle) Wake() { h.waiter.Wake() }

func (h *handle) ClearHalt(endpoint byte) error { return h.ioctlNumber(ioctlClearHalt, int(endpoint)) }

func (h *handle) Reset() error {
	_, err := h.ioctl(ioctlReset, nil)
	return err
}

func (h *handle) Connected() bool {
	return !errors.Is(h.ioctlNumber(ioctlCapabilities, 0), unix.ENODEV)
}

// Close also ends the transfers: the kernel kills them without touching our memory.
func (h *handle) Close() error { return errors.Join(unix.Close(h.fd), h.waiter.Close()) }
