//go:build vm

package vm

import (
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// Asked for more than 115200 baud on a 16550A, Linux keeps the old speed and reports success.
func TestABuiltInPortKeepsItsReader(t *testing.T) {
	firmware := virtual.New(virtual.ACR1281S())
	port, err := serialport.OnUART("/dev/ttyS1", "/dev/ttyS2", firmware.Interface(0), serialport.Options{})
	testutil.Must(t, err)
	t.Cleanup(port.Close)
	d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Gate", Device: "serial:" + port.Path()}}})
	for _, restart := range []bool{false, true} {
		if restart {
			d.Restart(t)
		}
		r := suite.Find(t, "Gate", firmware)
		r.Insert(t, 0)
		command, reply := suite.Echo(isocard.Pattern(255))
		pcscd.ExpectBytes(t, pcscd.Connect(t, r.Slots[0]), command, reply)
		if speed, events := port.Mode(); speed != 115200 || !events || len(d.LogLines("going slower")) > 0 {
			t.Fatalf("the reader is at %d baud, events: %v\n%s", speed, events, d.Log())
		}
		r.Remove(t, 0)
	}
}
