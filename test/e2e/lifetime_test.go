package e2e

import (
	"path/filepath"
	"strings"
	"syscall"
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

// door is a serial reader with a card in its contact slot.
type door struct {
	*serialport.Port
	firmware *virtual.Firmware
	card     *isocard.Card
}

func newDoor(t *testing.T) door {
	d := door{firmware: virtual.New(virtual.ACR1281S()), card: isocard.New(nil)}
	var err error
	if d.Port, err = serialport.New(filepath.Join(t.TempDir(), "tty"), d.firmware.Interface(0), serialport.Options{}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	if err := d.firmware.Insert(1, d.card); err != nil {
		t.Fatal(err)
	}
	return d
}

func (d door) options() pcscd.Options {
	return pcscd.Options{Readers: []pcscd.Entry{{Name: "Door", Device: "serial:" + d.Path()}}}
}

func (d door) connect(t *testing.T) *pcsc.Card {
	card := pcscd.Connect(t, pcscd.WaitReaders(t, "Door", 3)[1])
	pcscd.Expect(t, card, "80 D2 00 00 01 55", "55 90 00")
	return card
}

func TestTheDriverLivesThroughPcscdsSignals(t *testing.T) {
	for name, daemon := range map[string]bool{"foreground": false, "daemon": true} {
		t.Run(name, func(t *testing.T) {
			reader := newDoor(t)
			options := reader.options()
			options.Daemon = daemon
			d := pcscd.Start(t, options)
			card := reader.connect(t)
			for range 20 {
				for _, signal := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGURG} {
					d.Signal(t, signal)
					pcscd.Expect(t, card, "80 D2 00 00 01 55", "55 90 00")
				}
			}
			for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM} {
				if status := d.Stop(t, signal); status < 0 {
					t.Errorf("%v killed pcscd before it could end", signal)
				}
				d.Start(t)
				reader.connect(t)
			}
		})
	}
}

// On SIGINT pcscd waits for a running command before it closes a reader, so it ends only because the
// command does. SIGTERM, which systemd sends, ends it at once.
func TestPcscdEndsDuringASilentCommand(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			reader := newDoor(t)
			options := reader.options()
			options.Settings = `timeout = "2s"`
			d := pcscd.Start(t, options)
			card := reader.connect(t)
			reader.Faults().Script(fault.Fault{Kind: fault.Hang, On: wire.XfrBlock})
			failed := make(chan error)
			go func() {
				_, err := card.Transmit(testutil.Hex("80 40 00 00 00"))
				failed <- err
			}()
			testutil.Eventually(t, "the command is outstanding", func() bool { return reader.Faults().Outstanding() > 0 })
			killed := d.Stop(t, signal) < 0
			// Once the driver has returned, pcscd 2 can crash in the client's thread: it has freed its readers under it.
			ownFault := signal == syscall.SIGINT && len(d.LogLines("Card not transacted")) > 0 &&
				!strings.Contains(pcscd.Run(t, "pcscd", "--version"), "version 1.")
			if killed && !ownFault || strings.Contains(d.Log(), "goroutine ") {
				t.Error("pcscd was killed before it could end")
			}
			if <-failed == nil || reader.card.Debits() != 1 {
				t.Errorf("the command succeeded, or ran %d times", reader.card.Debits())
			}
		})
	}
}

// swap puts a new card in, and checks that clients get two events. It follows pcscd's log, which
// needs --info, since libpcsclite 2.5.1 fails on an event in the instant that a wait begins.
func (d door) swap(t *testing.T, daemon *pcscd.Daemon, name string) *isocard.Card {
	t.Helper()
	before := pcscd.WaitState(t, name, "a card", func(s pcsc.State) bool { return s.Has(pcsc.StatePresent) })
	atrs, next := len(daemon.LogLines("Card ATR:")), isocard.New(nil)
	if err := d.firmware.Insert(1, next); err != nil {
		t.Fatal(err)
	}
	testutil.Eventually(t, "pcscd has the new card", func() bool { return len(daemon.LogLines("Card ATR:")) > atrs })
	pcscd.WaitState(t, name, "two events", func(s pcsc.State) bool { return s.Events() == before.State.Events()+2 })
	return next
}

func TestASwapReachesClientsAndTheirOldHandles(t *testing.T) {
	reader := newDoor(t)
	options := reader.options()
	options.Args = []string{"--info"}
	d := pcscd.Start(t, options)
	name := pcscd.WaitReaders(t, "Door", 3)[1]
	for range 5 {
		old := reader.connect(t)
		next := reader.swap(t, d, name)
		if _, err := old.Transmit(testutil.Hex("80 40 00 00 00")); err == nil || next.Debits() > 0 {
			t.Fatal("the old handle reached the new card")
		}
	}
}

func TestASerialReaderComesBackUnderPcscd(t *testing.T) {
	reader := newDoor(t)
	reader.Unplug()
	d := pcscd.Start(t, reader.options())
	name := pcscd.WaitReaders(t, "Door", 3)[1]
	for _, leave := range []func(){reader.Unplug, reader.PowerOff, func() {}} {
		pcscd.WaitEmpty(t, name)
		reader.PowerOn()
		if err := reader.Replug(); err != nil {
			t.Fatal(err)
		}
		reader.connect(t)
		leave()
	}
	if lines := d.LogLines("goifd:"); len(lines) != 1 {
		t.Errorf("a reader that comes and goes logged %q", lines)
	}
}
