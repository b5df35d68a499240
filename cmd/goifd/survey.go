package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
	"goifd/usb"
)

// system is the machine that the tool looks after.
var system setup.System

// survey is what pcscd, the kernel and the files each say about the readers.
type survey struct {
	slots    []slot
	pcscdErr error

	attached []*usb.Interface
	bundles  []setup.Bundle

	entries    []setup.Entry // of every driver
	confFaults []error
	configured []setup.Entry // goifd's, with USB IDs
	listErr    error
}

func takeSurvey() *survey {
	v := &survey{bundles: system.Bundles(), attached: takeUSB()}
	v.slots, v.pcscdErr = allSlots()
	v.entries, v.confFaults = system.Entries()
	v.configured, v.listErr = system.Configured()
	return v
}

func takeUSB() []*usb.Interface {
	attached, _ := usb.List() // a machine may have no USB at all
	return attached
}

var errPCSCDStuck = errors.New("pcscd does not answer")

// allSlots gives up on a pcscd that accepts a connection and then says nothing, as one does while a
// driver hangs in opening a reader.
func allSlots() ([]slot, error) {
	const patience = 10 * time.Second
	var ctx *pcsc.Context
	done := make(chan error, 1)
	go func() {
		var err error
		ctx, err = pcsc.Establish()
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			return nil, err
		}
	case <-time.After(patience):
		return nil, fmt.Errorf("%w within %v", errPCSCDStuck, patience)
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	return describeSlots(ctx, names)
}

// devices returns one interface of each attached USB reader.
func (v *survey) devices() []*usb.Interface {
	return slices.CompactFunc(slices.Clone(v.attached), func(a, b *usb.Interface) bool { return a.Node == b.Node })
}

// slotsOn returns the slots of a USB reader. One that does not say where it is goes by its name.
func (v *survey) slotsOn(device *usb.Interface) []slot {
	return slices.DeleteFunc(slices.Clone(v.slots), func(s slot) bool {
		if s.node != "" || s.ours {
			return s.node != device.Node
		}
		return !strings.Contains(s.name, device.Serial) || !slices.ContainsFunc(v.bundles, func(b setup.Bundle) bool {
			name, listed := b.Lists(device.ID)
			return listed && strings.HasPrefix(s.name, name)
		})
	})
}

// slotsOf returns the slots of a reader.conf entry.
func (v *survey) slotsOf(e setup.Entry) []slot {
	return slices.DeleteFunc(slices.Clone(v.slots), func(s slot) bool {
		return s.baseName() != e.Name || s.ours && !system.SameDevice(s.identity, e.Device)
	})
}

// listing returns the bundles that list a USB reader.
func (v *survey) listing(device *usb.Interface) (ours bool, others []setup.Bundle) {
	for _, b := range v.bundles {
		if _, listed := b.Lists(device.ID); listed && b.Ours() {
			ours = true
		} else if listed {
			others = append(others, b)
		}
	}
	return ours, others
}

// usbDriver names the driver behind a USB reader's slots. Other drivers do not say who they are, but
// pcscd names a reader after the bundle that it chose, and falls back only on the class driver.
func (v *survey) usbDriver(device *usb.Interface, slots []slot) string {
	if slices.ContainsFunc(slots, func(s slot) bool { return s.ours }) {
		return "goifd"
	}
	ours, others := v.listing(device)
	if ours && !slices.ContainsFunc(slots, func(s slot) bool { return !s.busy }) {
		return "unknown"
	}
	driver := "unknown"
	for _, b := range others {
		if name, _ := b.Lists(device.ID); b.Class {
			driver = b.Driver
		} else if strings.HasPrefix(slots[0].name, name) {
			return b.Driver
		}
	}
	return driver
}

func entryDriver(e setup.Entry) string {
	if system.Ours(e) {
		return "goifd"
	}
	return strings.TrimSuffix(filepath.Base(e.Library), ".so")
}

func usbName(device *usb.Interface) string {
	name := device.Product
	if !strings.HasPrefix(strings.ToLower(name), strings.ToLower(device.Maker)) {
		name = device.Maker + " " + name
	}
	// The strings are the device's own, and may hold anything.
	name = strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' || strings.ContainsRune(`"<\`, c) {
			return ' '
		}
		return c
	}, name)
	if name = strings.Join(strings.Fields(name), " "); name == "" {
		return device.Model.Name
	}
	return strings.TrimSpace(name[:min(len(name), 60)])
}
