package ifd

import (
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// notice returns a NotifySlotChange that says that one slot has changed.
func notice(lun Lun, in bool) []byte {
	bits := byte(2)
	if in {
		bits = 3
	}
	return []byte{wire.NotifySlotChange, bits << (2 * lun.slot())}
}

// onBothSlots runs a test with a card in the contact slot, and again with one on the antenna.
func onBothSlots(t *testing.T, test func(*rig, Lun)) {
	t.Run("contact", func(t *testing.T) { on(t, func(r *rig) { test(r, r.contact) }, inProcess, overUSB) })
	t.Run("contactless", func(t *testing.T) { on(t, func(r *rig) { test(r, r.contactless) }, inProcess, overUSB) })
}

// inSession returns once a card has been powered on for a while.
func (r *rig) inSession(lun Lun) *eventThread {
	r.Helper()
	r.insert(lun)
	r.open()
	r.connect(lun)
	thread := r.watch(lun)
	time.Sleep(2 * time.Second)
	return thread
}

func TestTheStartUpNoticeMayComeAtAnyTimeAroundThePowerOn(t *testing.T) {
	for _, delay := range []time.Duration{0, 16 * time.Millisecond, 99 * time.Millisecond, 255 * time.Millisecond} {
		t.Run(delay.String(), func(t *testing.T) {
			onBothSlots(t, func(r *rig, lun Lun) {
				r.faults.LoseEvents(1)
				r.insert(lun)
				r.open()
				thread := r.watch(lun)
				r.faults.Script(fault.Fault{Kind: fault.Late, On: wire.PowerOn, Delay: 100 * time.Millisecond})
				time.AfterFunc(delay, func() { r.faults.Inject(notice(lun, true)) })
				r.connect(lun)
				r.works(lun)
				time.Sleep(time.Second)
				r.works(lun)
				thread.await("")
			})
		})
	}
}

func TestAStaleRemovalCostsNothing(t *testing.T) {
	onBothSlots(t, func(r *rig, lun Lun) {
		thread := r.inSession(lun)
		r.faults.Inject(notice(lun, false))
		r.within(0, time.Second, func() { r.works(lun) })

		r.faults.Script(onAPDU(fault.Fault{Kind: fault.Late, Delay: 5 * time.Second}))
		time.AfterFunc(time.Second, func() { r.faults.Inject(notice(lun, false)) })
		r.expect(lun, debit, debited(1))
		time.Sleep(time.Minute)
		r.works(lun)
		thread.await("")
	})
}

func TestASwapThatTheStatusHidesEndsTheSession(t *testing.T) {
	for name, notices := range map[string][]bool{"one notice": {true}, "two notices": {false, true}} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				thread := r.inSession(r.contactless)
				r.faults.Inject(notice(r.contactless, notices[0]))
				if len(notices) > 1 {
					time.AfterFunc(200*time.Millisecond, func() { r.faults.Inject(notice(r.contactless, true)) })
					time.Sleep(time.Millisecond)
				}
				_, err := r.send(r.contactless, debit)
				r.failsWith(ccid.ErrNoCard, err)
				thread.await("-+")
				r.connect(r.contactless)
				r.expect(r.contactless, debit, debited(1))
			}, inProcess, overUSB)
		})
	}
}

func TestWithEventsOffNoticesAreIgnored(t *testing.T) {
	onBothSlots(t, func(r *rig, lun Lun) {
		r.settings.Events = false
		thread := r.inSession(lun)
		for range 3 {
			r.faults.Inject(notice(lun, false), notice(lun, true))
			r.within(0, 0, func() { r.works(lun) })
			time.Sleep(time.Second)
		}
		thread.await("")
	})
}

func TestAPowerUpForACardThatLeftDoesNotReachTheNext(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.must(r.Poll(r.contact, 0))
		next := r.insert(r.contact)
		time.Sleep(time.Second)
		_, err := r.PowerUp(r.contact, make([]byte, 33))
		if r.failsWith(ccid.ErrNoCard, err); next.Resets() > 0 {
			r.Error("the new card was powered on")
		}
	}, inProcess)
}

func TestASAMIsPoweredWhateverItsStatusSays(t *testing.T) {
	for _, status := range []byte{wire.Absent, wire.Inactive} {
		run(t, overUSB, virtual.ACR1281U("532.02"), usbdev.Options{}, func(r *rig) {
			r.faults.Script(fault.Fault{
				Kind: fault.Rewrite, On: wire.GetSlotStatus, Times: fault.Always,
				Match: func(command []byte) bool { return wire.Message(command).Slot() == 2 },
				Rewrite: func(command, _ []byte) [][]byte {
					return [][]byte{wire.Message(command).AppendReply(nil, status, 0, 0, nil)}
				},
			})
			thread := r.inSession(r.sam)
			if !r.present(r.sam) {
				r.Error("the SAM is gone")
			}
			r.works(r.sam)
			thread.await("")
		})
	}
}
