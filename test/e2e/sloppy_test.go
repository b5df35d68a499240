package e2e

import (
	"path/filepath"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

func TestARefusedResetAndOneByteRepliesThroughPcscd(t *testing.T) {
	const echo, echoed = "80 D2 00 00 01 55", "55 90 00"
	profile := virtual.ACR1281S()
	profile.SharedMode = true
	firmware := virtual.New(profile)
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), firmware.Interface(0), serialport.Options{})
	testutil.Must(t, err)
	t.Cleanup(port.Close)
	testutil.Must(t, firmware.Insert(0, isocard.NewContactless(testutil.Hex("A2 9F 47 15"))))
	testutil.Must(t, firmware.Insert(1, isocard.New(nil)))
	faults := port.Faults()
	pcscd.Start(t, door{Port: port}.options())
	names := pcscd.WaitReaders(t, "Door", 3)

	contact := pcscd.Connect(t, names[1])
	powerOffs := faults.Stats().ByType[wire.PowerOff]
	faults.Script(fault.Fault{Kind: fault.Fail, On: wire.PowerOn, Code: wire.Mute, Match: func(command []byte) bool { return wire.Message(command).Slot() == 1 }})
	testutil.Must(t, contact.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset))
	pcscd.Expect(t, contact, echo, echoed)
	if faults.Stats().ByType[wire.PowerOff] == powerOffs {
		t.Error("no power-off followed the refused reset")
	}

	pcscd.WaitCard(t, names[0])
	direct := pcscd.Direct(t, names[0])
	faults.Script(fault.Fault{Kind: fault.Rewrite, On: wire.XfrBlock, Rewrite: func(command, _ []byte) [][]byte {
		return [][]byte{wire.Message(command).AppendReply(nil, wire.Active, 0, 0, []byte{0x7F})}
	}})
	pcscd.Expect(t, direct, "FF 00 51 7F 00", "7F 90 00")
	testutil.Must(t, direct.Disconnect(pcsc.Leave))
	tag, err := pcscd.Context(t).Connect(names[0], pcsc.Shared, pcsc.T1)
	testutil.Must(t, err)
	faults.Script(fault.Fault{Kind: fault.ShortData, On: wire.XfrBlock, N: 1})
	if got, err := tag.Transmit(testutil.Hex("FF CA 00 00 00")); err == nil {
		t.Errorf("a cut UID came back as % X", got)
	}
	pcscd.Expect(t, tag, echo, echoed)
}
