package usb

import (
	"errors"
	"time"

	"goifd/internal/linux/usbfs"
)

// Abandon withdraws the slot's commands that the reader has not taken, and asks it to abort.
func (b *bulk) Abandon(slot, seq byte) bool {
	const abortRequest = 0x01
	b.mu.Lock()
	for _, w := range b.writes {
		if w.pending && w.slot == slot {
			w.withdrawn = true
			b.handle.Discard(&w.Transfer)
		}
	}
	b.mu.Unlock()
	_, err := b.handle.Control(usbfs.Setup{
		RequestType: classOut, Request: abortRequest,
		Value: uint16(seq)<<8 | uint16(slot), Index: uint16(b.layout.number),
	}, nil, 150*time.Millisecond)
	return err == nil
}

// ClearHalt also resets the data toggles, which a reader and its host can lose step on.
func (b *bulk) ClearHalt() error {
	b.cancelAll()
	return errors.Join(b.handle.ClearHalt(b.layout.bulkOut.address), b.handle.ClearHalt(b.layout.bulkIn.address))
}

func (b *bulk) Reset() error {
	if *b.resetSpent {
		return errors.New("it has been reset already")
	}
	*b.resetSpent = true
	b.cancelAll()
	return b.reset()
}

// cancelAll leaves no transfer pending.
func (b *bulk) cancelAll() {
	b.mu.Lock()
	defer b.mu.Unlock()
	pending := map[*usbfs.Transfer]*bool{&b.read: &b.reading, &b.notices.Transfer: &b.notices.pending}
	for _, w := range b.writes {
		pending[&w.Transfer] = &w.pending
	}
	for t, is := range pending {
		if *is {
			b.handle.Discard(t)
		} else {
			delete(pending, t)
		}
	}
	deadline := time.Now().Add(time.Second)
	for tries := len(pending) + 1; tries > 0 && len(pending) > 0; tries-- { // one more for a stale Wake
		if t, err := b.handle.Reap(deadline); err == nil && pending[t] != nil {
			*pending[t] = false
			delete(pending, t)
		}
	}
	b.due, b.recalled = false, false
	b.reply.flush()
}
