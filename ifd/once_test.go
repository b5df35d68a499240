package ifd

import (
	"bytes"
	"slices"
	"testing"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/internal/rig/fault"
)

func TestADecrementAndAWrongPINCountOnceUnderEveryFault(t *testing.T) {
	faults := slices.Concat(fault.Survivable(), fault.Fatal(), fault.Line(), []fault.Fault{{Kind: fault.LoseReplyToEvent}})
	for _, f := range faults {
		t.Run(f.Kind.String(), func(t *testing.T) {
			on(t, func(r *rig) {
				r.must(r.firmware.Insert(r.contactless.slot(), chips.New(family.ByName("mifare1k").New(), nil)))
				r.start()
				r.connect(r.contactless)
				ok := hex("90 00")
				r.expect(r.contactless, hex("FF 86 00 00 05 01 00 04 60 20"), ok)
				r.expect(r.contactless, hex("FF D7 00 05 05 00 00 00 00 64"), ok)
				// strike returns 1 if the command must have run.
				strike := func(lun Lun, command, reply string) (atLeast int) {
					r.faults.Script(onAPDU(f))
					got, err := r.send(lun, hex(command))
					r.faults.Clear()
					if err != nil {
						return 0
					} else if !bytes.Equal(got, hex(reply)) {
						r.Fatalf("%s gave %X", command, got)
					}
					return 1
				}

				atLeast := strike(r.contactless, "FF D7 00 05 05 02 00 00 00 01", "90 00")
				value, err := r.send(r.contactless, hex("FF B1 00 05 04"))
				if err != nil || len(value) != 6 || value[3] < 99 || int(value[3]) > 100-atLeast {
					r.Errorf("the value is %X, %v", value, err)
				}
				atLeast = strike(r.contact, "00 20 00 00 04 30 30 30 30", "63 C2")
				if tries := r.card.Tries(); tries < 2 || tries > 3-atLeast {
					r.Errorf("%d tries are left", tries)
				}
			})
		})
	}
}
