package ifd

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/usbdev"
	"goifd/internal/wire/codes"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/virtual"
)

// tape deals out a fuzz input, and zeros once it is used up.
type tape []byte

func (t *tape) take(n int) []byte {
	b := make([]byte, n)
	*t = (*t)[copy(b, *t):]
	return b
}

func (t *tape) byte() byte { return t.take(1)[0] }

// answer makes what a hostile reader sends for one command. Wholly random bytes would never pass the
// check of slot and bSeq, so most start from the proper reply.
func (t *tape) answer(_, reply []byte) (messages [][]byte) {
	for more := true; more; {
		how := t.byte()
		message := slices.Clone(reply)
		switch more = how >= 0xC0; how % 8 {
		case 1:
			message = t.take(int(t.byte()))
		case 2:
			message[int(t.byte())%len(message)] = t.byte()
		case 3, 4:
			data := t.take(int(t.byte()))
			message = wire.Append(nil, reply[0], reply[5], reply[6], [3]byte{0, 0, t.byte() * (how & 1)}, data)
		case 5:
			copy(message[7:10], t.take(3))
		case 6:
			messages = append(messages, []byte{wire.NotifySlotChange, t.byte()})
		}
		messages = append(messages, message)
	}
	return messages
}

// The whole driver, over USB, against a device that answers anything: it never panics or hangs, and
// success always carries a status word.
func FuzzHostileReader(f *testing.F) {
	f.Add([]byte{}, uint8(0))
	f.Add(hex("00 00 00 00 00 00 00 03 04 3B 80 01 81 00 C5 80 01 00 01 40"), uint8(2))
	f.Add(bytes.Repeat(hex("C6 03 02 01 FF 05 41 FE 00 03 02 90 00 01"), 20), uint8(4))
	f.Fuzz(func(t *testing.T, script []byte, level uint8) {
		run(t, overUSB, virtual.ACR1281U("532.02"), usbdev.Options{}, func(r *rig) {
			input := tape(script)
			r.settings.Level, r.settings.Trace, r.settings.Portable = readers.Level(level%5), level&8 != 0, level&16 != 0
			r.insert(r.contact)
			r.faults.Script(fault.Fault{Kind: fault.Rewrite, Times: fault.Always, Rewrite: input.answer})
			if r.Open(0, r.name) != nil {
				return
			}
			for range 3 {
				r.present(0)
				if n, err := r.PowerUp(0, make([]byte, 33)); err == nil && n < 2 {
					r.Fatalf("an ATR of %d bytes", n)
				}
				_ = r.SetProtocol(0, ccid.Protocol(level>>7))
				for _, command := range [][]byte{debit, hex("FF B0 00 00 00 02 00"), append(hex("80 D2 00 00 00 03 00"), make([]byte, 768)...)} {
					if got, err := r.send(0, command); (err == nil) != (len(got) >= 2) {
						r.Fatalf("got %X, %v", got, err)
					}
				}
				_, _ = r.control(0, uint32(codes.EscapePrefixed), hex("18 00"))
				_ = r.PowerDown(0)
				time.Sleep(time.Second)
			}
		})
	})
}

func FuzzTraceMasksEveryPIN(f *testing.F) {
	f.Add(byte(0), []byte("\x00\x00\x041234"))
	f.Fuzz(func(t *testing.T, class byte, rest []byte) {
		if got := showCommand(append([]byte{class, 0x20}, rest...)); len(got) > len("00 20 00 00 (masked)") {
			t.Fatal(got)
		}
		if got := showCommand(rest); len(got) > 2000 {
			t.Fatalf("%d characters", len(got))
		}
	})
}
