//go:build bench

package serial

import (
	"testing"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
	"goifd/test/bench"
)

func TestWholeCard(t *testing.T) {
	for _, c := range []struct {
		chip, prepare string
		slot, size    int
		read          []string
		fewest        int
	}{
		// Each of 40 sectors takes an authentication, a read of its data blocks and one of its
		// trailer, which the manual bars from a multi-block read.
		{"mifare4k", "FF 82 00 20 06 FF FF FF FF FF FF", 0, 4096, []string{"FF 86 00 00 05 01 00 00 60 20", "FF B0 00 00 00 10 00"}, 40 * 3},
		// A read gives at most 255 bytes, within one of two halves.
		{"at24c1024", "FF A4 00 00 01 02", 1, 1 << 17, []string{"FF B0 00 00 00 00 00", "FF B1 00 00 00 00 00"}, 2 * (1<<16/255 + 1)},
	} {
		t.Run(c.chip, func(t *testing.T) {
			port, r := start(t, serialport.Options{})
			if err := r.Firmware.Insert(c.slot, chips.New(family.ByName(c.chip).New(), nil)); err != nil {
				t.Fatal(err)
			}
			card := pcscd.Connect(t, r.Slots[c.slot])
			pcscd.Expect(t, card, c.prepare, "90 00")
			row := bench.NewRow("Reading a whole "+c.chip+": exchanges with the reader", goifd)
			for range bench.Rounds(t) {
				before, size := port.Faults().Stats().ByType[wire.XfrBlock], 0
				for _, command := range c.read {
					size += len(pcscd.Transmit(t, card, testutil.Hex(command))) - 2
				}
				if size != c.size {
					t.Fatalf("read %d bytes of %d", size, c.size)
				}
				row.Add(goifd, float64(port.Faults().Stats().ByType[wire.XfrBlock]-before))
			}
			row.AtMost(float64(c.fewest))
		})
	}
}
