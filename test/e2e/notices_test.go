package e2e

import (
	"testing"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	wire "goifd/internal/wire/fwmsg"
)

func TestAStartUpNoticeAndAStaleOneCostTheFirstClientNothing(t *testing.T) {
	reader := newDoor(t)
	contactPowerOn := func(command []byte) bool { return wire.Message(command).Slot() == 1 }
	reader.Faults().Script(fault.Fault{
		Kind: fault.Rewrite, On: wire.PowerOn, Match: contactPowerOn,
		Rewrite: func(_, reply []byte) [][]byte { return [][]byte{testutil.Hex("50 0C"), reply} },
	})
	pcscd.Start(t, reader.options())
	name := pcscd.Readers(t, "Door")[1]
	card, err := pcscd.Context(t).Connect(name, pcsc.Shared, pcsc.AnyProtocol)
	if err != nil {
		t.Fatal(err)
	}
	pcscd.Expect(t, card, "80 D2 00 00 01 55", "55 90 00")

	asked := reader.Faults().Stats().Commands
	reader.Faults().Inject(testutil.Hex("50 08"))
	testutil.Eventually(t, "the driver has asked", func() bool { return reader.Faults().Stats().Commands > asked })
	pcscd.Expect(t, card, "80 D2 00 00 01 55", "55 90 00")
}
