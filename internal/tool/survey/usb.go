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
func (v *Survey) ChooseUSB(args []string, noProbe bool) (*usb.Interface, error) {
	var unlisted []*usb.Interface
	lines := ""
	for _, device := range v.Devices() {
		if ours, _ := v.Listing(device); !ours && !slices.ContainsFunc(unlisted, func(d *usb.Interface) bool { return d.ID == device.ID }) {
			unlisted = append(unlisted, device)
			lines += fmt.Sprintf("\n  %04x:%04x  %s", device.ID.Vendor, device.ID.Product, USBName(device))
		}
	}
	switch {
	case len(args) > 0:
	case len(unlisted) == 1:
		return unlisted[0], nil
	case len(unlisted) == 0:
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
	} else if noProbe {
		return &usb.Interface{ID: id, Model: readers.ByID(id, "")}, nil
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
