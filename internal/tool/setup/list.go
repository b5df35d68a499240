package setup

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"goifd/internal/settings/tcpaddr"
	"goifd/internal/tool/bundle"
	"goifd/readers"
)

// Kind is how a reader is attached: the part of its device string before the first colon.
type Kind string

// The kinds.
const (
	USB       Kind = "usb"
	Serial    Kind = "serial"
	TCP       Kind = "tcp"
	Bluetooth Kind = "ble"
	Virtual   Kind = "virtual"
)

// Reader is one that the user added.
type Reader struct {
	Name   string `toml:"name" json:"name"`
	Device string `toml:"device" json:"device"` // a DEVICENAME, or usb:VVVV:PPPP for every reader with that ID
}

// Address splits the device string.
func (r Reader) Address() (Kind, string) {
	if strings.HasPrefix(r.Device, "/") {
		return Serial, r.Device
	}
	kind, address, _ := strings.Cut(r.Device, ":")
	return Kind(kind), address
}

// ParseID reads a USB ID such as 072f:2224.
func ParseID(s string) (readers.ID, error) {
	vendor, product, _ := strings.Cut(strings.ReplaceAll(strings.ToLower(s), "0x", ""), ":")
	v, err1 := strconv.ParseUint(vendor, 16, 16)
	p, err2 := strconv.ParseUint(product, 16, 16)
	if err1 != nil || err2 != nil {
		return readers.ID{}, fmt.Errorf("%q is no USB ID; write it as lsusb does, such as 072f:2224", s)
	}
	return readers.ID{Vendor: uint16(v), Product: uint16(p)}, nil
}

// USBDevice returns the device string for an ID.
func USBDevice(id readers.ID) string { return fmt.Sprintf("usb:%04x:%04x", id.Vendor, id.Product) }

var bluetoothAddress = regexp.MustCompile(`^[[:xdigit:]]{2}(:[[:xdigit:]]{2}){5}$`)

// Check refuses a reader that one of the files could not hold.
func (r Reader) Check() error {
	if err := bundle.CheckName(r.Name); err != nil {
		return err
	}
	if strings.Contains(r.Name, `"`) {
		return fmt.Errorf("the name %q holds a double quote, which pcscd cannot read in reader.conf", r.Name)
	}
	kind, address := r.Address()
	forbidden := `"`
	switch kind {
	case USB:
		_, err := ParseID(address)
		return err
	case TCP:
		_, err := tcpaddr.Parse(address)
		return err
	case Bluetooth:
		if !bluetoothAddress.MatchString(address) {
			return fmt.Errorf("%q is no Bluetooth address; write it as AA:BB:CC:DD:EE:FF", address)
		}
		return nil
	case Serial:
		forbidden += `*?[]|\` // patterns, to udev
	case Virtual:
	default:
		return fmt.Errorf("the device %q is of none of the kinds usb, serial, tcp, ble and virtual", r.Device)
	}
	if !filepath.IsAbs(address) || strings.HasPrefix(r.Device, "/") {
		return fmt.Errorf("the device %q must be %s: and a full path", r.Device, kind)
	}
	if strings.ContainsAny(address, forbidden) || strings.ContainsFunc(address, func(c rune) bool { return unicode.IsControl(c) || c == unicode.ReplacementChar }) {
		return fmt.Errorf("the path %q holds an unprintable character or one of %s, which pcscd or udev cannot read", address, forbidden)
	}
	return nil
}
