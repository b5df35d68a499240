//go:build vm

package vm

import (
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/gadget"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/tool/pcsc"
	wire "goifd/internal/wire/fwmsg"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

func TestUSBModelsWithRealPackets(t *testing.T) {
	d := pcscd.Start(t, patientDriver)
	for _, c := range []struct {
		name    string
		profile virtual.Profile
		habit   usbdev.ZeroPacket
		longest int
	}{
		{"ACR1281U", virtual.ACR1281U("532.02"), usbdev.ZeroPacketWhenDue, 1500},
		{"ACR1281U, empty packet missing", virtual.ACR1281U("532.02"), usbdev.ZeroPacketNever, 1500},
		{"ACM1281U, empty packet stray", virtual.ACM1281U(), usbdev.ZeroPacketAlways, 1500},
		{"ACR3901U, empty packet missing", virtual.ACR3901U(), usbdev.ZeroPacketNever, 255},
		{"Jinmuyu", virtual.Jinmuyu("MR801"), usbdev.ZeroPacketWhenDue, 1500},
	} {
		t.Run(c.name, func(t *testing.T) {
			firmware := virtual.New(c.profile)
			device := usbdev.Of(firmware, usbdev.Options{ZeroPacket: c.habit})
			port := gadget.Plug(t, device)
			r := suite.Find(t, c.profile.Model.Name, firmware)
			r.EverySlot(t)

			card := r.Insert(t, 0)
			connection := pcscd.Connect(t, r.Slots[0])
			for _, length := range []int{200, 200, 128, 200, 64, 64, 63, 65, 256, 192, 13} { // like commands, for unlike replies
				size := length - wire.HeaderLength - 2
				pcscd.ExpectBytes(t, connection, []byte{0x80, 0xE0, 0, byte(size), 0}, append(isocard.Pattern(size), 0x90, 0))
			}
			for _, size := range []int{49, 113, c.longest} { // the first two fill the command's packets
				command, reply := suite.Echo(isocard.Pattern(size))
				pcscd.ExpectBytes(t, connection, command, reply)
			}

			device.Faults(0).Script(fault.Fault{Kind: fault.Swallow, On: wire.XfrBlock})
			ended := make(chan error, 1)
			go func() {
				_, err := connection.Transmit(testutil.Hex(debit))
				ended <- err
			}()
			testutil.Eventually(t, "the card has run the debit", func() bool { return card.Debits() == 1 })
			port.Unplug(t)
			if err := <-ended; err == nil {
				t.Error("a command outlived its reader")
			}
			pcscd.WaitReaders(t, c.profile.Model.Name, 0)
			if lines := d.LogLines("goifd"); len(lines) > 0 {
				t.Errorf("logged %q", lines)
			}
		})
	}
}

func TestAReaderThatTheKernelSuspendedServesTheFirstClient(t *testing.T) {
	firmware := virtual.New(virtual.ACR3901U())
	testutil.Must(t, firmware.Insert(0, isocard.New(nil)))
	gadget.Plug(t, usbdev.Of(firmware, usbdev.Options{})).Suspend(t)
	pcscd.Start(t, pcscd.Options{})
	card, err := pcscd.Context(t).Connect(pcscd.WaitReaders(t, "ACR3901U", 1)[0], pcsc.Shared, pcsc.AnyProtocol)
	testutil.Must(t, err)
	pcscd.Expect(t, card, debit, "00 00 00 01 90 00")
}
