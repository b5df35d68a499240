package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"goifd/ble"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/blekey"
	"goifd/internal/tool/service"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
	"goifd/readers"
	"goifd/serialframe"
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
			remedy += "; or set detach_kernel_driver = true in " + x.daemon.SettingsPath()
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

func (x *examination) checkEntries() {
	for _, e := range x.Configured {
		kind, address := e.Address()
		name, slots := fmt.Sprintf("%q (%s)", e.Name, e.Device), x.SlotsOf(e)
		shown := len(slots) > 0
		working := slices.ContainsFunc(slots, func(s slot.Slot) bool { return s.Online || s.Busy })
		before := x.findings.Problems()
		switch kind = setup.Kind(strings.ToLower(string(kind))); {
		case kind == setup.USB && e.File == setup.ListFile:
			continue
		case kind == setup.Virtual:
			x.checkVirtual(name, address)
		case working:
		case kind == setup.Serial:
			x.checkSerial(name, address, shown)
		case kind == setup.Bluetooth:
			x.checkBluetooth(name, address, shown)
		default:
			x.problem("device-name", fmt.Sprintf("%s in %s is no device that goifd knows", name, e.File), "write serial:PATH, ble:ADDRESS or virtual:FOLDER"+thenRestart)
		}
		if !shown && x.findings.Problems() == before {
			x.notLoaded(name)
		}
	}
}

func (x *examination) checkSerial(name, port string, shown bool) {
	const silent = "check the reader's power and cable, and that this is its port; the driver keeps trying"
	if _, err := os.Stat(port); errors.Is(err, fs.ErrNotExist) {
		x.problem("serial-missing", "the port of "+name+" does not exist", `plug the adapter in; if it has another name now (ls /dev/serial/by-id), "goifd remove" it and add it again`)
		return
	}
	if x.checkAccess(setup.ReadWrite, port, "the port of "+name, `run "sudo goifd sync" if goifd added it; otherwise give the user pcscd the port's group`+thenRestart) {
		return
	}
	if shown { // the driver is trying the port itself, and a probe would get in its way
		x.problem("serial-silent", "no reader answers on the port of "+name, silent)
		return
	}
	switch _, err := serialframe.Probe(port); {
	case errors.Is(err, fs.ErrPermission):
		x.note("not-checked", "this user cannot open the port of "+name, "run: sudo goifd doctor")
	case errors.Is(err, serialframe.ErrUnusable):
		x.problem("serial-unusable", err.Error(), fmt.Sprintf("name the right port, or stop the program that \"sudo fuser -v %s\" shows", port)+thenRestart)
	case err != nil:
		x.problem("serial-silent", "no reader answers on the port of "+name, silent)
	}
}

func (x *examination) checkBluetooth(name, typed string, shown bool) {
	address, err := ble.ParseAddress(typed)
	if err != nil {
		x.problem("device-name", fmt.Sprintf("%s: %v", name, err), "mend the entry in "+setup.ConfFolder+thenRestart)
		return
	}
	settings, before := x.settings.For(readers.ACR3901U.Key, "ble:"+address.String()), x.findings.Problems()
	ctx, cancel := context.WithTimeout(x.ctx, 10*time.Second)
	defer cancel()
	if _, err := bluez.CheckAdapter(ctx, settings.Adapter); err != nil {
		x.problem("bluetooth-off", fmt.Sprintf("%s needs Bluetooth: %v", name, err),
			"install the package bluez, then run: sudo systemctl enable --now bluetooth; sudo rfkill unblock bluetooth; bluetoothctl power on")
	}
	x.checkKey(name, address, settings.KeyFile)
	if shown && x.findings.Problems() == before {
		x.problem("bluetooth-absent", name+" is not connected", "wake the reader, bring it near and disconnect it from other hosts; the driver keeps trying")
	}
}

func (x *examination) checkKey(name string, address ble.Address, keyFile string) {
	if x.checkAccess(setup.Fill, setup.StateFolder, "the record of key tries", "run: sudo goifd sync") ||
		keyFile != "" && x.checkAccess(setup.Read, keyFile, "the key of "+name, fmt.Sprintf("run: sudo chgrp pcscd %s; sudo chmod 640 %[1]s", keyFile)) {
		return
	}
	key, err := blekey.Load(keyFile)
	remedy := "mend the file, or key_file in " + x.daemon.SettingsPath() + thenRestart
	if err == nil {
		var record *blekey.Record
		if record, err = blekey.ReadRecord(address.String()); err == nil {
			err = record.Check(key, time.Now())
		}
		remedy = "set key_file to the right key and restart pcscd; only if you are sure of this key, delete " + blekey.RecordPath(address.String())
	}
	if errors.Is(err, fs.ErrPermission) {
		x.note("not-checked", "this user cannot read the key of "+name+" or its record", "run: sudo goifd doctor")
	} else if err != nil {
		x.problem("bluetooth-key", fmt.Sprintf("%s: %v", name, err), remedy)
	}
}

func (x *examination) checkVirtual(name, folder string) {
	if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
		x.problem("folder-missing", "the folder of "+name+" does not exist", fmt.Sprintf("run: sudo mkdir -p %q", folder))
		return
	}
	remedy := fmt.Sprintf("run: sudo chown -R pcscd: %q", folder)
	if x.checkAccess(setup.Fill, folder, "the folder of "+name, remedy) {
		return
	}
	files, _ := os.ReadDir(folder) // this user may see less than pcscd
	for _, f := range files {
		if strings.HasSuffix(f.Name(), ".card") {
			x.checkAccess(setup.Read, filepath.Join(folder, f.Name()), "a card of "+name, remedy)
		}
	}
}
