package ifd

import (
	"bytes"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	"goifd/internal/wire/codes"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

func TestTheEventThreadSeesEveryCard(t *testing.T) {
	for name, events := range map[string]bool{"events": true, "polling": false} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				r.settings.Events = events
				r.open()
				for _, lun := range []Lun{r.contact, r.contactless} {
					thread := r.watch(lun)
					r.insert(lun)
					thread.await("+")
					r.firmware.Remove(lun.slot())
					thread.await("+-")
				}
				if r.transport == overLine {
					if _, on := r.line.Mode(); on != events {
						r.Errorf("the reader's events are on: %v", on)
					}
				}
			})
		})
	}
}

func TestASwapIsARemovalAndAnInsertion(t *testing.T) {
	on(t, func(r *rig) {
		r.open()
		thread := r.watch(r.contact)
		r.insert(r.contact)
		thread.await("+")
		r.insert(r.contact) // never powered
		thread.await("+-+")
		r.connect(r.contact)
		next := r.insert(r.contact)
		thread.await("+-+-+")
		_, err := r.send(r.contact, debit)
		r.failsWith(ccid.ErrNoCard, err)
		if next.Runs() > 0 {
			r.Error("a command meant for the old card reached the new one")
		}
	})
}

func TestASwapShowsWithNoEvent(t *testing.T) {
	on(t, func(r *rig) {
		r.settings.Events = false
		r.faults.LoseEvents(fault.Always)
		r.start()
		thread := r.watch(r.contact)
		r.insert(r.contact)
		thread.await("-+")
	})
}

func TestClientThreadsCannotSwallowARemoval(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		time.Sleep(2 * time.Second)
		r.must(r.Poll(r.contact, 0))
		r.insert(r.contact)
		r.must(r.Poll(r.contact, time.Minute))
		for range 3 {
			if r.present(r.contact) {
				r.Fatal("the new card shows before the event thread has come round")
			}
		}
		r.within(20*time.Millisecond, 50*time.Millisecond, func() { r.must(r.Poll(r.contact, time.Minute)) })
		if !r.present(r.contact) {
			r.Fatal("the new card does not show")
		}
	}, inProcess, overUSB)
}

func TestPresenceStaysTrueWhenAnEventIsLost(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		time.Sleep(200 * time.Millisecond)
		r.faults.LoseEvents(fault.Always)
		r.firmware.Remove(r.contact.slot())
		if r.transport == overLine {
			r.watch(r.contactless)
			r.insert(r.contactless)
			r.threads[r.contactless].await("+") // by the heartbeat
		}
		if r.present(r.contact) {
			r.Error("the card still shows")
		}
	})
}

func TestAnInsertionsOwnEventIsNoSwap(t *testing.T) {
	on(t, func(r *rig) {
		r.faults.LoseEvents(1)
		r.start()
		thread := r.watch(r.contact)
		r.faults.Inject([]byte{wire.NotifySlotChange, 0x03})
		time.Sleep(time.Second)
		r.works(r.contact)
		thread.await("")
	}, inProcess, overUSB)
}

func TestAnIdleReaderGetsNoCommands(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		for lun := range Lun(3) {
			r.watch(lun)
		}
		time.Sleep(time.Second)
		before := r.faults.Stats().Commands
		time.Sleep(9 * time.Minute)
		if n := r.faults.Stats().Commands - before; n != 0 {
			r.Errorf("%d commands", n)
		}
	}, inProcess, overUSB)
}

func TestThreeCommandsTakeACardFromArrivalToItsFirstReply(t *testing.T) {
	on(t, func(r *rig) {
		r.open()
		thread := r.watch(r.contactless)
		time.Sleep(time.Second)
		before := r.faults.Stats().Commands
		r.insert(r.contactless)
		thread.await("+")
		r.connect(r.contactless)
		r.expect(r.contactless, hex("FF CA 00 00 00"), hex("A2 9F 47 15 90 00"))
		if n := r.faults.Stats().Commands - before; n != 3 {
			r.Errorf("%d commands", n)
		}
	}, inProcess, overUSB)
}

func TestAStopIsRememberedAndUsedOnce(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.must(r.StopPoll(0))
		r.within(0, 0, func() { r.must(r.Poll(0, time.Minute)) })
		r.within(time.Minute, time.Minute, func() { r.must(r.Poll(0, time.Minute)) })
		time.AfterFunc(time.Second, func() { _ = r.StopPoll(0) })
		r.within(time.Second, time.Second, func() { r.must(r.Poll(0, time.Minute)) })
		r.within(time.Minute, time.Minute, func() { r.must(r.Poll(0, time.Minute)) })
	}, inProcess)
}

func TestAnEmptySAMSlotReadsEmptyAndCanBeProbedAgain(t *testing.T) {
	on(t, func(r *rig) {
		state := func(in string, want byte) {
			r.Helper()
			if got, err := r.control(r.sam, uint32(codes.SAMState), hex(in)); err != nil || !bytes.Equal(got, []byte{want}) {
				r.Fatalf("%q gave %X, %v", in, got, err)
			}
		}
		r.open()
		thread := r.watch(r.sam)
		state("", 0)
		state("01", 0)
		r.faults.LoseEvents(fault.Always)
		sam := isocard.New(nil)
		r.must(r.firmware.Insert(2, sam))
		state("", 0)
		state("01", 1)
		thread.await("+")
		r.connect(r.sam)
		resets := sam.Resets()
		state("01", 1)
		r.works(r.sam)
		if sam.Resets() != resets {
			r.Error("a SAM in use was reset")
		}
		state("00", 0)
		thread.await("+-")
		r.errorsLogged()
		_, err := r.control(r.contact, uint32(codes.SAMState), hex("00"))
		r.failsWith(ccid.ErrNotSupported, err)
	})
}

func TestASlotThatDoesNotExistCostsOnlyItself(t *testing.T) {
	run(t, overUSB, virtual.MR800(), usbdev.Options{}, func(r *rig) {
		r.contactless = 0
		r.insert(0)
		r.open()
		r.connect(0)
		r.works(0)
		time.Sleep(time.Minute)
		asked := 0
		for _, command := range r.faults.Commands() {
			if wire.Message(command).Slot() == 1 {
				asked++
			}
		}
		if r.present(1) || asked != 1 {
			r.Errorf("slot 1 shows a card, or was asked %d times", asked)
		}
		r.errorsLogged()
	})
}
