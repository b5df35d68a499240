package ifd

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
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

func TestStaleNoticesAtAnyMomentEndNoSessionAndRepeatNoCommand(t *testing.T) {
	for seed := range uint64(100) {
		profile := virtual.ACR1281U("532.02")
		profile.SharedMode = true
		run(t, []transport{inProcess, overUSB}[seed%2], profile, usbdev.Options{}, func(r *rig) {
			random := rand.New(rand.NewPCG(seed, 11))
			upTo := func(ms int) time.Duration { return time.Duration(random.IntN(ms)) * time.Millisecond }
			r.insert(r.contact)
			threads := []*eventThread{r.inSession(r.contactless), r.watch(r.contact)}
			r.connect(r.contact)
			for range 60 {
				// An insertion's notice on the antenna cannot be told from a swap.
				stale := [][]byte{notice(r.contact, false), notice(r.contact, true), notice(r.contactless, false)}[random.IntN(3)]
				time.AfterFunc(upTo(20000), func() { r.faults.Inject(stale) })
				kind := []byte{wire.XfrBlock, wire.PowerOn, wire.SetParameters, wire.GetSlotStatus}[random.IntN(4)]
				r.faults.Script(fault.Fault{Kind: fault.Late, On: kind, Delay: upTo(2000)})
			}
			var clients sync.WaitGroup
			for _, lun := range []Lun{r.contact, r.contactless} {
				clients.Go(func() {
					for i := range 20 {
						got, err := r.send(lun, debit)
						if err == nil && i%3 == 0 {
							_, err = r.PowerUp(lun, make([]byte, 33))
						}
						if err != nil || !bytes.Equal(got, debited(i+1)) {
							r.Errorf("seed %d, slot %d, command %d: % X, %v", seed, lun, i, got, err)
							return
						}
						time.Sleep(300 * time.Millisecond)
					}
				})
			}
			clients.Wait()
			time.Sleep(time.Minute)
			for _, thread := range threads {
				thread.await("")
			}
		})
	}
}
