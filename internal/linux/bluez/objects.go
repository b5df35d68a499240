package bluez

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/godbus/dbus/v5"
)

// properties is an alias, as godbus does not store into nested named types.
type properties = map[string]dbus.Variant

// get returns the zero value for a property that is missing or of another type.
func get[T any](p properties, name string) T {
	value, _ := p[name].Value().(T)
	return value
}

// objects is BlueZ's tree: each object's interfaces, and their properties.
type objects map[dbus.ObjectPath]map[string]properties

// below returns the objects under parent that have the interface.
func (o objects) below(parent dbus.ObjectPath, iface string) map[dbus.ObjectPath]properties {
	found := map[dbus.ObjectPath]properties{}
	for at, interfaces := range o {
		if p, ok := interfaces[iface]; ok && strings.HasPrefix(string(at), string(parent)+"/") {
			found[at] = p
		}
	}
	return found
}

// adapter returns the adapter called name, or the lowest-numbered if name is empty.
func (o objects) adapter(name string) (dbus.ObjectPath, error) {
	var chosen dbus.ObjectPath
	lowest := 0
	for at := range o.below("/org/bluez", adapterInterface) {
		base := path.Base(string(at))
		number, err := strconv.Atoi(strings.TrimPrefix(base, "hci"))
		if err == nil && (base == name || name == "" && (chosen == "" || number < lowest)) {
			chosen, lowest = at, number
		}
	}
	switch {
	case chosen == "" && name == "":
		return "", errors.New("there is no Bluetooth adapter")
	case chosen == "":
		return "", fmt.Errorf("there is no Bluetooth adapter %s, which the setting \"adapter\" names", name)
	case !get[bool](o[chosen][adapterInterface], "Powered"):
		return "", fmt.Errorf("the Bluetooth adapter hci%d is off; run: rfkill unblock bluetooth; bluetoothctl power on", lowest)
	}
	return chosen, nil
}

// characteristic finds one of a device's by the start of its UUID.
func (o objects) characteristic(device dbus.ObjectPath, uuid string) (dbus.ObjectPath, bool) {
	var first dbus.ObjectPath
	for at, p := range o.below(device, characterInterface) {
		if strings.HasPrefix(get[string](p, "UUID"), uuid) && (first == "" || at < first) {
			first = at
		}
	}
	return first, first != ""
}

// inUse reports whether some program holds the notifications of a device.
func (o objects) inUse(device dbus.ObjectPath) bool {
	for _, p := range o.below(device, characterInterface) {
		if get[bool](p, "NotifyAcquired") {
			return true
		}
	}
	return false
}
