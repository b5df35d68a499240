package e2e

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/fwmsg"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// startOnLine starts pcscd with one ACR1281S-C1, at a DEVICENAME of the scheme.
func startOnLine(t *testing.T, scheme string, options serialport.Options, settings string) (*serialport.Port, *pcscd.Daemon, suite.Reader) {
	t.Helper()
	firmware := virtual.New(virtual.ACR1281S())
	var port *serialport.Port
	var err error
	if scheme == "tcp" {
		port, err = serialport.Listen(firmware.Interface(0), options)
	} else {
		port, err = serialport.New(filepath.Join(t.TempDir(), "tty"), firmware.Interface(0), options)
	}
	testutil.Must(t, err)
	t.Cleanup(port.Close)
	d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Gate", Device: scheme + ":" + port.Path()}}, Settings: settings})
	return port, d, suite.Find(t, "Gate", firmware)
}

// eventuallyEchoes connects anew until the card echoes so many bytes.
func eventuallyEchoes(t *testing.T, slot string, size int) {
	t.Helper()
	ctx := pcscd.Context(t)
	command, reply := suite.Echo(isocard.Pattern(size))
	testutil.Eventually(t, fmt.Sprint("the card echoes ", size, " bytes"), func() bool {
		card, err := ctx.Connect(slot, pcsc.Shared, pcsc.AnyProtocol)
		if err != nil {
			return false
		}
		defer card.Disconnect(pcsc.Leave) //nolint:errcheck // the card may be gone
		got, err := card.Transmit(command)
		return err == nil && string(got) == string(reply)
	})
}

func TestADecrementRunsOnceOnACongestedLine(t *testing.T) {
	port, _, r := startOnLine(t, "serial", serialport.Options{}, "")
	testutil.Must(t, port.Faults().Firmware().Insert(0, chips.New(family.ByName("mifare1k").New(), nil)))
	pcscd.WaitCard(t, r.Slots[0])
	card := pcscd.Connect(t, r.Slots[0])
	pcscd.Expect(t, card, "FF 86 00 00 05 01 00 04 60 20", "90 00")
	pcscd.Expect(t, card, "FF D7 00 05 05 00 00 00 00 64", "90 00")

	port.SetFlaws(serialport.Flaws{Delay: 1400 * time.Millisecond})
	pcscd.Expect(t, card, "FF B1 00 05 04", "00 00 00 64 90 00")
	time.Sleep(375 * time.Millisecond) // so that the repeats of that reply arrive just after the decrement's NAKs
	pcscd.Expect(t, card, "FF D7 00 05 05 02 00 00 00 01", "90 00")
	port.SetFlaws(serialport.Flaws{})
	pcscd.Expect(t, card, "FF B1 00 05 04", "00 00 00 63 90 00")
}

func TestASlowCardOnTwoWireRS485(t *testing.T) {
	flaws := serialport.Flaws{Echo: true, Stray: true, Latency: 16 * time.Millisecond}
	port, d, r := startOnLine(t, "serial", serialport.Options{Flaws: flaws}, "events = false\n")
	inserted := r.Insert(t, 0)
	card := pcscd.Connect(t, r.Slots[0])
	port.Faults().Script(fault.Fault{Kind: fault.Late, On: fwmsg.XfrBlock, Delay: 1500 * time.Millisecond})
	pcscd.Expect(t, card, "80 40 00 00 05 02 50 02 52 03 00", "00 00 00 01 02 50 02 52 03 90 00") // the data looks like a removal
	eventuallyEchoes(t, r.Slots[0], 255)
	if speed, _ := port.Mode(); speed != 230400 || inserted.Debits() != 1 {
		t.Errorf("%d debits at %d baud\n%s", inserted.Debits(), speed, d.Log())
	}
}

func TestALineThatDamagesLongFramesEndsAtTheBestSpeed(t *testing.T) {
	port, d, r := startOnLine(t, "serial", serialport.Options{Flaws: serialport.Flaws{LongUpTo: 115200}}, "")
	r.Insert(t, 0)
	eventuallyEchoes(t, r.Slots[0], 200)
	d.WaitLog(t, "damages frames at 230400 baud")
	port.PowerOn()
	testutil.Eventually(t, "the reader is set up anew", func() bool { _, events := port.Mode(); return events })
	eventuallyEchoes(t, r.Slots[0], 200)
	if speed, _ := port.Mode(); speed != 115200 {
		t.Errorf("the reader is at %d baud", speed)
	}
}

func TestAReaderBehindADeviceServer(t *testing.T) {
	port, d, r := startOnLine(t, "tcp", serialport.Options{}, "")
	t.Run("every slot", r.EverySlot)
	t.Run("long APDUs", func(t *testing.T) { r.LongAPDUs(t, 1) })

	inserted := r.Insert(t, 0)
	card := pcscd.Connect(t, r.Slots[0])
	port.Faults().Script(fault.Fault{Kind: fault.LoseACKAndReply, On: fwmsg.XfrBlock})
	pcscd.Expect(t, card, "80 40 00 00 01 AA 00", "00 00 00 01 AA 90 00")

	// The connection breaks after the card has run a command.
	port.Faults().Script(fault.Fault{Kind: fault.Hang, On: fwmsg.XfrBlock})
	result := make(chan error)
	go func() {
		_, err := card.Transmit(testutil.Hex("80 40 00 00 01 AA 00"))
		result <- err
	}()
	testutil.Eventually(t, "the card has the command", func() bool { return port.Faults().Outstanding() == 1 })
	port.Unplug()
	if err := <-result; err == nil {
		t.Error("the command succeeded")
	}
	pcscd.WaitEmpty(t, r.Slots[0])
	d.WaitLog(t, "tcp:"+port.Path(), "closed the connection")
	port.Faults().Release()
	testutil.Must(t, port.Replug())
	eventuallyEchoes(t, r.Slots[0], 8)
	if speed, events := port.Mode(); speed != 9600 || events || inserted.Debits() != 2 {
		t.Errorf("%d debits at %d baud, events: %v", inserted.Debits(), speed, events)
	}
}
