// Package usbip plugs simulated devices into the kernel's USB stack through vhci-hcd. It is for
// tests in the virtual machine.
package usbip

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
)

const (
	controller = "/sys/devices/platform/vhci_hcd.0"
	fullSpeed  = 2
	portFree   = "004"
)

// choosing is held from finding a free port until it is taken.
var choosing sync.Mutex

// Port is where a device is plugged in.
type Port struct {
	SysPath string // the device's folder in /sys
	Node    string // its file in /dev/bus/usb, which a replug changes

	device *usbdev.Device
	number int
	socket *os.File // nil while unplugged
	served sync.WaitGroup
}

// Plug attaches a device and waits until the kernel has configured it. When the test ends, the
// device is unplugged and closed.
func Plug(t testing.TB, device *usbdev.Device) *Port {
	t.Helper()
	p := &Port{device: device}
	t.Cleanup(func() {
		p.Unplug(t)
		device.Close()
	})
	p.attach(t)
	return p
}

// Replug unplugs the device unless it is, and plugs it into the first free port.
func (p *Port) Replug(t testing.TB) {
	t.Helper()
	p.Unplug(t)
	p.device.Replug()
	p.attach(t)
}

// Unplug pulls the device out and waits until the kernel has dropped it.
func (p *Port) Unplug(t testing.TB) {
	t.Helper()
	if p.socket == nil {
		return
	}
	testutil.Must(t, unix.Shutdown(int(p.socket.Fd()), unix.SHUT_RDWR))
	p.served.Wait()
	p.device.Unplug()
	testutil.Must(t, p.socket.Close())
	p.socket = nil
	testutil.Eventually(t, "the kernel drops the device", func() bool {
		_, err := os.Stat(p.SysPath)
		return err != nil && ports(t)[p.number].status == portFree
	})
}

// Reset has the kernel reset the device behind its driver's back, as it may on resume.
func (p *Port) Reset(t testing.TB) {
	t.Helper()
	const usbdevfsReset = 'U'<<8 | 20
	node, err := os.OpenFile(p.Node, os.O_RDWR, 0)
	testutil.Must(t, err)
	defer node.Close()
	testutil.Must(t, unix.IoctlSetInt(int(node.Fd()), usbdevfsReset, 0))
}

func (p *Port) attach(t testing.TB) {
	t.Helper()
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	testutil.Must(t, err)
	defer unix.Close(ends[1]) // the kernel keeps its own reference
	socket := os.NewFile(uintptr(ends[0]), "usbip")
	p.socket = socket
	p.served.Go(func() { serve(p.device, socket) })
	p.takePort(t, ends[1])

	testutil.Eventually(t, "the kernel configures the device", func() bool {
		p.SysPath = "/sys/bus/usb/devices/" + ports(t)[p.number].busID
		interfaces, _ := filepath.Glob(p.SysPath + "/*:1.*") // the pattern is well formed
		return len(interfaces) > 0 && len(interfaces) == p.attribute("bNumInterfaces")
	})
	p.Node = fmt.Sprintf("/dev/bus/usb/%03d/%03d", p.attribute("busnum"), p.attribute("devnum"))
}

func (p *Port) takePort(t testing.TB, fd int) {
	t.Helper()
	choosing.Lock()
	defer choosing.Unlock()
	for number, port := range ports(t) {
		if port.hub == "hs" && port.status == portFree {
			p.number = number
			testutil.Must(t, os.WriteFile(controller+"/attach", fmt.Appendf(nil, "%d %d %d %d", number, fd, number+1, fullSpeed), 0))
			return
		}
	}
	t.Fatal("vhci-hcd has no free port")
}

// attribute returns a number from the device's folder, or 0 while there is none.
func (p *Port) attribute(name string) int {
	text, _ := os.ReadFile(filepath.Join(p.SysPath, name))
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}

type portStatus struct{ hub, status, busID string }

// ports lists the ports of the first controller, by number.
func ports(t testing.TB) []portStatus {
	t.Helper()
	text, err := os.ReadFile(controller + "/status")
	testutil.Must(t, err)
	var list []portStatus
	for line := range strings.Lines(string(text)) {
		if f := strings.Fields(line); len(f) == 7 && f[0] != "hub" {
			list = append(list, portStatus{f[0], f[2], f[6]})
		}
	}
	return list
}
