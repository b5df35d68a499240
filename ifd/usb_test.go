package ifd

import (
	"fmt"
	"math"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

var lineErrors = []unix.Errno{unix.EPROTO, unix.EILSEQ, unix.ETIME}

func TestAFailingInterruptEndpointEndsNoSession(t *testing.T) {
	on(t, func(r *rig) {
		r.insert(r.contactless)
		r.start()
		r.connect(r.contactless)
		contact, contactless := r.watch(r.contact), r.watch(r.contactless)
		for _, errno := range append(lineErrors, unix.EOVERFLOW, unix.EPIPE) {
			for _, transfers := range []int{1, 3, 100} {
				r.usb.Glitch(r.usb.Endpoints(0).Interrupt, errno, transfers)
				time.Sleep(time.Minute)
				r.works(r.contact)
				r.works(r.contactless)
			}
		}
		r.firmware.Remove(0)
		r.within(0, time.Second, func() { contact.await("-") })
		contactless.await("")
		r.errorsLogged()
	}, overUSB)
}

func TestAReaderWhoseInterruptEndpointIsDeadIsPolled(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		thread := r.watch(r.contact)
		r.usb.Glitch(r.usb.Endpoints(0).Interrupt, unix.EPROTO, math.MaxInt)
		before := r.faults.Stats().Commands
		time.Sleep(time.Minute)
		if n := r.faults.Stats().Commands - before; n > 600 {
			r.Errorf("%d commands in a minute", n)
		}
		r.firmware.Remove(0)
		r.within(0, time.Second, func() { thread.await("-") })
	}, overUSB)
}

func TestNoiseOnABulkEndpointCostsOneCommand(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		thread := r.watch(r.contact)
		for _, endpoint := range []byte{r.usb.Endpoints(0).BulkOut, r.usb.Endpoints(0).BulkIn} {
			for _, errno := range lineErrors {
				time.Sleep(time.Second)
				before := r.card.Debits()
				r.usb.Glitch(endpoint, errno, 1)
				r.within(0, 2*time.Second, func() {
					_, err := r.send(r.contact, debit)
					r.failsWith(ccid.ErrReplyLost, err)
				})
				r.works(r.contact)
				if r.card.Debits() > before+1 {
					r.Fatal("the card was charged twice")
				}
			}
		}
		thread.await("")
	}, overUSB)
}

// pull unplugs a reader as a hand does: transfers fail until the hub has told the kernel.
func (r *rig) pull(errno unix.Errno, hubDelay time.Duration) {
	r.usb.Break(errno)
	time.AfterFunc(hubDelay, r.usb.Unplug)
}

func TestAPulledPlugIsNoFault(t *testing.T) {
	for _, errno := range lineErrors {
		for _, hubDelay := range []time.Duration{time.Millisecond, 256 * time.Millisecond, 700 * time.Millisecond} {
			for _, busy := range []bool{false, true} {
				t.Run(fmt.Sprint(errno, hubDelay, busy), func(t *testing.T) {
					on(t, func(r *rig) {
						r.start()
						thread := r.watch(r.contact)
						time.AfterFunc(time.Second, func() { r.pull(errno, hubDelay) })
						if busy {
							r.faults.Script(fault.Fault{Kind: fault.Hang, On: wire.XfrBlock})
							_, err := r.send(r.contact, debit)
							r.failsWith(ccid.ErrUnplugged, err)
						}
						thread.await("!")
						time.Sleep(time.Minute)
						r.errorsLogged()
					}, overUSB)
				})
			}
		}
	}
}

func TestAPulledTokenIsNoFault(t *testing.T) {
	forBothICCDVersions(t, 0x00020840, func(r strictRig) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.pull(unix.EPROTO, 256*time.Millisecond)
		_, err := r.send(0, debit)
		r.failsWith(ccid.ErrUnplugged, err)
		r.errorsLogged()
	})
}

func TestNoReplyWaitsForAnEmptyPacketWhateverCameBefore(t *testing.T) {
	run(t, overUSB, virtual.ACR1281U("532.02"), usbdev.Options{ZeroPacket: usbdev.ZeroPacketNever}, func(r *rig) {
		r.start()
		r.within(0, 0, func() {
			for _, length := range []int{260, 260, 128, 260, 64, 400, 192, 13, 522, 512} {
				size := length - 12
				r.expect(r.contact, []byte{0x80, 0xE0, byte(size >> 8), byte(size), 0, 0, 0}, append(isocard.Pattern(size), 0x90, 0))
			}
		})
	})
}
