package usbdev

import (
	"time"

	"goifd/internal/rig/lifelike"
)

// suspendAfter stands for Linux's autosuspend, which USB/IP does not pass on: a device counts as
// suspended once the host has withdrawn its interrupt transfer for so long.
const suspendAfter = 100 * time.Millisecond

// notices is the pace of an interrupt endpoint. The device's lock guards it.
type notices struct {
	device  *Device
	from    *function
	polling bool      // a timer runs until the host's next poll
	left    time.Time // when the host withdrew its transfer, if it has made none since
}

// Announce has a lifelike device report its cards, as after configuration or resume.
func (d *Device) Announce() {
	if d.timing.Interval > 0 {
		for _, f := range d.functions {
			lifelike.Announce(f)
		}
	}
}

// awaitPoll moves one packet at the host's next poll, which comes only while a transfer is pending.
func (p *pipe) awaitPoll() {
	n := p.notices
	if n.polling || !p.ready() {
		return
	}
	n.polling = true
	time.AfterFunc(n.device.timing.UntilNotice(), func() {
		n.device.mu.Lock()
		defer n.device.mu.Unlock()
		if n.polling = false; p.ready() {
			p.movePacket()
		}
		p.awaitPoll()
	})
}

// resumes reports whether the transfer that was just submitted wakes the device.
func (p *pipe) resumes() bool {
	if p.notices == nil {
		return false
	}
	left := p.notices.left
	p.notices.left = time.Time{}
	return !left.IsZero() && time.Since(left) >= suspendAfter
}
