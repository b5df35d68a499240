// Package gadget plugs a simulated device into the kernel through dummy_hcd and FunctionFS, where
// the kernel itself cuts transfers into packets. It is for tests in the virtual machine, one device
// at a time.
package gadget

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
)

const (
	configfs = "/sys/kernel/config"
	folder   = configfs + "/usb_gadget/reader"
	function = folder + "/functions/ffs.reader"
	config   = folder + "/configs/c.1"
	texts    = folder + "/strings/0x409"
)

var le = binary.LittleEndian

// Port is where the device is plugged in.
type Port struct {
	SysPath string // the device's folder in /sys

	device    *usbdev.Device
	unplugged chan struct{}
	served    sync.WaitGroup
}

// Plug attaches a device and waits until the kernel has configured it. When the test ends, the
// device is unplugged and closed.
func Plug(t testing.TB, device *usbdev.Device) *Port {
	t.Helper()
	if _, err := os.Stat(filepath.Dir(folder)); err != nil {
		pcscd.Run(t, "modprobe", "dummy_hcd", "is_high_speed=0")
		pcscd.Run(t, "modprobe", "usb_f_fs")
		testutil.Must(t, unix.Mount("configfs", configfs, "configfs", 0, ""))
	}
	describe(t, device)
	files := t.TempDir()
	testutil.Must(t, unix.Mount("reader", files, "functionfs", 0, ""))
	t.Cleanup(func() { testutil.Must(t, unix.Unmount(files, 0)) })
	open := func(number, flags int) int {
		fd, err := unix.Open(fmt.Sprint(files, "/ep", number), unix.O_RDWR|unix.O_CLOEXEC|flags, 0)
		testutil.Must(t, err)
		t.Cleanup(func() { testutil.Must(t, unix.Close(fd)) })
		return fd
	}

	control := open(0, 0)
	descriptors, endpoints := functionDescriptors(device)
	for _, block := range [][]byte{descriptors, functionStrings(device)} {
		_, err := unix.Write(control, block)
		testutil.Must(t, err)
	}
	for i := range endpoints {
		endpoints[i].fd = open(1+i, unix.O_NONBLOCK) // it still waits for a transfer, but not to be enabled
	}
	set(t, folder+"/UDC", "dummy_udc.0")
	p := &Port{device: device, unplugged: make(chan struct{})}
	t.Cleanup(func() {
		p.Unplug(t)
		device.Close()
	})
	p.serve(func() { p.serveControl(control) })
	for _, e := range endpoints {
		p.serve(func() { p.serveEndpoint(e) })
	}
	testutil.Eventually(t, "the kernel configures the device", func() bool {
		found, _ := filepath.Glob("/sys/devices/platform/dummy_hcd.0/usb*/*-1/*:1.0") // the pattern is well formed
		if len(found) > 0 {
			p.SysPath = filepath.Dir(found[0])
		}
		return len(found) > 0
	})
	return p
}

// Unplug pulls the device out, unless it is, and waits until the kernel has dropped it.
func (p *Port) Unplug(t testing.TB) {
	t.Helper()
	if p.gone() {
		return
	}
	close(p.unplugged)
	set(t, folder+"/UDC", "")
	p.served.Wait()
	testutil.Eventually(t, "the kernel drops the device", func() bool {
		_, err := os.Stat(p.SysPath)
		return err != nil
	})
}

// Suspend lets the kernel suspend the device whenever no program has it open, and waits until it has.
func (p *Port) Suspend(t testing.TB) {
	t.Helper()
	set(t, p.SysPath+"/power/autosuspend_delay_ms", "100")
	set(t, p.SysPath+"/power/control", "auto")
	testutil.Eventually(t, "the kernel suspends the device", func() bool {
		status, _ := os.ReadFile(p.SysPath + "/power/runtime_status") // a failure is no match
		return string(status) == "suspended\n"
	})
}

func set(t testing.TB, path, value string) {
	t.Helper()
	testutil.Must(t, os.WriteFile(path, []byte(value+"\n"), 0))
}

// describe makes a gadget with the device's identity and one function.
func describe(t testing.TB, device *usbdev.Device) {
	t.Helper()
	remove := func(path string) { t.Cleanup(func() { testutil.Must(t, os.Remove(path)) }) }
	for _, dir := range []string{folder, texts, config, function} {
		testutil.Must(t, os.Mkdir(dir, 0o755))
		remove(dir)
	}
	testutil.Must(t, os.Symlink(function, config+"/function"))
	remove(config + "/function")
	p := device.Faults(0).Firmware().Profile()
	for name, number := range map[string]uint16{"idVendor": p.ID.Vendor, "idProduct": p.ID.Product, "bcdDevice": p.BCDDevice} {
		set(t, folder+"/"+name, fmt.Sprintf("%#04x", number))
	}
	for name, text := range map[string]string{"manufacturer": p.Maker, "product": p.Product, "serialnumber": p.Serial} {
		set(t, texts+"/"+name, text)
	}
}

// functionDescriptors returns the device's interfaces as <linux/usb/functionfs.h> wants them, and
// their endpoints in order.
func functionDescriptors(device *usbdev.Device) ([]byte, []endpoint) {
	const (
		magic, hasFullSpeed       = 3, 1
		deviceAndConfigurationLen = 18 + 9
		typeEndpoint              = 5
	)
	all := device.Descriptors()[deviceAndConfigurationLen:]
	var endpoints []endpoint
	count := 0
	for rest := all; len(rest) > 0; rest, count = rest[rest[0]:], count+1 {
		if rest[1] == typeEndpoint {
			endpoints = append(endpoints, endpoint{address: rest[2], packet: int(le.Uint16(rest[4:]))})
		}
	}
	return block(magic, hasFullSpeed, count, all), endpoints
}

func functionStrings(device *usbdev.Device) []byte {
	const magic, english = 2, 0x0409
	table, count := le.AppendUint16(nil, english), 0
	for ; device.String(count+1) != ""; count++ {
		table = append(append(table, device.String(count+1)...), 0)
	}
	return block(magic, count, 1, table)
}

// block puts before body the header that descriptors and strings share: magic, length and two numbers.
func block(magic, first, second int, body []byte) (b []byte) {
	for _, word := range []int{magic, 16 + len(body), first, second} {
		b = le.AppendUint32(b, uint32(word))
	}
	return append(b, body...)
}
