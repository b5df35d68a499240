package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"goifd/internal/tool/service"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
	"goifd/usb"
)

func (x *examination) checkUSB() {
	for _, device := range x.Devices() {
		name, slots := fmt.Sprintf("%q (%s)", survey.USBName(device), device.Identity()), x.SlotsOn(device)
		ours, others := x.Listing(device)
		if len(slots) == 0 {
			x.checkAbsentUSB(device, name, ours || len(others) > 0)
			continue
		}
		rival, contested := x.Rival(device)
		switch driver := x.USBDriver(device, slots); {
		case !ours || driver == "unknown":
		case contested && driver == "goifd":
			x.note("other-driver", fmt.Sprintf("%s lists %s too, and an upgrade can make pcscd choose it", rival.Driver, name), survey.DropRival(rival))
		case contested && driver == rival.Driver:
			x.problem("other-driver", fmt.Sprintf("%s drives %s, since pcscd takes whichever of two drivers it finds last", driver, name), survey.DropRival(rival)+thenRestart)
		case driver != "goifd":
			x.problem("other-driver", fmt.Sprintf("%s drives %s: pcscd started before goifd listed it, or goifd could not open it", driver, name),
				fmt.Sprintf("run %q; if nothing changes, %s", service.RestartCommand, seeLog))
		}
	}
}

func (x *examination) checkAbsentUSB(device *usb.Interface, name string, listed bool) {
	id := setup.USBDevice(device.ID)
	switch {
	case device.Driver != "" && device.Driver != "usbfs":
		remedy := fmt.Sprintf("run: echo 'blacklist %s' | sudo tee /etc/modprobe.d/goifd.conf; sudo modprobe -r %[1]s", kernelModule(device.Driver))
		if strings.HasPrefix(device.Driver, "pn533") {
			remedy += "; or set detach_kernel_driver = true in " + x.Daemon.SettingsPath()
		}
		x.problem("kernel-driver", fmt.Sprintf("the kernel driver %s holds %s", device.Driver, name), remedy+thenRestart)
	case !listed:
		x.problem("usb-unlisted", "no driver lists "+name, "run: sudo goifd add usb "+strings.TrimPrefix(id, "usb:"))
	case device.Driver == "usbfs":
		x.problem("usb-held", "another program holds "+name+", as GnuPG's scdaemon and virtual machines do",
			fmt.Sprintf("find it with \"sudo fuser -v %s\" and stop it", device.Node)+thenRestart)
	case !x.checkAccess(setup.ReadWrite, device.Node, name, `run "sudo goifd sync", which applies the udev rules, or plug the reader in again`):
		x.notLoaded(name)
	}
}

// kernelModule returns the module behind a USB driver, whose name may differ.
func kernelModule(driver string) string {
	if link, err := os.Readlink("/sys/bus/usb/drivers/" + driver + "/module"); err == nil {
		return filepath.Base(link)
	}
	return driver
}
