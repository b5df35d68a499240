package survey

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"goifd/internal/tool/setup"
	"goifd/readers"
	"goifd/usb"
)

// Rival returns a bundle that pcscd is as likely to choose for a reader as goifd's.
func (v *Survey) Rival(device *usb.Interface) (setup.Bundle, bool) {
	_, others := v.Listing(device)
	if i := slices.IndexFunc(others, func(b setup.Bundle) bool { return !b.Class }); i >= 0 {
		return others[i], true
	}
	return setup.Bundle{}, false
}

// DropRival says how to be rid of a rival.
func DropRival(b setup.Bundle) string {
	if b.Driver == "acsccid" {
		return "remove the package libacsccid1 (pcsc-lite-acsccid on Fedora)"
	}
	return "remove " + b.Driver + ", or take the reader out of " + b.Plist
}

// ChooseUSB returns the reader with the ID in args or, with none, the only one that goifd does not list.
// For renaming, a listed one will do if there is no other, and need not be attached.
func (v *Survey) ChooseUSB(args []string, noProbe, renaming bool) (*usb.Interface, error) {
	var candidates []*usb.Interface
	lines := ""
	isListed := func(device *usb.Interface) bool {
		ours, _ := v.Listing(device)
		return ours
	}
	devices := slices.DeleteFunc(v.Devices(), isListed)
	if renaming && len(devices) == 0 {
		devices = v.Devices()
	}
	for _, device := range devices {
		if !slices.ContainsFunc(candidates, func(d *usb.Interface) bool { return d.ID == device.ID }) {
			candidates = append(candidates, device)
			lines += fmt.Sprintf("\n  %04x:%04x  %s", device.ID.Vendor, device.ID.Product, USBName(device))
		}
	}
	switch {
	case len(args) > 0:
	case len(candidates) == 1:
		return candidates[0], nil
	case len(candidates) == 0:
		return nil, errors.New(`no USB reader is attached that goifd does not list; plug it in, or see "goifd list"`)
	default:
		return nil, fmt.Errorf("say which reader, by its ID:%s", lines)
	}
	id, err := setup.ParseID(args[0])
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(v.Attached, func(d *usb.Interface) bool { return d.ID == id }); i >= 0 {
		return v.Attached[i], nil
	} else if absent := (&usb.Interface{ID: id, Model: readers.ByID(id, "")}); noProbe || isListed(absent) {
		return absent, nil
	} else if lines != "" {
		lines = " These are:" + lines
	}
	return nil, fmt.Errorf("no smart-card reader %s is attached; --no-probe adds it all the same.%s", args[0], lines)
}

// USBName makes a name for pcscd from a reader's own strings.
func USBName(device *usb.Interface) string {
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

// Renames words the PC/SC names that have changed since an earlier numbering.
func (v *Survey) Renames(before setup.Numbering) []string {
	now := v.System.Numbering()
	lines := before.Renames(now)
	for _, device := range v.Devices() {
		if ours, _ := v.Listing(device); ours && len(now) != len(before) {
			lines = append(lines, fmt.Sprintf("the number of %q (%s) changes by %+d", USBName(device), device.Identity(), len(now)-len(before)))
		}
	}
	return lines
}
