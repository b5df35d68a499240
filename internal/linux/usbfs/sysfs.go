package usbfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Kernel is the Bus of the running system.
var Kernel Bus = sysfs{root: "/sys/bus/usb/devices"}

// sysfs serves the strings that the kernel read at enumeration, so a mute reader still has a name.
type sysfs struct{ root string }

// Node returns the device's usbfs file.
func (d Device) Node() string { return fmt.Sprintf("/dev/bus/usb/%03d/%03d", d.Bus, d.Address) }

func (s sysfs) Devices() ([]Device, error) { return s.devices(func(string) bool { return true }) }

func (s sysfs) At(bus, address int) ([]Device, error) {
	onBus := fmt.Sprint(bus, "-")
	return s.devices(func(port string) bool { return strings.HasPrefix(port, onBus) && s.number(port, "devnum") == address })
}

func (s sysfs) devices(wanted func(port string) bool) ([]Device, error) {
	entries, err := os.ReadDir(s.root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil // a kernel without USB
	} else if err != nil {
		return nil, err
	}
	var devices []Device
	for _, entry := range entries {
		port := entry.Name()
		if isInterface := strings.Contains(port, ":"); isInterface || !wanted(port) {
			continue
		}
		descriptors, err := s.read(port, "descriptors")
		if err != nil {
			continue // it has just left
		}
		d := Device{
			Bus: s.number(port, "busnum"), Address: s.number(port, "devnum"), Port: port,
			Descriptors: descriptors, Active: byte(s.number(port, "bConfigurationValue")),
			Maker: s.text(port, "manufacturer"), Product: s.text(port, "product"), Serial: s.text(port, "serial"),
			Interfaces: map[int]Interface{},
		}
		for _, other := range entries {
			suffix, ours := strings.CutPrefix(other.Name(), fmt.Sprintf("%s:%d.", port, d.Active))
			if number, err := strconv.Atoi(suffix); ours && err == nil {
				d.Interfaces[number] = s.describe(other.Name())
			}
		}
		devices = append(devices, d)
	}
	return devices, nil
}

func (s sysfs) describe(folder string) Interface {
	i := Interface{Name: s.text(folder, "interface")}
	if target, err := os.Readlink(filepath.Join(s.root, folder, "driver")); err == nil {
		i.Driver = filepath.Base(target)
	}
	return i
}

// read does not use os.ReadFile, which would believe sysfs that a file of 100 bytes has 64 KB.
func (s sysfs) read(folder, attribute string) ([]byte, error) {
	f, err := os.Open(filepath.Join(s.root, folder, attribute))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(f)
}

// text returns an attribute, or nothing if the device has none.
func (s sysfs) text(folder, attribute string) string {
	b, _ := s.read(folder, attribute)
	return strings.TrimSpace(string(b))
}

func (s sysfs) number(folder, attribute string) int {
	n, _ := strconv.Atoi(s.text(folder, attribute))
	return n
}
