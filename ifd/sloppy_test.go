package ifd

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/virtual"
)

func TestATimeExtensionMayHaveAnyType(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		for i, kind := range []byte{0x81, 0x82, 0x83, 0x00} {
			r.faults.Script(onAPDU(fault.Fault{Kind: fault.Late, Delay: 100 * time.Second}))
			time.AfterFunc(80*time.Second, func() {
				sent := r.faults.Commands()
				r.faults.Inject([]byte{kind, 0, 0, 0, 0, 0, wire.Message(sent[len(sent)-1]).Seq(), 0x80, 1, 0})
			})
			r.expect(r.contact, debit, debited(i+1))
		}
	}, inProcess, overUSB)
}

func TestAReplyThatCarriesNothingOfTheCardsMayHaveAnyType(t *testing.T) {
	on(t, func(r *rig) {
		for _, kind := range []byte{wire.GetSlotStatus, wire.PowerOff, wire.Escape} {
			r.faults.Script(fault.Fault{Kind: fault.Rewrite, On: kind, Times: fault.Always, Rewrite: func(_, reply []byte) [][]byte {
				return [][]byte{append([]byte{wire.DataBlock}, reply[1:]...)}
			}})
		}
		r.within(0, 500*time.Millisecond, r.start)
		r.must(r.PowerDown(r.contact))
		r.errorsLogged()
	}, inProcess, overUSB)
}

func acr122u(bcdDevice uint16) virtual.Profile {
	profile := virtual.ACR3901U()
	profile.ID, profile.BCDDevice = readers.ID{Vendor: 0x072F, Product: 0x2200}, bcdDevice
	return profile
}

func TestAnACR122UsSeqMayLagButNoReplyComesTwice(t *testing.T) {
	for _, bcdDevice := range []uint16{0x0204, 0x0207, 0x0214} {
		run(t, overUSB, acr122u(bcdDevice), usbdev.Options{}, func(r *rig) {
			r.start()
			var previous []byte
			r.faults.Script(onAPDU(fault.Fault{Kind: fault.Rewrite, Times: fault.Always, Rewrite: func(command, reply []byte) [][]byte {
				if reply = slices.Clone(reply); len(command) > 64 {
					reply[6]--
				}
				messages := [][]byte{previous, reply}
				previous = reply
				return messages
			}}))
			r.within(0, 0, func() {
				for i := range 600 {
					data := slices.Repeat([]byte{byte(i)}, []int{10, 60, 60}[i%3])
					r.expect(r.contact, append([]byte{0x80, 0xD2, 0, 0, byte(len(data))}, data...), append(data, 0x90, 0))
				}
			})
			r.faults.Clear()
			r.faults.Script(onAPDU(fault.Fault{Kind: fault.WrongSeq, N: 254}))
			if got, err := r.send(r.contact, debit); err == nil {
				r.Errorf("a command took %X with the bSeq of the one before", got)
			}
		})
	}
}

func TestAnACR122UGetsThePowerOffThatStartsItsPolling(t *testing.T) {
	run(t, overUSB, acr122u(0x0206), usbdev.Options{}, func(r *rig) {
		r.faults.Script(fault.Fault{Kind: fault.Rewrite, On: wire.PowerOff, Rewrite: func(_, reply []byte) [][]byte {
			time.AfterFunc(650*time.Millisecond, func() { r.insert(0) })
			return [][]byte{reply}
		}})
		r.within(0, time.Second, r.open)
		if !r.present(0) {
			r.Error("the tag does not show")
		}
	})
}

// busyToken still works on a command of an earlier pcscd, and meets ours with a fault until it is done.
func (r *rig) busyToken(busy, every time.Duration, ours fault.Fault) {
	var done atomic.Bool
	ours.Times, ours.Match = fault.Always, func([]byte) bool { return !done.Load() }
	r.faults.Script(ours)
	go func() {
		for range busy / every {
			r.faults.Inject(hex("80 00 00 00 00 00 07 80 01 00"))
			time.Sleep(every)
		}
		done.Store(true)
		r.faults.Inject(hex("80 02 00 00 00 00 07 00 00 00 90 00"))
	}()
}

func (r *rig) leftAlone() {
	r.Helper()
	if stats := r.faults.Stats(); stats.Resets > 0 {
		r.Errorf("%d resets", stats.Resets)
	}
	r.errorsLogged()
}

func TestATokenThatIsBusyForAnEarlierPcscdIsWaitedFor(t *testing.T) {
	for name, ours := range map[string]fault.Fault{"dropped": {Kind: fault.Drop}, "refused": {Kind: fault.Fail, Code: 0xE0}} {
		for _, times := range [][2]time.Duration{
			{8 * time.Second, time.Second}, {time.Minute, time.Second}, {8 * time.Second, 2 * time.Second}, {time.Minute, 4 * time.Second},
		} {
			busy, every := times[0], times[1]
			t.Run(name+"/"+busy.String()+"/"+every.String(), func(t *testing.T) {
				on(t, func(r *rig) {
					r.insert(r.contact)
					r.busyToken(busy, every, ours)
					r.within(0, 13*time.Second, r.open) // pcscd has other readers
					if busy < 10*time.Second && !r.present(r.contact) {
						r.Error("the first client finds no card")
					}
					time.Sleep(busy)
					r.connect(r.contact)
					r.works(r.contact)
					r.leftAlone()
				}, inProcess, overUSB)
			})
		}
	}
}

func TestASlowFirstReplyDrawsNoAbort(t *testing.T) {
	on(t, func(r *rig) {
		r.faults.Script(fault.Fault{Kind: fault.Late, Delay: 2900 * time.Millisecond})
		r.start()
		if slices.ContainsFunc(r.faults.Commands(), func(c []byte) bool { return c[0] == wire.Abort }) {
			r.Error("the reader got an Abort")
		}
		r.leftAlone()
	}, inProcess, overUSB)
}
