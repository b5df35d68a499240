//go:build vm

package vm

import (
	"errors"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/tool/pcsc"
	wire "goifd/internal/wire/fwmsg"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// patientDriver rules out the timeout as the reason that a wait ends.
var patientDriver = pcscd.Options{Settings: "timeout = \"10m\"\n"}

const debit = "80 40 00 00 04"

// duringDebit calls disturb while a debit that has run waits for its reply, and returns the client's error.
func duringDebit(t *testing.T, r usbReader, card *isocard.Card, disturb func()) error {
	t.Helper()
	connection := pcscd.Connect(t, r.Slots[0])
	r.device.Faults(0).Script(fault.Fault{Kind: fault.Swallow, On: wire.XfrBlock})
	before := card.Debits()
	ended := make(chan error, 1)
	go func() {
		_, err := connection.Transmit(testutil.Hex(debit))
		ended <- err
	}()
	testutil.Eventually(t, "the card has run the debit", func() bool { return card.Debits() > before })
	disturb()
	select {
	case err := <-ended:
		return err
	case <-time.After(30 * time.Second):
		t.Fatal("the client is still waiting")
		return nil
	}
}

func expectOneDebit(t *testing.T, reader string) {
	t.Helper()
	pcscd.Expect(t, pcscd.Connect(t, reader), "80 42 00 00 04", "00 00 00 01 90 00")
}

func TestUnplugDuringACommand(t *testing.T) {
	d := pcscd.Start(t, patientDriver)
	r := plugReader(t, virtual.ACR1281U("532.02"), usbdev.Options{})
	if err := duringDebit(t, r, r.Insert(t, 0), func() { r.unplug(t) }); err == nil {
		t.Error("the command succeeded")
	}
	if lines := d.LogLines("goifd"); len(lines) > 1 {
		t.Errorf("one unplug was logged as %q", lines)
	}
	r.port.Replug(t)
	expectOneDebit(t, suite.Find(t, "ACR1281U", r.Firmware).Slots[0])
}

func TestCardRemovalDuringASwallowedCommand(t *testing.T) {
	pcscd.Start(t, patientDriver)
	for _, profile := range []virtual.Profile{virtual.ACR3901U(), virtual.Jinmuyu("MR801")} { // with and without events
		t.Run(profile.Model.Key, func(t *testing.T) {
			r := plugReader(t, profile, usbdev.Options{})
			card := r.Insert(t, 0)
			if err := duringDebit(t, r, card, func() { r.Remove(t, 0) }); !errors.Is(err, pcsc.ErrNoCard) {
				t.Errorf("the client got %v", err)
			}
			if err := r.Firmware.Insert(0, card); err != nil {
				t.Fatal(err)
			}
			expectOneDebit(t, r.Slots[0])
		})
	}
}

func TestReaderThatIsSilentUntilAUSBReset(t *testing.T) {
	pcscd.Start(t, pcscd.Options{})
	firmware := virtual.New(virtual.ACR3901U())
	device := usbdev.Of(firmware, usbdev.Options{})
	device.Faults(0).Deafen(fault.Reset)
	usbip.Plug(t, device)
	suite.Find(t, "ACR3901U", firmware).EverySlot(t)
	if stats := device.Faults(0).Stats(); stats.ClearHalts == 0 || stats.Resets != 1 {
		t.Errorf("want the halts cleared and one reset, got %d and %d", stats.ClearHalts, stats.Resets)
	}
}

func TestUSBResetFromOutsideIsARemovalAndAnInsertion(t *testing.T) {
	pcscd.Start(t, patientDriver)
	r := plugReader(t, virtual.ACR1281U("532.02"), usbdev.Options{})
	card := r.Insert(t, 0)
	reset := func() {
		before := pcscd.WaitState(t, r.Slots[0], "has a state", func(pcsc.State) bool { return true }).State.Events()
		r.port.Reset(t)
		pcscd.WaitState(t, r.Slots[0], "has lost and regained its card", func(s pcsc.State) bool {
			return s.Has(pcsc.StatePresent) && s.Events() >= before+2
		})
	}

	idle := pcscd.Connect(t, r.Slots[0])
	reset()
	if _, err := idle.Transmit(testutil.Hex(debit)); !errors.Is(err, pcsc.ErrRemovedCard) {
		t.Errorf("a connection from before the reset: %v", err)
	}
	if err := duringDebit(t, r, card, reset); err == nil {
		t.Error("a command that the reset cut off succeeded")
	}
	expectOneDebit(t, r.Slots[0])
}

func TestRepliesAtPacketBoundaries(t *testing.T) {
	d := pcscd.Start(t, patientDriver)
	for name, habit := range map[string]usbdev.ZeroPacket{
		"empty packet present": usbdev.ZeroPacketWhenDue,
		"empty packet missing": usbdev.ZeroPacketNever,
		"empty packet stray":   usbdev.ZeroPacketAlways,
	} {
		t.Run(name, func(t *testing.T) {
			r := plugReader(t, virtual.ACR3901U(), usbdev.Options{ZeroPacket: habit})
			r.Insert(t, 0)
			card := pcscd.Connect(t, r.Slots[0])
			watchdog := time.AfterFunc(30*time.Second, r.device.Unplug)
			defer watchdog.Stop()
			echo := func(messageLength int) {
				command, reply := suite.Echo(isocard.Pattern(messageLength - wire.HeaderLength - 2))
				pcscd.ExpectBytes(t, card, command, reply)
			}
			for _, length := range []int{63, 64, 65, 128, 64, 64, 61, 192, 13} { // 61 fills the command's packet
				echo(length)
			}
			for _, padding := range []int{1, 50, 64, 49172} {
				for _, length := range []int{14, 64} {
					r.device.Faults(0).Script(fault.Fault{Kind: fault.Pad, On: wire.XfrBlock, N: padding})
					echo(length)
					echo(20)
				}
			}
			if lines := d.LogLines("goifd"); len(lines) > 0 {
				t.Errorf("logged %q", lines)
			}
		})
	}
}
