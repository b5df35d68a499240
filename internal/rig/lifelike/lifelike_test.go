package lifelike

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	"goifd/virtual"
)

const ms = time.Millisecond

func TestRepliesAndNoticesTakeTheirTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		firmware := virtual.New(virtual.ACR3901U())
		device := Wrap(firmware.Interface(0), Real())
		link := virtual.Open(device).Transport
		expect := func(kind byte, least, most time.Duration) {
			t.Helper()
			began := time.Now()
			m, err := link.Receive(began.Add(time.Second))
			if took := time.Since(began); err != nil || m[0] != kind || took < least || took > most {
				t.Fatalf("got % X, %v after %v; want %02X after %v to %v", m, err, took, kind, least, most)
			}
		}
		powerOn, status := testutil.Hex("62 00000000 00 01 000000"), testutil.Hex("65 00000000 00 02 000000")

		testutil.Must(t, firmware.Insert(0, isocard.New(nil)))
		expect(0x50, 1, 16*ms)
		for range 20 {
			device.Command(powerOn)
			expect(0x80, 60*ms, 100*ms)
		}

		// A notice overtakes a reply; another reply does not.
		device.Command(powerOn)
		device.Command(status)
		Announce(device)
		expect(0x50, 1, 16*ms)
		expect(0x80, 44*ms, 100*ms)
		expect(0x81, 0, 0)

		device.Command(powerOn)
		device.Reset()
		expect(0x50, 1, 16*ms)
		if m, err := link.Receive(time.Now().Add(time.Second)); !errors.Is(err, ccid.ErrTimeout) {
			t.Errorf("% X, %v outlived a reset", m, err)
		}
	})
}
