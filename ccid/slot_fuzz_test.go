package ccid

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/settings/config"
	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

// wildReader answers each command with the next of its input: a length, bStatus, bError, the
// header's last byte, and data.
type wildReader struct {
	steadyReader
	input *bytes.Buffer
}

func (r *wildReader) Send(m []byte) error {
	head := make([]byte, 4)
	if ccidmsg.Type(m[0]) != ccidmsg.GetSlotStatus && copy(head, r.input.Next(4)) < 4 {
		head = []byte{0, 0x42, byte(ccidmsg.ICCMute), 0}
	}
	data := r.input.Next(int(head[0]))
	r.message = append([]byte{byte(ccidmsg.Type(m[0]).AnsweredBy()), byte(len(data)), 0, 0, 0, m[5], m[6], head[1] & 0x43, head[2], head[3]}, data...)
	return nil
}

func FuzzSlotAgainstAnyReader(f *testing.F) {
	f.Add(uint32(tpduHostPPS), testutil.Hex("03 000000 3B1096 04 000000 FF109679 00 000000 02 000000 9000"))
	f.Add(uint32(characterHostPPS|featureAutoIFSD), testutil.Hex("04 000000 3B800181 00 000001 03 000000 000002 03 000000 900092"))
	f.Add(uint32(extendedAutoPPS), testutil.Hex("03 000000 3B1096 00 41FE00 00 010000 02 000000 3B00 01 000001 90 01 000002 00"))
	f.Fuzz(func(t *testing.T, features uint32, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			link := &Link{Transport: &wildReader{input: bytes.NewBuffer(input)}, Descriptor: plainDescriptor(Features(features)), Model: readers.Unknown}
			r, err := Open(t.Context(), link, Options{Settings: config.Default()})
			if err != nil {
				t.Fatal(err)
			}
			defer r.Close()
			slot, response, began := r.Slots()[0], make([]byte, 300), time.Now()
			check := func(n int, err error) {
				if err == nil && (n < 2 || n > len(response)) || err != nil && n != 0 {
					t.Fatalf("got %d, %v", n, err)
				}
			}
			for _, p := range []Protocol{T1, T0} {
				_, _ = slot.PowerOn()
				_ = slot.SetProtocol(p)
				check(slot.Transmit(p, testutil.Hex("00 B0 00 00 02"), response))
				check(slot.EnterPIN(verifyEntry(), response))
				check(slot.Transmit(p, append(testutil.Hex("00 D6 00 00 FF"), make([]byte, 255)...), response))
			}
			if took := time.Since(began); took > time.Minute {
				t.Errorf("paused for %v", took)
			}
		})
	})
}
