package usb

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
)

const (
	// hubDelay is how long transfers to an unplugged device may fail before the kernel knows why:
	// it polls a hub up to 256 ms apart.
	hubDelay = 300 * time.Millisecond
	// silenceLimit is how long a device that is still listed may be off the line.
	silenceLimit = time.Second
	// maxLineErrors bounds the transfers that may fail with no reply between them.
	maxLineErrors = 4
)

// isLineError reports whether a packet drew a damaged answer or none, as from noise or a pulled
// plug. Which errno that gives depends on the host controller.
func isLineError(err error) bool {
	return errors.Is(err, unix.EPROTO) || errors.Is(err, unix.EILSEQ) || errors.Is(err, unix.ETIME)
}

// outlives reports whether the device is still on the line, so long after a line error at least.
func (c *claim) outlives(atLeast time.Duration) bool {
	const step = 20 * time.Millisecond
	getStatus := usbfs.Setup{RequestType: 0x80}
	for began := time.Now(); c.handle.Connected() && time.Since(began) < silenceLimit; time.Sleep(step) {
		if time.Since(began) < atLeast {
			continue
		}
		// A refusal is a sign of life too, and so is a busy firmware's NAK until the timeout.
		if _, err := c.handle.Control(getStatus, make([]byte, 2), step); !isLineError(err) {
			return c.handle.Connected()
		}
	}
	return false
}

// transferFailed words the error of a transfer that a command needed. Noise costs only the command.
func (c *claim) transferFailed(err error) error {
	if isLineError(err) && c.outlives(hubDelay) {
		if c.lineErrors++; c.lineErrors <= maxLineErrors {
			return fmt.Errorf("%w: a USB transfer failed: %w", ccid.ErrReplyLost, err)
		}
	}
	return c.ended(err)
}

// ended words the error of a transfer that ends the link.
func (c *claim) ended(err error) error {
	if errors.Is(err, unix.ESHUTDOWN) || errors.Is(err, unix.ENOENT) {
		return c.broken("the reader was reset or suspended", err)
	}
	return c.broken("a USB transfer failed", err)
}

// broken words an error that ends the link.
func (c *claim) broken(doing string, err error) error {
	if !c.handle.Connected() {
		return ccid.ErrUnplugged
	}
	return fmt.Errorf("%s: %w", doing, err)
}
