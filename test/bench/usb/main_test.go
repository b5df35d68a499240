//go:build bench

// Package usb compares goifd with libccid and acsccid in the virtual machine. Its processor is
// emulated, so times are good only as ratios.
package usb

import (
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/rig/vm"
	"goifd/test/bench"
	"goifd/virtual"
)

func TestMain(m *testing.M) {
	bench.Start()
	vm.Main(m, vm.Options{NoQEMUReader: true})
}

var drivers = []pcscd.Bundle{pcscd.Goifd, pcscd.Libccid, pcscd.Acsccid}

// reader stays plugged in while the drivers take turns at it.
type reader struct {
	*virtual.Firmware
	device *usbdev.Device
	port   *usbip.Port
}

// plug attaches an instant reader, so that all that is measured is the driver's.
func plug(t testing.TB, profile virtual.Profile, slotsWithCards ...int) reader {
	return plugTimed(t, profile, lifelike.Instant(), slotsWithCards...)
}

func plugTimed(t testing.TB, profile virtual.Profile, timing *lifelike.Timing, slotsWithCards ...int) reader {
	firmware := virtual.New(profile)
	for _, slot := range slotsWithCards {
		if err := firmware.Insert(slot, isocard.New(nil)); err != nil {
			t.Fatal(err)
		}
	}
	device := usbdev.Of(firmware, usbdev.Options{Timing: timing})
	return reader{firmware, device, usbip.Plug(t, device)}
}

// start runs a pcscd with one driver, and returns it with the names of its slots.
func start(t testing.TB, driver pcscd.Bundle, slots int, env ...string) (*pcscd.Daemon, []string) {
	d := pcscd.Start(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}, Env: env})
	return d, pcscd.WaitReaders(t, "", slots)
}

func slotCount(p virtual.Profile) (n int) {
	for _, in := range p.Interfaces {
		n += len(in.Slots)
	}
	return n
}

// The ACR1281U-C1 is the main reader. The peers have a shorter path for a reader of one slot.
var profiles = []virtual.Profile{virtual.ACR1281U("532.02"), virtual.ACR3901U()}
