//go:build vm

package vm

import (
	"bytes"
	"errors"
	"image"
	"image/png"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"goifd/internal/base/logging"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/gatt"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/rig/vm"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/setup"
	"goifd/readers"
	"goifd/usb"
	"goifd/virtual"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// says runs a program that must succeed and print part.
func says(t *testing.T, part, program string, args ...string) {
	t.Helper()
	if out := pcscd.Run(t, program, args...); !strings.Contains(out, part) {
		t.Fatalf("%s %q does not say %q:\n%s", program, args, part, out)
	}
}

// toolRefuses runs the tool, which must fail and print each of the parts.
func toolRefuses(t *testing.T, args string, parts ...string) {
	t.Helper()
	out, err := pcscd.Try(t, "", "goifd", strings.Fields(args)...)
	if err == nil || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) }) {
		t.Fatalf("goifd %s: %v, want a failure with %q:\n%s", args, err, parts, out)
	}
}

func forgetAddedReaders(t *testing.T) {
	t.Cleanup(func() {
		for _, path := range []string{filepath.Dir(setup.ListFile), setup.RulesFile, setup.StateFolder} {
			noError(t, os.RemoveAll(path))
		}
	})
}

func TestDoctorOnAReaderThatNoDriverHas(t *testing.T) {
	forgetAddedReaders(t)
	d := pcscd.Start(t, pcscd.Options{})
	toolRefuses(t, "doctor", "(usb-unlisted)", "goifd add usb 08e6:4433")
	says(t, "pcscd does not show this reader", "goifd", "list")
	says(t, `Added "QEMU USB CCID" (usb:08e6:4433)`, "goifd", "add", "usb")
	toolRefuses(t, "doctor", "(not-loaded)")

	attached, err := usb.List()
	noError(t, err)
	reader := attached[slices.IndexFunc(attached, func(i *usb.Interface) bool { return i.ID == vm.QEMUReader.ID })]
	link, err := reader.Dial(config.Default(), logging.Logger{})
	noError(t, err)
	toolRefuses(t, "doctor", "(usb-held)", "fuser -v "+reader.Node)
	noError(t, link.Transport.Close())

	d.Restart(t)
	pcscd.WaitReaders(t, "QEMU USB CCID", 1)
	says(t, "No problem found", "goifd", "doctor")
}

func TestDoctorOnAKernelDriver(t *testing.T) {
	profile := virtual.ACR1281U("532.02")
	profile.ID = readers.ID{Vendor: 0x072F, Product: 0x22FF}
	usbip.Plug(t, usbdev.Of(virtual.New(profile), usbdev.Options{}))
	pcscd.Run(t, "modprobe", "usbserial", "vendor=0x072f", "product=0x22ff")
	defer pcscd.Run(t, "modprobe", "-r", "usbserial")
	pcscd.Start(t, pcscd.Options{USB: []bundle.Reader{{ID: profile.ID, Name: "Taken"}}})
	toolRefuses(t, "doctor", "(kernel-driver): the kernel driver usbserial_generic holds", "'blacklist usbserial'")
}

func TestDoctorOnAcsccid(t *testing.T) {
	usbip.Plug(t, usbdev.Of(virtual.New(virtual.ACR3901U()), usbdev.Options{}))
	// Which driver wins depends on the order of the folder, so both orders are tried.
	var outputs []string
	for _, order := range [][]pcscd.Bundle{{pcscd.Goifd, pcscd.Acsccid}, {pcscd.Acsccid, pcscd.Goifd}} {
		t.Run(string(order[0]), func(t *testing.T) {
			pcscd.Start(t, pcscd.Options{Bundles: order})
			pcscd.WaitReaders(t, "ACR3901", 1)
			out, _ := pcscd.Try(t, "", "goifd", "doctor")
			outputs = append(outputs, out, pcscd.Run(t, "goifd", "list"))
		})
	}
	for _, want := range []string{
		"problem (other-driver): acsccid drives", "note (other-driver): acsccid lists", "remove the package libacsccid1", "driver    acsccid", "driver    goifd",
	} {
		if !strings.Contains(strings.Join(outputs, ""), want) {
			t.Errorf("no %q in %s", want, outputs)
		}
	}
}

func TestToolRenamesABundledReader(t *testing.T) {
	const name = "ACS ACR1281 1S Dual Reader"
	forgetAddedReaders(t)
	usbip.Plug(t, usbdev.Of(virtual.New(virtual.ACR1281U("532.02")), usbdev.Options{}))
	d := pcscd.Prepare(t, pcscd.Options{})
	says(t, "Added", "goifd", "add", "usb", "072f:2224", "--name", name)
	says(t, "changes by +1", "goifd", "add", "virtual", "desk")
	d.Start(t)
	pcscd.WaitReaders(t, name, 3)
	says(t, name+"\n  identity  usb:072f:2224", "goifd", "list")
}

func TestToolOperatesAJinmuyuReaderWithAnUnknownID(t *testing.T) {
	forgetAddedReaders(t)
	profile := virtual.Jinmuyu("MR881")
	profile.ID.Product++
	firmware := virtual.New(profile)
	usbip.Plug(t, usbdev.Of(firmware, usbdev.Options{}))
	d := pcscd.Prepare(t, pcscd.Options{})
	toolRefuses(t, "add usb", "say which reader", "03eb:6121", "08e6:4433")
	says(t, "Added", "goifd", "add", "usb", "03eb:6121", "--model", "jinmuyu", "--name", "Kiosk")
	d.Start(t)
	pcscd.WaitReaders(t, "Kiosk", 4)
	reader := func(want, args string) {
		t.Helper()
		says(t, want, "goifd", append([]string{"reader"}, strings.Fields(args)...)...)
	}

	reader("2030-04-12 12:0", "clock 2030-04-12 12:01")
	reader("", "led blue=on")
	reader("", "flash write 10360 CA:fe --offset 511")
	reader("ca fe", "flash read 0x2878 2 --offset 511")
	toolRefuses(t, "reader flash write 1303 00", "below 10360 hold the reader's fonts")
	reader("simplified", "get")

	var picture bytes.Buffer
	file := filepath.Join(t.TempDir(), "black.png")
	noError(t, errors.Join(png.Encode(&picture, image.NewGray(image.Rect(0, 0, 240, 4))), os.WriteFile(file, picture.Bytes(), 0o600)))
	reader("", "display power-on-screen "+file+" --block 10400")
	reader("", "display clear")
	reader("", "display picture "+file+" --row 15")
	reader("", "display text Hello 金木雨")
	s := firmware.State()
	if s.LEDs != 4 || len(s.Texts) != 2 || s.Texts[0].Bytes != "Hello" || s.Texts[1].Bytes != "\xBD\xF0\xC4\xBE\xD3\xEA" ||
		!bytes.Equal(s.Pixels[15*240:], bytes.Repeat([]byte{0xF0}, 240)) {
		t.Errorf("%+v", s)
	}
	toolRefuses(t, "reader factory-reset", "nothing was changed")
	reader("", "factory-reset --yes")
}

func TestToolAddsABluetoothReaderAndChangesItsKey(t *testing.T) {
	forgetAddedReaders(t)
	server := gatt.Start(t).Serve(t)
	firmware := virtual.New(blefront.Profile("V1.20"))
	front := blefront.New(firmware.Interface(0), blefront.Options{})
	t.Cleanup(front.Close)
	front.SetBattery(77)
	server.Attach(t, front)
	d := pcscd.Prepare(t, pcscd.Options{USB: []bundle.Reader{vm.QEMUReader}})
	key := filepath.Join(t.TempDir(), "door.key")
	connected := func() {
		testutil.Eventually(t, "the reader answers", func() bool {
			out, _ := pcscd.Try(t, "", "goifd", "reader", "version", "-r", "Door")
			return out == "V1.20\n"
		})
	}

	testutil.Eventually(t, "the scan finds the reader", func() bool {
		out, _ := pcscd.Try(t, "", "goifd", "add", "bluetooth", "--scan", "2s", "--name", "Door")
		return strings.Contains(out, `Added "Door" (ble:`+server.Address+")")
	})
	d.Start(t)
	connected()
	says(t, "low\n", "goifd", "reader", "battery", "-r", "Door")
	toolRefuses(t, "reader master-key -r Door --generate --yes "+key, "allow_escape = true")

	noError(t, os.WriteFile(d.SettingsPath, []byte("allow_escape = true\n"), 0o644))
	d.Restart(t)
	connected()
	says(t, "is now its key_file", "goifd", "reader", "master-key", "-r", "Door", "--generate", "--yes", key)
	if saved, err := blekey.Load(key); err != nil || saved != firmware.State().MasterKey || saved == blekey.Factory() {
		t.Fatalf("the file does not hold the reader's new key: %v", err)
	}
	toolRefuses(t, "reader master-key -r Door --generate --yes "+key, "may hold a key that is in use")
	d.Restart(t)
	connected()
	if _, wrong := front.KeyTries(); wrong > 0 {
		t.Errorf("%d wrong keys were tried", wrong)
	}

	server.SetInReach(false)
	front.HangUp()
	testutil.Eventually(t, "the doctor misses the reader", func() bool {
		out, _ := pcscd.Try(t, "", "goifd", "doctor")
		return strings.Contains(out, "(bluetooth-absent)")
	})
}
