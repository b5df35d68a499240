package virtual

import (
	"bytes"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

// testHost drives one interface message by message.
type testHost struct {
	testing.TB
	*Firmware
	device Device
	reply  wire.Message
	events [][]byte
}

func newTestHost(t testing.TB, p Profile) *testHost { return connectTestHost(t, New(p), 0) }

func connectTestHost(t testing.TB, f *Firmware, n int) *testHost {
	h := &testHost{TB: t, Firmware: f, device: f.Interface(n)}
	h.device.Connect(func(m []byte) {
		if wire.IsEvent(m) {
			h.events = append(h.events, bytes.Clone(m))
		} else {
			h.reply = bytes.Clone(m)
		}
	})
	return h
}

func (h *testHost) send(kind, slot, level byte, data []byte) wire.Message {
	h.reply = nil
	h.device.Command(wire.Append(nil, kind, slot, 0, [3]byte{0, level, 0}, data))
	return h.reply
}

func (h *testHost) equal(what string, got []byte, want string) {
	h.Helper()
	if !bytes.Equal(got, testutil.Hex(want)) {
		h.Errorf("%s: got % X, want %s", what, got, want)
	}
}

// message checks a whole command against its whole reply.
func (h *testHost) message(command, want string) {
	h.Helper()
	h.reply = nil
	h.device.Command(testutil.Hex(command))
	h.equal(command, h.reply, want)
}

// escape checks the data of an Escape's reply; none stands for a failure.
func (h *testHost) escape(command, want string) {
	h.Helper()
	r := h.send(wire.Escape, 0, 0, testutil.Hex(command))
	h.equal(command, r.Data(), want)
	if failed := r.Status()&wire.Failed != 0; failed != (want == "") {
		h.Errorf("%s: bStatus is %02X", command, r.Status())
	}
}

func (h *testHost) apdu(slot byte, command, want string) {
	h.Helper()
	h.equal(command, h.send(wire.XfrBlock, slot, 0, testutil.Hex(command)).Data(), want)
}

// told checks the events since the last call.
func (h *testHost) told(want string) {
	h.Helper()
	h.equal("events", bytes.Join(h.events, nil), want)
	h.events = nil
}

func (h *testHost) insert(slot int, card Card) {
	h.Helper()
	if err := h.Insert(slot, card); err != nil {
		h.Fatal(err)
	}
}

func (h *testHost) power(slot byte) {
	h.Helper()
	if r := h.send(wire.PowerOn, slot, 0, nil); r.Status() != wire.Active {
		h.Fatalf("power on: % X", r)
	}
}

// poweredCard puts a new card into a slot of the first interface and powers it.
func (h *testHost) poweredCard(slot byte) *isocard.Card {
	h.Helper()
	card := isocard.NewContactless(testutil.Hex("A2 9F 47 15"))
	h.insert(int(slot), card)
	h.power(slot)
	return card
}
