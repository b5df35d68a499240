package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"goifd/ble"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/tcpaddr"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/readers"
	"goifd/serialframe"
)

// How long, from the doctor's start, the driver gets to reach a reader. The doctor itself may have
// started pcscd, and the driver pauses between tries.
const (
	wireWait  = 4 * time.Second
	radioWait = 15 * time.Second
)

func (x *examination) checkEntries() {
	for _, e := range x.Configured {
		kind, address := e.Address()
		name, shown, before := fmt.Sprintf("%q (%s)", e.Name, e.Device), len(x.SlotsOf(e)) > 0, x.findings.Problems()
		switch kind = setup.Kind(strings.ToLower(string(kind))); {
		case kind == setup.USB && e.File == setup.ListFile:
			continue
		case kind == setup.Virtual:
			x.checkVirtual(name, address)
		case kind == setup.Bluetooth:
			x.checkBluetooth(e, name, address)
		case x.works(e, 0):
		case kind == setup.Serial:
			x.checkSerial(e, name, address)
		case kind == setup.TCP:
			x.checkTCP(e, name, address)
		default:
			x.problem("device-name", fmt.Sprintf("%s in %s is no device that goifd knows", name, e.File), "write serial:PATH, tcp:HOST:PORT, ble:ADDRESS or virtual:FOLDER"+thenRestart)
		}
		if !shown && x.findings.Problems() == before {
			x.notLoaded(name)
		}
	}
}

// works reports whether the driver has a link to a reader, or makes one within the wait. A slot that
// cannot be asked gets the benefit of the doubt.
func (x *examination) works(e setup.Entry, wait time.Duration) bool {
	for {
		slots := x.SlotsOf(e)
		if online := slices.ContainsFunc(slots, func(s slot.Slot) bool { return s.Online || s.Unasked() }); online || len(slots) == 0 || time.Since(x.started) >= wait {
			return online
		}
		select {
		case <-x.ctx.Done():
			return false
		case <-time.After(250 * time.Millisecond):
		}
		if now, err := x.describe(); err == nil {
			x.Slots = now
		}
	}
}

// absent reports whether pcscd shows a reader that the driver does not reach within the wait.
func (x *examination) absent(e setup.Entry, wait time.Duration) bool {
	return len(x.SlotsOf(e)) > 0 && !x.works(e, wait)
}

// checkTCP makes no connection, which could throw the driver's out.
func (x *examination) checkTCP(e setup.Entry, name, address string) {
	if _, err := tcpaddr.Parse(address); err != nil {
		x.problem("device-name", fmt.Sprintf("%s: %v", name, err), "mend the entry in "+e.File+thenRestart)
	} else if x.absent(e, wireWait) {
		x.problem("tcp-silent", "no reader answers at "+name,
			"check the address and the reader's power, and set the device server to raw TCP at 9600 baud, 8N1; the driver keeps trying, and "+seeLog)
	}
}

func (x *examination) checkSerial(e setup.Entry, name, port string) {
	const silent = "check the reader's power and cable, and that this is its port; the driver keeps trying"
	if _, err := os.Stat(port); errors.Is(err, fs.ErrNotExist) {
		x.problem("serial-missing", "the port of "+name+" does not exist", `plug the adapter in; if it has another name now (ls /dev/serial/by-id), "goifd remove" it and add it again`)
		return
	}
	if x.checkAccess(setup.ReadWrite, port, "the port of "+name, `run "sudo goifd sync" if goifd added it; otherwise give the user pcscd the port's group`+thenRestart) {
		return
	}
	if len(x.SlotsOf(e)) > 0 { // the driver is trying the port itself, and a probe would get in its way
		if x.absent(e, wireWait) {
			x.problem("serial-silent", "no reader answers on the port of "+name, silent)
		}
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

func (x *examination) checkBluetooth(e setup.Entry, name, typed string) {
	address, err := ble.ParseAddress(typed)
	if err != nil {
		x.problem("device-name", fmt.Sprintf("%s: %v", name, err), "mend the entry in "+setup.ConfFolder+thenRestart)
		return
	}
	settings, before := x.settings.For(readers.ACR3901U.Key, "ble:"+address.String()), x.findings.Problems()
	if x.works(e, 0) { // the driver will need the key again
		x.keyIsClosed(name, settings.KeyFile)
		return
	}
	ctx, cancel := context.WithTimeout(x.ctx, 10*time.Second)
	defer cancel()
	if _, err := bluez.CheckAdapter(ctx, settings.Adapter); err != nil {
		x.problem("bluetooth-off", fmt.Sprintf("%s needs Bluetooth: %v", name, err),
			"install the package bluez, then run: sudo systemctl enable --now bluetooth; sudo rfkill unblock bluetooth; bluetoothctl power on")
	}
	// The wait comes first, since the driver's tries during it may show the cause.
	absent := x.findings.Problems() == before && !blekey.WantsPairing(address.String()) && x.absent(e, radioWait)
	x.checkKey(name, address, settings.KeyFile)
	if blekey.WantsPairing(address.String()) {
		x.problem("bluetooth-unpaired", name+" is not paired, and asks for pairing", "wake the reader, then run: sudo goifd add bluetooth "+address.String())
	} else if absent && x.findings.Problems() == before {
		x.problem("bluetooth-absent", name+" is not connected", "wake the reader, bring it near and disconnect it from other hosts; the driver keeps trying")
	}
}

func (x *examination) keyIsClosed(name, keyFile string) bool {
	_, group := x.Daemon.Owner()
	return x.checkAccess(setup.Fill, setup.StateFolder, "the record of key tries", x.handOver(setup.StateFolder)) ||
		keyFile != "" && x.checkAccess(setup.Read, keyFile, "the key of "+name, fmt.Sprintf("run: sudo chgrp %s %q; sudo chmod 640 %[2]q", group, keyFile))
}

// handOver is the remedy that makes a path pcscd's own.
func (x *examination) handOver(path string) string {
	owner, _ := x.Daemon.Owner()
	return fmt.Sprintf("run: sudo chown -R %s: %q; sudo chmod -R u+rwX %[2]q", owner, path)
}

func (x *examination) checkKey(name string, address ble.Address, keyFile string) {
	if x.keyIsClosed(name, keyFile) {
		return
	}
	key, err := blekey.Load(keyFile)
	remedy := "mend the file, or key_file in " + x.Daemon.SettingsPath() + thenRestart
	if err == nil {
		var record *blekey.Record
		if record, err = blekey.ReadRecord(address.String()); err == nil {
			err = record.Check(key)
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
	if x.checkAccess(setup.Fill, folder, "the folder of "+name, x.handOver(folder)) {
		return
	}
	for _, f := range x.CardFaults(folder) {
		switch {
		case f.Spare:
			x.note("card-misnamed", f.Err.Error(), "rename it to put it in")
		case f.Misnamed:
			x.problem("card-misnamed", f.Err.Error(), "rename it, or move it out of the folder")
		case x.checkAccess(setup.Read, f.Path, "a card of "+name, x.handOver(f.Path)):
		case errors.Is(f.Err, fs.ErrPermission):
			x.note("not-checked", f.Err.Error(), "run: sudo goifd doctor")
		default:
			x.problem("card-file", "a card of "+name+" does not answer: "+f.Err.Error(), "mend, rename or delete the file")
		}
	}
}
