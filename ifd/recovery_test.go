package ifd

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

func TestAReaderThatIsSlowToBootOpens(t *testing.T) {
	late := func(d time.Duration) func(*rig) {
		return func(r *rig) { r.faults.Script(fault.Fault{Kind: fault.Late, Delay: d}) }
	}
	for name, c := range map[string]struct {
		boot   func(*rig)
		resets int
	}{
		"0.2 s late":    {boot: late(200 * time.Millisecond)},
		"0.8 s late":    {boot: late(800 * time.Millisecond)},
		"3.5 s late":    {boot: late(3500 * time.Millisecond)},
		"drops three":   {boot: func(r *rig) { r.faults.Script(fault.Fault{Kind: fault.Drop, Times: 3}) }},
		"halted":        {boot: func(r *rig) { r.faults.Deafen(fault.ClearHalt) }},
		"needs a reset": {boot: func(r *rig) { r.faults.Deafen(fault.Reset) }, resets: 1},
	} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				c.boot(r)
				r.within(0, 10*time.Second, r.start)
				r.works(r.contact)
				if got := r.faults.Stats().Resets; got != c.resets {
					r.Errorf("%d resets", got)
				}
				r.errorsLogged()
			}, inProcess, overUSB)
		})
	}
}

func TestAFailedStatusWithNoCardMeansEmpty(t *testing.T) {
	on(t, func(r *rig) {
		r.faults.Script(fault.Fault{Kind: fault.Fail, Code: wire.Mute, On: wire.GetSlotStatus, Times: fault.Always})
		r.within(0, time.Second, r.open)
		if r.present(r.contact) {
			r.Error("a card shows")
		}
		r.errorsLogged()
	})
}

func TestADeadReaderFailsToOpenWithin10Seconds(t *testing.T) {
	on(t, func(r *rig) {
		r.faults.Deafen(fault.Nothing)
		r.within(0, 10*time.Second, func() {
			if r.Open(0, r.name) == nil {
				r.Fatal("it opened")
			}
		})
		if r.faults.Stats().Resets != 1 || r.usb.Handles() != 0 {
			r.Errorf("%d resets, %d handles", r.faults.Stats().Resets, r.usb.Handles())
		}
		r.errorsLogged("does not answer")
		r.faults.Clear()
		r.start() // on the same Lun
	}, overUSB)
}

func TestAReaderThatWedgesIsResetAndComesBack(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		thread := r.watch(r.contact)
		time.Sleep(time.Second)
		r.faults.Deafen(fault.Reset)
		_, err := r.send(r.contact, debit)
		r.failsWith(ccid.ErrTimeout, err)
		r.within(0, 20*time.Second, func() { thread.await("-+") })
		r.connect(r.contact)
		r.works(r.contact)
	}, inProcess, overUSB)
}

func TestAStalledEndpointCostsOneCommand(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		endpoints := r.usb.Endpoints(0)
		for _, endpoint := range []byte{endpoints.BulkOut, endpoints.BulkIn, endpoints.Interrupt} {
			r.usb.Stall(endpoint)
			r.within(0, time.Second, func() { _, _ = r.send(r.contact, debit) })
			r.works(r.contact)
		}
		thread := r.watch(r.contact)
		r.firmware.Remove(0)
		r.within(0, time.Second, func() { thread.await("-") })
	}, overUSB)
}

func TestACommandThatTheReaderNeverTookIsNotSentLater(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.usb.Block(r.usb.Endpoints(0).BulkOut)
		_, err := r.send(r.contact, debit)
		r.failsWith(ccid.ErrTimeout, err)
		time.Sleep(time.Minute)
		r.connect(r.contact)
		r.works(r.contact)
		if r.card.Debits() != 0 {
			r.Error("the card was charged after its client was told of a failure")
		}
	}, overUSB)
}

func TestResumeIsARemovalAndAnInsertion(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		thread := r.watch(r.contact)
		r.usb.Reset()
		r.within(0, time.Second, func() { thread.await("-+") })
		_, err := r.send(r.contact, debit)
		r.failsWith(ccid.ErrNoCard, err)
		thread.await("-+-+")
		r.connect(r.contact)
		r.works(r.contact)
	}, overUSB)
}

func TestAnUnpluggedUSBReaderIsAnErrorAndNoRemoval(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		thread := r.watch(r.contact)
		r.usb.Unplug()
		thread.await("!")
		time.Sleep(time.Minute)
		r.errorsLogged()
		if r.usb.Handles() != 0 {
			r.Error("the device is still open")
		}
	}, overUSB)
}

func TestADeadReaderLogsOnceAndBacksOff(t *testing.T) {
	for name, kill := range map[string]func(*rig){
		"I/O errors": func(r *rig) { r.usb.Break(unix.EPROTO) },
		"silence":    func(r *rig) { r.faults.Deafen(fault.Nothing) },
	} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				r.start()
				thread := r.watch(r.contact)
				time.Sleep(time.Second)
				kill(r)
				before := r.faults.Stats().Commands
				for range 600 {
					time.Sleep(time.Second)
					r.present(r.contact)
					if _, err := r.send(r.contact, debit); err == nil {
						r.Fatal("a dead reader answered")
					}
				}
				r.errorsLogged("show empty")
				if stats := r.faults.Stats(); stats.Commands-before > 600 || stats.Resets > 1 || len(r.logged.Lines(logging.Info)) > 10 {
					r.Errorf("%d commands, %d resets, and the log", stats.Commands-before, stats.Resets)
				}
				r.usb.Break(nil)
				r.faults.Clear()
				r.within(0, 10*time.Second, func() { thread.await("-+") })
			}, overUSB)
		})
	}
}

func TestASerialPortMayComeLateAndLeave(t *testing.T) {
	on(t, func(r *rig) {
		r.line.Unplug()
		r.insert(r.contact)
		r.open()
		thread := r.watch(r.contact)
		r.must(r.line.Replug())
		thread.await("+")
		r.line.Unplug()
		thread.await("+-")
		r.must(r.line.Replug())
		thread.await("+-+")
		r.connect(r.contact)
		r.works(r.contact)
		r.errorsLogged("no such file")
	}, overLine)
}

func TestASerialReaderThatLosesPowerComesBack(t *testing.T) {
	for name, during := range map[string]bool{"idle": false, "during a command": true} {
		t.Run(name, func(t *testing.T) {
			on(t, func(r *rig) {
				r.settings.Timeout = 90 * time.Second
				r.start()
				thread := r.watch(r.contact)
				var result <-chan error
				if during {
					result = r.hang(r.contact)
				}
				r.line.PowerOn()
				thread.await("-+")
				if during && (<-result == nil || r.card.Debits() != 1) {
					r.Errorf("the command succeeded, or ran %d times", r.card.Debits())
				}
				testutil.Eventually(r, "the line is fast again", func() bool {
					speed, events := r.line.Mode()
					return speed == 230400 && events
				})
				r.connect(r.contact)
				r.works(r.contact)
				r.errorsLogged("show empty")
			}, overLine)
		})
	}
}

func TestSerialLineFaultsCostNeitherTheAnswerNorASecondRun(t *testing.T) {
	faults := append(fault.Line(),
		fault.Fault{Kind: fault.CorruptCommand, Code: 0xFE}, fault.Fault{Kind: fault.CorruptCommand, Code: 0xFD},
		fault.Fault{Kind: fault.CorruptCommand, Code: 0x99}, fault.Fault{Kind: fault.CorruptCommand, Times: 3},
		fault.Fault{Kind: fault.CorruptReply, N: 2}, fault.Fault{Kind: fault.LoseReply, N: 2},
		fault.Fault{Kind: fault.Noise, Bytes: hex("02 80 40 00 00 00")}, fault.Fault{Kind: fault.Noise, Bytes: hex("02 FF FF 03")},
		fault.Fault{Kind: fault.Split, N: 1, Delay: 5 * time.Millisecond},
		fault.Fault{Kind: fault.Late, Delay: 1200 * time.Millisecond},
	)
	for _, f := range faults {
		t.Run(f.Kind.String(), func(t *testing.T) {
			on(t, func(r *rig) {
				r.settings.Timeout = 90 * time.Second
				r.start()
				thread := r.watch(r.contact)
				r.faults.Script(onAPDU(f))
				// The data looks like an event, an ACK and an error frame.
				const frames = "02 50 08 58 03 02 00 00 03 02 FF FF 03"
				r.expect(r.contact, hex("80 40 00 00 0D"+frames+"00"), hex("00 00 00 01"+frames+"90 00"))
				r.faults.Script(onAPDU(f))
				r.expect(r.contact, hex("00 20 00 00 04 30 30 30 30"), hex("63 C2"))
				r.works(r.contact)
				if r.card.Debits() != 1 || r.card.Tries() != 2 {
					r.Errorf("%d debits, %d tries left", r.card.Debits(), r.card.Tries())
				}
				thread.await("")
				r.errorsLogged()
			}, overLine)
		})
	}
}

func TestAReplyOverwrittenByAnEventIsAnErrorAndNoSecondRun(t *testing.T) {
	on(t, func(r *rig) {
		r.settings.Timeout = 90 * time.Second
		r.start()
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.LoseReplyToEvent}))
		_, err := r.send(r.contact, debit)
		r.failsWith(ccid.ErrReplyLost, err)
		r.expect(r.contact, debit, debited(2))
	}, overLine)
}

func TestAnAbortThatIsHalfLostIsMadeAgain(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.faults.Script(fault.Fault{Kind: fault.Drop, On: wire.Abort})
		r.failsWith(ccid.ErrTimeout, <-r.hang(r.contact))
		r.works(r.contact)
	}, inProcess, overUSB)
}
