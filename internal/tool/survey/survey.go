// Package survey matches what pcscd shows with what is attached and what is set up.
package survey

import (
	"path/filepath"
	"slices"
	"strings"

	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/usb"
)

// Survey is what pcscd, the kernel and the files each say about the readers.
type Survey struct {
	System setup.System
	Daemon setup.Daemon

	Slots    []slot.Slot
	PCSCDErr error

	Attached []*usb.Interface
	Bundles  []setup.Bundle

	Entries    []setup.Entry // of every driver
	ConfFaults []error
	Configured []setup.Entry // goifd's, with USB IDs
	ListErr    error
}

// Take makes a whole survey. Asking pcscd makes systemd start it.
func Take(system setup.System) *Survey {
	v := TakeUSB(system)
	v.Slots, v.PCSCDErr = slot.All()
	v.Daemon = system.Daemon()
	v.Entries, v.ConfFaults = system.Entries()
	v.Configured, v.ListErr = system.Configured()
	return v
}

// TakeUSB surveys only the attached USB readers and the bundles.
func TakeUSB(system setup.System) *Survey {
	attached, _ := usb.List() // a machine may have no USB at all
	return &Survey{System: system, Bundles: system.Bundles(), Attached: attached}
}

// Devices returns one interface of each attached USB reader.
func (v *Survey) Devices() []*usb.Interface {
	return slices.CompactFunc(slices.Clone(v.Attached), func(a, b *usb.Interface) bool { return a.Node == b.Node })
}

// SlotsOn returns the slots of a USB reader. One that does not say where it is goes by its name.
func (v *Survey) SlotsOn(device *usb.Interface) []slot.Slot {
	return slices.DeleteFunc(slices.Clone(v.Slots), func(s slot.Slot) bool {
		if s.Node != "" || s.Ours {
			return s.Node != device.Node
		}
		return !strings.Contains(s.Name, device.Serial) || !slices.ContainsFunc(v.Bundles, func(b setup.Bundle) bool {
			name, listed := b.Lists(device.ID)
			return listed && strings.HasPrefix(s.Name, name)
		})
	})
}

// SlotsOf returns the slots of a reader.conf entry.
func (v *Survey) SlotsOf(e setup.Entry) []slot.Slot {
	extension := v.extension()
	return slices.DeleteFunc(slices.Clone(v.Slots), func(s slot.Slot) bool {
		return s.BaseName() != e.Name+extension || s.Ours && !v.System.SameDevice(s.Identity, e.Device)
	})
}

// extension returns what pcscd adds to every reader's name. pcscd's environment is closed to most
// users, so a name that shows it is asked too.
func (v *Survey) extension() string {
	if extension := v.Daemon.Getenv("PCSCLITE_FILTER_EXTEND_READER_NAMES"); extension != "" {
		return extension
	}
	for _, e := range v.Entries {
		for _, s := range v.Slots {
			if rest, found := strings.CutPrefix(s.BaseName(), e.Name); found && s.Ours && v.System.SameDevice(s.Identity, e.Device) {
				return rest
			}
		}
	}
	return ""
}

// Listing returns the bundles that list a USB reader.
func (v *Survey) Listing(device *usb.Interface) (ours bool, others []setup.Bundle) {
	for _, b := range v.Bundles {
		if _, listed := b.Lists(device.ID); listed && b.Ours() {
			ours = true
		} else if listed {
			others = append(others, b)
		}
	}
	return ours, others
}

// USBDriver names the driver behind a USB reader's slots. Other drivers do not say who they are, but
// pcscd names a reader after the bundle that it chose, and falls back only on the class driver.
func (v *Survey) USBDriver(device *usb.Interface, slots []slot.Slot) string {
	if slices.ContainsFunc(slots, func(s slot.Slot) bool { return s.Ours }) {
		return "goifd"
	}
	ours, others := v.Listing(device)
	if ours && !slices.ContainsFunc(slots, func(s slot.Slot) bool { return !s.Unasked() }) {
		return "unknown"
	}
	driver := "unknown"
	for _, b := range others {
		if name, _ := b.Lists(device.ID); b.Class {
			driver = b.Driver
		} else if strings.HasPrefix(slots[0].Name, name) {
			return b.Driver
		}
	}
	return driver
}

func (v *Survey) entryDriver(e setup.Entry) string {
	if v.System.Ours(e) {
		return "goifd"
	}
	return strings.TrimSuffix(filepath.Base(e.Library), ".so")
}
