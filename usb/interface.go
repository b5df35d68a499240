// Package usb carries CCID over USB, through the kernel's usbfs.
package usb

import (
	"cmp"
	"errors"
	"fmt"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
	"goifd/readers"
)

// ErrNotReader means that an interface is something else, such as a token's keyboard.
var ErrNotReader = errors.New("the interface is not a smart-card reader")

// Interface is one smart-card interface of an attached device.
type Interface struct {
	ID     readers.ID
	Number int
	Model  *readers.Model

	Maker, Product, Serial string
	Name                   string // the interface's own string
	Port                   string // such as "1-1.4"
	Node                   string // the usbfs file
	Driver                 string // the kernel driver that holds it; "usbfs" for a program

	bus       usbfs.Bus
	device    usbfs.Device
	layout    layout
	bcdDevice uint16
	// resetSpent holds from a USB reset until the reader next replies: a dead one is reset once.
	resetSpent bool
}

// Identity names the device in a way that lasts across replugs: by serial number, else by port.
func (i *Interface) Identity() string {
	id := fmt.Sprintf("usb:%04x:%04x", i.ID.Vendor, i.ID.Product)
	if i.Serial != "" {
		return id + ":" + i.Serial
	}
	return id + "@" + i.Port
}

// List returns the smart-card interfaces of every attached device.
func List() ([]*Interface, error) { return list(usbfs.Kernel) }

func list(bus usbfs.Bus) ([]*Interface, error) {
	devices, err := bus.Devices()
	var found []*Interface
	for _, device := range devices {
		d, _ := parseDescriptors(device.Descriptors, device.Active)
		for _, l := range d.interfaces {
			if l.isReader() {
				found = append(found, newInterface(bus, device, d, l))
			}
		}
	}
	return found, err
}

// Find returns the interface that pcscd's device string names.
func Find(bus usbfs.Bus, name string) (*Interface, error) {
	at, err := parseName(name)
	if err != nil {
		return nil, err
	}
	return find(bus, at)
}

func find(bus usbfs.Bus, at address) (*Interface, error) {
	devices, err := bus.At(at.bus, at.device)
	if err != nil {
		return nil, fmt.Errorf("listing USB devices: %w", err)
	}
	if len(devices) == 0 {
		return nil, ccid.ErrUnplugged
	}
	d, err := parseDescriptors(devices[0].Descriptors, devices[0].Active)
	if err == nil && d.id != at.id {
		return nil, ccid.ErrUnplugged // the address has gone to another device
	}
	for _, l := range d.interfaces {
		if l.number == at.number && l.isReader() && (err == nil || l.bulkIn.packet > 0) {
			return newInterface(bus, devices[0], d, l), nil
		}
	}
	return nil, cmp.Or(err, ErrNotReader)
}

func newInterface(bus usbfs.Bus, device usbfs.Device, d descriptors, l layout) *Interface {
	return &Interface{
		ID: d.id, Number: l.number, Model: readers.ByID(d.id, device.Maker),
		Maker: device.Maker, Product: device.Product, Serial: device.Serial,
		Name: device.Interfaces[l.number].Name, Driver: device.Interfaces[l.number].Driver,
		Port: device.Port, Node: device.Node(),
		bus: bus, device: device, layout: l, bcdDevice: d.bcdDevice,
	}
}
