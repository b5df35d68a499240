package ifd

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

var debit = hex("80 40 00 00 00")

func debited(count int) []byte { return []byte{0, 0, byte(count >> 8), byte(count), 0x90, 0} }

func onAPDU(f fault.Fault) fault.Fault {
	f.On = wire.XfrBlock
	return f
}

func TestLongAPDUsComeBackWhole(t *testing.T) {
	on(t, func(r *rig) {
		r.insert(r.contactless)
		r.start()
		r.connect(r.contactless)
		for _, lun := range []Lun{r.contact, r.contactless} {
			for _, size := range []int{254, 255, 256, 505, 506, 768, 65535} {
				data := isocard.Pattern(size)
				r.expect(lun, slices.Concat([]byte{0x80, 0xD2, 0, 0, 0, byte(size >> 8), byte(size)}, data), append(data, 0x90, 0))
			}
		}
	})
}

func TestTheRightReplyIsFoundAmongWrongOnes(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		faults := append(fault.Survivable(),
			fault.Fault{Kind: fault.Cut, ThenReply: true},
			fault.Fault{Kind: fault.WrongType, ThenReply: true},
			fault.Fault{Kind: fault.Echo, ThenReply: true},
			fault.Fault{Kind: fault.Pad, N: 49172},
		)
		for i, f := range faults {
			if r.transport == overLine && f.Kind == fault.Pad && f.N > 1000 {
				f.N = 1000
			}
			r.Log(f.Kind)
			r.faults.Script(onAPDU(f))
			r.expect(r.contact, debit, debited(i+1))
			r.works(r.contact)
		}
	})
}

func TestAFailedCommandRunsAtMostOnceAndTheNextWorks(t *testing.T) {
	for _, f := range fault.Fatal() {
		t.Run(f.Kind.String(), func(t *testing.T) {
			on(t, func(r *rig) {
				r.start()
				r.faults.Script(onAPDU(f))
				got, err := r.send(r.contact, debit)
				// A serial reader can show that it never took the command, or repeat the proper reply.
				// A reply of the wrong type is still the card's.
				if err == nil && (r.transport != overLine && f.Kind != fault.WrongType || !bytes.Equal(got, debited(1))) {
					r.Fatalf("got %X", got)
				}
				if r.transport == overLine {
					r.faults.Clear() // it has no Abort; the card ends by itself
				}
				r.works(r.contact)
				if r.card.Debits() > 1 {
					r.Fatalf("the card was charged %d times", r.card.Debits())
				}
			})
		})
	}
}

func TestAResponseWithoutAStatusWordIsAnError(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.ShortData}), onAPDU(fault.Fault{Kind: fault.ShortData, N: 1}),
			onAPDU(fault.Fault{Kind: fault.Fail, Code: 0xC3}))
		for range 3 {
			if got, err := r.send(r.contact, debit); err == nil || len(got) > 0 {
				r.Fatalf("got %X, %v", got, err)
			}
		}
		r.works(r.contact)
		r.errorsLogged("status word", "status word", "bError C3")
	})
}

func TestALateReplyMatchesNoLaterCommand(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		var late []byte
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.Rewrite, Rewrite: func(_, reply []byte) [][]byte {
			late = slices.Clone(reply)
			return nil
		}}))
		if _, err := r.send(r.contact, debit); !errors.Is(err, ccid.ErrTimeout) {
			r.Fatal(err)
		}
		// It comes before every reply while bSeq wraps twice.
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.Rewrite, Times: 600, Rewrite: func(_, reply []byte) [][]byte {
			return [][]byte{late, reply}
		}}))
		for range 600 {
			r.works(r.contact)
		}
	}, inProcess, overUSB)
}

func TestRepliesQueuedBeforeOpenAreDropped(t *testing.T) {
	on(t, func(r *rig) {
		for seq := range 30 {
			r.faults.Inject(wire.Append(nil, wire.SlotStatus, 0, byte(2*seq), [3]byte{wire.Absent}, nil),
				wire.Append(nil, wire.DataBlock, 0, byte(2*seq+1), [3]byte{}, hex("6F 00")))
		}
		r.start()
		r.works(r.contact)
	}, inProcess, overUSB)
}

func TestRepliesEndByLengthWhateverTheEmptyPacketDoes(t *testing.T) {
	for _, habit := range []usbdev.ZeroPacket{usbdev.ZeroPacketWhenDue, usbdev.ZeroPacketNever, usbdev.ZeroPacketAlways} {
		t.Run(fmt.Sprint(habit), func(t *testing.T) {
			run(t, overUSB, virtual.ACR1281U("532.02"), usbdev.Options{ZeroPacket: habit}, func(r *rig) {
				r.start()
				r.within(0, 0, func() {
					for _, length := range []int{63, 64, 65, 128, 64, 64, 512, 13} {
						size := length - 12
						r.expect(r.contact, []byte{0x80, 0xE0, byte(size >> 8), byte(size), 0, 0, 0}, append(isocard.Pattern(size), 0x90, 0))
					}
				})
			})
		})
	}
}

func TestAReplyCutAtAPacketsEndFailsSoon(t *testing.T) {
	run(t, overUSB, virtual.ACR1281U("532.02"), usbdev.Options{ZeroPacket: usbdev.ZeroPacketNever}, func(r *rig) {
		r.start()
		r.faults.Script(onAPDU(fault.Fault{Kind: fault.Cut, N: 10}))
		r.within(0, 3*time.Second, func() {
			if got, err := r.send(r.contact, hex("80 E0 00 3E 00")); err == nil {
				r.Fatalf("got %X", got)
			}
		})
		r.works(r.contact)
	})
}

func TestAnAPDUAllocatesNothing(t *testing.T) {
	r := newRig(t, inProcess, virtual.ACR1281U("532.02"), usbdev.Options{})
	r.resolve = func(string) (*source, error) { return direct(r.firmware.Interface(0)), nil }
	r.start()
	command, response := hex("80 D2 00 00 01 55 00"), make([]byte, 258)
	if n := testing.AllocsPerRun(1000, func() { _, _ = r.Transmit(r.contact, ccid.T1, command, response) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
	r.works(r.contact)
}
