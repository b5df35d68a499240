package ifd

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"goifd/internal/base/logging"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	"goifd/internal/settings/config"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// An ACR122U keeps the notices of what happened while no pcscd ran, and sends one every 32 ms.
func TestNoticesFromBeforeTheStartCostTheFirstClientNothing(t *testing.T) {
	for name, queue := range map[string][]bool{
		"out, in": {false, true}, "in, in": {true, true}, "in, out, in": {true, false, true},
		"three taps": {true, false, true, false, true, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			onBothSlots(t, func(r *rig, lun Lun) {
				r.faults.LoseEvents(1)
				r.insert(lun)
				for i, in := range queue {
					time.AfterFunc(time.Duration(29+32*i)*time.Millisecond, func() { r.faults.Inject(notice(lun, in)) })
				}
				r.open()
				thread := r.watch(lun)
				if !r.present(lun) {
					r.Fatal("the first client finds no card")
				}
				r.connect(lun)
				r.works(lun)
				time.Sleep(time.Second)
				r.works(lun)
				thread.await("")
			})
		})
	}
}

func TestAStaleRemovalBehindABusySlotCostsNothing(t *testing.T) {
	on(t, func(r *rig) {
		r.card = r.insert(r.contact)
		thread := r.inSession(r.contactless)
		r.connect(r.contact)
		slow := r.hang(r.contact)
		r.faults.Inject(notice(r.contactless, false))
		time.AfterFunc(5*time.Second, r.faults.Release)
		_, err := r.send(r.contactless, debit)
		r.must(<-slow)
		r.must(err)
		thread.await("")
	}, inProcess, overUSB)
}

func TestACardsAnswerMayComeAsAStatusOrAnEscapesReply(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		retype := func(on, kind byte) {
			r.faults.Script(fault.Fault{Kind: fault.Rewrite, On: on, Rewrite: func(_, reply []byte) [][]byte {
				return [][]byte{append([]byte{kind}, reply[1:]...)}
			}})
		}
		for i, kind := range []byte{0x81, 0x83} {
			retype(wire.PowerOn, kind)
			r.connect(r.contact)
			retype(wire.XfrBlock, kind)
			r.expect(r.contact, debit, debited(i+1))
		}
		retype(wire.XfrBlock, 0x82) // whose data are the slot's parameters
		if got, err := r.send(r.contact, debit); err == nil {
			r.Errorf("got %X", got)
		}
	}, inProcess, overUSB)
}

func TestAnACR122UsSeqMayLagOnAnyCommand(t *testing.T) {
	run(t, overUSB, acr122u(0x0207), usbdev.Options{}, func(r *rig) {
		var previous []byte
		r.faults.Script(fault.Fault{Kind: fault.Rewrite, Times: fault.Always, Rewrite: func(_, reply []byte) [][]byte {
			reply = slices.Clone(reply)
			reply[6]--
			messages := [][]byte{previous, reply}
			previous = reply
			return messages
		}})
		r.start()
		for i := range 600 {
			r.expect(r.contact, debit, debited(i+1))
		}
	})
}

// pcscd asks for presence first, and its start waits there. Other hosts need not.
func TestAPowerUpStraightAfterOpenWaitsForTheReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, src := New(logging.Logger{}), slowSource(t, virtual.ACR1281U("532.02"), 2*time.Second, false)
		h.loadSettings = func([]string) (config.Settings, error) { return config.Default(), nil }
		h.resolve = func(string) (*source, error) { return src, nil }
		if err := h.Open(0, "test"); err != nil {
			t.Fatal(err)
		}
		defer h.Close(0)
		if _, err := h.PowerUp(0, make([]byte, 33)); err != nil {
			t.Error(err)
		}
	})
}
