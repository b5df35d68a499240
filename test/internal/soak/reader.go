package soak

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/virtual"
)

// faultRate is the share of commands that meet a fault; about one in twenty of those costs the reply.
const faultRate = 0.02

// Reader is a simulated ACR1281 whose first two slots hold cards.
type Reader struct {
	name     string // a part of its name in pcscd
	entry    pcscd.Entry
	firmware *virtual.Firmware
	faults   *fault.Injector
	mix      []fault.Fault
	replug   func()
	line     *serialport.Port // nil on USB
}

// Serial returns a reader on a pseudo-terminal.
func Serial(t *testing.T, name string) *Reader {
	return onLine(t, name, "serial:", func(d virtual.Device) (*serialport.Port, error) {
		return serialport.New(filepath.Join(t.TempDir(), "tty"), d, serialport.Options{})
	})
}

// TCP returns a serial reader behind a device server.
func TCP(t *testing.T, name string) *Reader {
	return onLine(t, name, "tcp:", func(d virtual.Device) (*serialport.Port, error) {
		return serialport.Listen(d, serialport.Options{})
	})
}

// drawFlaws returns the state of a line for the next few seconds.
func drawFlaws(random *rand.Rand) serialport.Flaws {
	f := serialport.Flaws{Echo: random.IntN(2) == 0, Stray: random.IntN(2) == 0, Seed: random.Uint64()}
	switch random.IntN(8) {
	case 0:
		f.Latency = 16 * time.Millisecond
	case 1: // long enough to draw NAKs
		f.Delay = time.Duration(250+random.IntN(1250)) * time.Millisecond
	case 2:
		f.Delay, f.Damage = time.Duration(250+random.IntN(500))*time.Millisecond, 0.1
	case 3:
		f.Damage = 0.02
	case 4:
		f.LongUpTo = 115200
	}
	return f
}

func onLine(t *testing.T, name, scheme string, serve func(virtual.Device) (*serialport.Port, error)) *Reader {
	profile := virtual.ACR1281S()
	profile.SharedMode = true
	firmware := virtual.New(profile)
	port, err := serve(firmware.Interface(0))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(port.Close)
	// With no Abort on this reader, a card that never ends would block it until the card is pulled.
	fatal := slices.DeleteFunc(fault.Fatal(), func(f fault.Fault) bool { return f.Kind == fault.Hang || f.Kind == fault.ExtendThenHang })
	losesPower := false
	return &Reader{
		name: name, entry: pcscd.Entry{Name: name, Device: scheme + port.Path()}, line: port,
		firmware: firmware, faults: port.Faults(),
		mix: slices.Concat(slices.Repeat(fault.Survivable(), 20), slices.Repeat(fault.Line(), 8), fatal,
			[]fault.Fault{{Kind: fault.LoseReplyToEvent}}),
		replug: func() {
			if losesPower = !losesPower; losesPower {
				port.PowerOn()
				return
			}
			port.Unplug()
			if err := port.Replug(); err != nil {
				t.Error(err)
			}
		},
	}
}

// USB returns a reader on the kernel's bus. It needs the virtual machine.
func USB(t *testing.T, name string) *Reader {
	profile := virtual.ACR1281U("532.02")
	profile.SharedMode, profile.Serial = true, name
	firmware := virtual.New(profile)
	device := usbdev.Of(firmware, usbdev.Options{})
	port := usbip.Plug(t, device)
	return &Reader{
		name: name, firmware: firmware, faults: device.Faults(0),
		mix:    slices.Concat(slices.Repeat(fault.Survivable(), 32), fault.Fatal()),
		replug: func() { port.Replug(t) },
	}
}
