package ccid

import (
	"bytes"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/settings/config"
	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

// steadyReader answers from a ring of replies, so that it allocates nothing itself.
type steadyReader struct {
	atr     []byte
	ring    [][]byte
	next    int
	message []byte
}

func (r *steadyReader) Send(m []byte) error {
	var data []byte
	switch ccidmsg.Type(m[0]) {
	case ccidmsg.IccPowerOn:
		data = r.atr
	case ccidmsg.XfrBlock:
		data = r.ring[r.next%len(r.ring)]
		r.next++
	}
	r.message = append(r.message[:0], byte(ccidmsg.Type(m[0]).AnsweredBy()), byte(len(data)), 0, 0, 0, m[5], m[6], 0, 0, 0)
	r.message = append(r.message, data...)
	return nil
}

func (r *steadyReader) Receive(time.Time) ([]byte, error) { return r.message, nil }
func (*steadyReader) Wake()                               {}
func (*steadyReader) Close() error                        { return nil }

func TestAnAPDUAllocatesNothingAtAnyLevel(t *testing.T) {
	for _, c := range []struct {
		features Features
		atr      string
		ring     []string
	}{
		{extendedNegotiates, plainT1, []string{"90 00"}},
		{tpduNegotiates, plainT0, []string{"90 00"}},
		{tpduNegotiates, plainT1, []string{"00 00 02 90 00 92", "00 40 02 90 00 D2"}},
		{characterHostPPS, plainT0, []string{"D6", "90 00"}},
		{characterHostPPS, plainT1, []string{"00 00 02", "90 00 92", "00 40 02", "90 00 D2"}},
	} {
		transport := &steadyReader{atr: testutil.Hex(c.atr)}
		for _, text := range c.ring {
			transport.ring = append(transport.ring, testutil.Hex(text))
		}
		link := &Link{Transport: transport, Descriptor: plainDescriptor(c.features | featureAutoIFSD), Model: readers.Unknown}
		r, err := Open(t.Context(), link, Options{Settings: config.Default()})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(r.Close)
		slot, apdu, response := r.Slots()[0], testutil.Hex("00 D6 00 00 01 AA"), make([]byte, 2)
		if _, err := slot.PowerOn(); err != nil {
			t.Fatal(err)
		}
		allocations := testing.AllocsPerRun(100, func() {
			if n, err := slot.Transmit(Raw, apdu, response); err != nil || !bytes.Equal(response[:n], []byte{0x90, 0}) {
				t.Fatalf("got % X, %v", response[:n], err)
			}
		})
		if allocations != 0 {
			t.Errorf("features %X, ATR %s: %v allocations", c.features, c.atr, allocations)
		}
	}
}
