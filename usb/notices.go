package usb

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/linux/usbfs"
	"goifd/internal/wire/ccidmsg"
)

// An interrupt endpoint that keeps failing is tried ever more seldom, down to the pace of polling.
const (
	firstRest   = 10 * time.Millisecond
	longestRest = 400 * time.Millisecond
)

// notices is the interrupt endpoint; without one, its Buffer is empty. Commands do not need it, so
// its failures end no session.
type notices struct {
	usbfs.Transfer
	pending   bool
	rest      time.Duration                  // after its last failure
	restUntil time.Time                      // zero unless it is resting
	lent      [ccidmsg.HeaderLength - 1]byte // too short to pass for a reply
}

func (b *bulk) armNotices() error {
	n := &b.notices
	if n.pending || len(n.Buffer) == 0 || n.rest > 0 && time.Now().Before(n.restUntil) {
		return nil
	}
	n.restUntil = time.Time{}
	return b.submit(&n.Transfer, &n.pending)
}

// finishedNotice returns the notice. For one that may be lost it returns a NotifySlotChange that
// names no slot, which has the Reader ask them all.
func (b *bulk) finishedNotice() ([]byte, error) {
	n := &b.notices
	n.pending = false
	switch {
	case n.Err == nil:
		n.rest = 0
		return n.lent[:copy(n.lent[:], n.Buffer[:n.Done])], nil
	case errors.Is(n.Err, unix.EPIPE):
		_ = b.handle.ClearHalt(n.Endpoint) // or else the next transfer stalls too
	case errors.Is(n.Err, unix.EOVERFLOW):
	case !isLineError(n.Err) || !b.outlives(0):
		return nil, b.ended(n.Err)
	}
	if n.rest == 0 {
		b.log.Debugf("the interrupt endpoint failed: %v", n.Err)
	}
	n.rest = min(max(2*n.rest, firstRest), longestRest)
	n.restUntil = time.Now().Add(n.rest)
	return append(n.lent[:0], byte(ccidmsg.NotifySlotChange)), nil
}
