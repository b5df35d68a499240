package ifd

import (
	"errors"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// hang starts a debit that the reader will never answer, and returns where its error will arrive.
func (r *rig) hang(lun Lun) <-chan error {
	r.Helper()
	r.faults.Script(onAPDU(fault.Fault{Kind: fault.Hang}))
	result := make(chan error, 1)
	go func() {
		_, err := r.send(lun, debit)
		result <- err
	}()
	testutil.Eventually(r, "the command is outstanding", func() bool { return r.faults.Outstanding() > 0 })
	return result
}

func (r *rig) failsWith(want, got error) {
	r.Helper()
	if !errors.Is(got, want) {
		r.Fatalf("got %v, want %v", got, want)
	}
}

func TestSilenceFailsACommandAfter90Seconds(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.within(90*time.Second, 91*time.Second, func() { r.failsWith(ccid.ErrTimeout, <-r.hang(r.contact)) })
		if r.transport == overLine {
			r.faults.Release()
		}
		r.within(0, time.Second, func() { r.works(r.contact) })
		r.errorsLogged("did not answer in time")
	})
}

func TestEachTimeExtensionRenewsTheWaitWithoutCompounding(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		for i, multiplier := range []byte{0, 1, 255} {
			r.faults.Script(onAPDU(fault.Fault{Kind: fault.Extend, N: 3, Code: multiplier, Delay: 80 * time.Second}))
			r.expect(r.contact, debit, debited(i+1))
		}
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.ExtendThenHang, N: 1, Code: 255}))
		r.within(90*time.Second, 91*time.Second, func() {
			_, err := r.send(r.contact, debit)
			r.failsWith(ccid.ErrTimeout, err)
		})
	}, inProcess, overUSB)
}

func TestEndlessTimeExtensionsEnd(t *testing.T) {
	on(t, func(r *rig) {
		delay := time.Second
		if r.transport == overLine {
			r.settings.Timeout, r.settings.MaxCommandTime, delay = time.Second, 2*time.Second, 100*time.Millisecond
		}
		r.start()
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.ExtendForever, Delay: delay}))
		r.within(30*time.Minute, 31*time.Minute, func() {
			_, err := r.send(r.contact, debit)
			r.failsWith(ccid.ErrTimeout, err)
		})
	})
}

func TestRemovalEndsTheWait(t *testing.T) {
	for name, leave := range map[string]func(*rig){
		"removal": func(r *rig) { r.firmware.Remove(r.contact.slot()) },
		"swap":    func(r *rig) { r.insert(r.contact) },
	} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				r.settings.Timeout = 90 * time.Second
				r.start()
				time.Sleep(1100 * time.Millisecond) // a card is not swapped as it goes in
				result := r.hang(r.contact)
				leave(r)
				r.within(0, time.Second, func() { r.failsWith(ccid.ErrNoCard, <-result) })
				r.insert(r.contact)
				time.Sleep(100 * time.Millisecond)
				r.connect(r.contact)
				r.works(r.contact)
				r.errorsLogged()
			})
		})
	}
}

func TestRemovalEndsTheWaitWithNoInterruptEndpoint(t *testing.T) {
	run(t, overUSB, virtual.Jinmuyu("MR801"), usbdev.Options{}, func(r *rig) {
		r.contactless = 0
		r.insert(0)
		r.open()
		r.connect(0)
		result := r.hang(0)
		time.Sleep(5 * time.Second)
		r.firmware.Remove(0)
		r.within(0, time.Second, func() { r.failsWith(ccid.ErrNoCard, <-result) })
		r.insert(0)
		r.connect(0)
		r.works(0)
	})
}

func TestRemovalEndsTheWaitBehindAnotherSlot(t *testing.T) {
	on(t, func(r *rig) {
		r.insert(r.contactless)
		r.start()
		r.connect(r.contactless)
		first := r.hang(r.contact)
		r.within(0, 0, func() { r.present(r.contactless) })
		time.AfterFunc(time.Second, func() { r.firmware.Remove(r.contactless.slot()) })
		r.within(time.Second, 2*time.Second, func() {
			_, err := r.send(r.contactless, debit)
			r.failsWith(ccid.ErrNoCard, err)
		})
		r.faults.Release()
		r.must(<-first)
	}, inProcess, overUSB)
}

func TestAReplyThatLeftTheCardInTimeStillCounts(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.Rewrite, Rewrite: func(_, reply []byte) [][]byte {
			return [][]byte{{wire.NotifySlotChange, 0x02}, reply}
		}}))
		r.expect(r.contact, debit, debited(1))
	}, inProcess, overUSB)
}

func TestRemovalDuringEachKindOfCommand(t *testing.T) {
	for _, kind := range []fault.Kind{fault.RemoveCard, fault.RemoveCardSilently} {
		t.Run(kind.String(), func(t *testing.T) {
			on(t, func(r *rig) {
				r.open()
				for _, c := range []struct {
					on   byte
					want error
					do   func() error
				}{
					{wire.XfrBlock, ccid.ErrNoCard, func() error { _, err := r.send(r.contact, debit); return err }},
					{wire.PowerOn, ccid.ErrNoCard, func() error { _, err := r.PowerUp(r.contact, make([]byte, 33)); return err }},
					{wire.PowerOff, nil, func() error { return r.PowerDown(r.contact) }},
				} {
					r.insert(r.contact)
					time.Sleep(100 * time.Millisecond)
					r.connect(r.contact)
					r.works(r.contact)
					r.faults.Script(fault.Fault{Kind: kind, On: c.on})
					r.within(0, time.Second, func() { r.failsWith(c.want, c.do()) })
					if r.present(r.contact) {
						r.Fatal("the card still shows")
					}
				}
			})
		})
	}
}

func TestUnpluggingEndsTheWait(t *testing.T) {
	on(t, func(r *rig) {
		r.settings.Timeout = 90 * time.Second
		r.start()
		result := r.hang(r.contact)
		if r.transport == overUSB {
			r.usb.Unplug()
		} else {
			r.line.Unplug()
		}
		r.within(0, time.Second, func() { r.failsWith(ccid.ErrUnplugged, <-result) })
	}, overUSB, overLine)
}

func TestClosingEndsTheWait(t *testing.T) {
	on(t, func(r *rig) {
		r.settings.Timeout = 90 * time.Second
		r.start()
		result := r.hang(r.contact)
		r.closeAll()
		r.failsWith(ccid.ErrClosed, <-result)
	}, overLine)
}

func TestASlowSlotDelaysNoOtherWhereTheReaderAllows(t *testing.T) {
	profile := virtual.ACR1281U("532.02")
	profile.SharedMode, profile.Interfaces[0].Descriptor.MaxCCIDBusySlots = true, 3
	for _, tr := range []transport{inProcess, overUSB} {
		run(t, tr, profile, usbdev.Options{}, func(r *rig) {
			r.insert(r.contactless)
			r.start()
			r.connect(r.contactless)
			slow := r.hang(r.contact)
			r.within(0, 0, func() {
				for range 300 {
					r.works(r.contactless)
				}
			})
			r.faults.Release()
			r.must(<-slow)
		})
	}
}
