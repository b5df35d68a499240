//go:build vm

package vm

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/tool/bundle"
	"goifd/internal/wire/codes"
	"goifd/readers"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// usbReader is a simulated reader that is plugged in and open.
type usbReader struct {
	suite.Reader
	device *usbdev.Device
	port   *usbip.Port
}

func plugReader(t *testing.T, profile virtual.Profile, options usbdev.Options) usbReader {
	t.Helper()
	firmware := virtual.New(profile)
	device := usbdev.Of(firmware, options)
	port := usbip.Plug(t, device)
	r := usbReader{suite.Find(t, profile.Model.Name, firmware), device, port}
	t.Cleanup(func() { r.unplug(t) })
	return r
}

func (r usbReader) unplug(t *testing.T) {
	t.Helper()
	r.port.Unplug(t)
	pcscd.WaitReaders(t, r.Firmware.Profile().Model.Name, 0)
}

func TestUSBModels(t *testing.T) {
	// The peers' bundles lie beside ours on most machines; libccid must lose to it.
	d := pcscd.Start(t, pcscd.Options{
		Bundles: []pcscd.Bundle{pcscd.Goifd, pcscd.Libccid},
		Env:     []string{"PCSCLITE_FILTER_IGNORE_READER_NAMES=Gemalto"},
	})
	for _, c := range []struct {
		profile  virtual.Profile
		extended []int
	}{
		{virtual.ACR1281U("532.02"), []int{0, 1}},
		{virtual.ACM1281U(), []int{0}},
		{virtual.ACR3901U(), nil},
		{virtual.Jinmuyu("MR801"), []int{0}},
	} {
		t.Run(c.profile.Model.Key, func(t *testing.T) {
			r := plugReader(t, c.profile, usbdev.Options{})
			t.Run("every slot", r.EverySlot)
			t.Run("stock clients", func(t *testing.T) { r.StockClients(t, 0) })
			t.Run("attributes", func(t *testing.T) { r.Attributes(t, 0) })
			t.Run("sessions", func(t *testing.T) { r.Sessions(t, 0) })
			for _, slot := range c.extended {
				t.Run("long APDUs", func(t *testing.T) { r.LongAPDUs(t, slot) })
			}
			switch c.profile.Model {
			case readers.ACR3901U:
				got, err := pcscd.Direct(t, r.Slots[0]).Control(codes.Escape, []byte{0x04, 0})
				if err != nil || string(got) != "\x84\x05V1.14" {
					t.Errorf("the firmware version: %q, %v", got, err)
				}
			case readers.Jinmuyu:
				beeps := r.Firmware.State().Beeps
				pcscd.Expect(t, pcscd.Connect(t, r.Slots[3]), "FF 00 FF 03 05 01 01 01 01 01", "90 00")
				if r.Firmware.State().Beeps == beeps {
					t.Error("the device controller did not sound the buzzer")
				}
			default:
				t.Run("escapes", func(t *testing.T) { r.Escapes(t, d) })
			}

			r.Insert(t, 0)
			r.unplug(t)
			r.port.Replug(t)
			slots := suite.Find(t, c.profile.Model.Name, r.Firmware).Slots
			pcscd.Expect(t, pcscd.Connect(t, slots[0]), "80 D2 00 00 01 2A", "2A 90 00")
		})
	}
}

func TestUSBReaderThatCannotBeDrivenCostsNoOther(t *testing.T) {
	d := pcscd.Start(t, pcscd.Options{})
	usbip.Plug(t, usbdev.Of(virtual.New(virtual.ACR3901U()), usbdev.Options{ClassDescriptor: usbdev.Missing}))
	atmel := virtual.MR800()
	atmel.Maker = "Another maker"
	usbip.Plug(t, usbdev.Of(virtual.New(atmel), usbdev.Options{HIDInterfaces: 1}))

	plugReader(t, virtual.ACR1281U("532.02"), usbdev.Options{ClassDescriptor: usbdev.Missing}).EverySlot(t)
	if lines, names := d.LogLines("usb:072f/b000", "class descriptor"), pcscd.Readers(t, "ACR3901U"); len(lines) != 1 || len(names) != 0 {
		t.Errorf("want one line and no reader, got %q and %q", lines, names)
	}
	// Atmel's ID is not Jinmuyu's alone.
	model, err := pcscd.Direct(t, pcscd.WaitReaders(t, "Jinmuyu", 2)[0]).Attribute(codes.Model)
	if err != nil || len(model) != 0 {
		t.Errorf("another maker's reader is driven as %q, %v", model, err)
	}
}

func TestUdevRulesGiveTheReaderToPcscdsGroupIfThereIsOne(t *testing.T) {
	rules, err := bundle.USBRules(bundle.Shipped())
	if err != nil {
		t.Fatal(err)
	}
	pcscd.Run(t, "mkdir", "-p", "/run/udev/rules.d")
	groups, err := os.ReadFile("/etc/group")
	if err != nil {
		t.Fatal(err)
	}
	write := func(path, text string) {
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	const path = "/run/udev/rules.d/99-goifd-test.rules"
	write(path, string(rules))
	t.Cleanup(func() {
		write("/etc/group", string(groups))
		write(path, "")
	})
	others := strings.ReplaceAll(string(groups), "pcscd:", "unused:")
	for text, gid := range map[string]uint32{others: 0, others + "pcscd:x:777:\n": 777} {
		write("/etc/group", text)
		pcscd.Run(t, "udevadm", "control", "--reload")
		port := usbip.Plug(t, usbdev.Of(virtual.New(virtual.ACM1281U()), usbdev.Options{}))
		testutil.Eventually(t, "the node has its group and mode", func() bool {
			info, err := os.Stat(port.Node)
			return err == nil && info.Sys().(*syscall.Stat_t).Gid == gid && info.Mode().Perm() == 0o664
		})
		port.Unplug(t)
	}
}
