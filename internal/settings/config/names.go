package config

import (
	"fmt"
	"path"
	"strconv"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/settings/tcpaddr"
	"goifd/readers"
)

// Canonical returns the spelling that all ways to write one reader's name share.
func Canonical(name string) string {
	name = strings.ToLower(strings.TrimSpace(name))
	if strings.HasPrefix(name, "/") {
		name = "serial:" + name
	}
	switch scheme, address, _ := strings.Cut(name, ":"); scheme {
	case "serial", "virtual":
		return scheme + ":" + path.Clean(address)
	case "tcp":
		if address, err := tcpaddr.Parse(address); err == nil {
			return "tcp:" + strings.ToLower(address)
		}
	case "ble":
		if mac, err := text.ParseHex(address); err == nil {
			return "ble:" + strings.ReplaceAll(fmt.Sprintf("% x", mac), " ", ":")
		}
	}
	return name
}

// checkName refuses a table name that no reader could have.
func checkName(name string) error {
	scheme, address, found := strings.Cut(Canonical(name), ":")
	var valid bool
	var form string
	switch {
	case !found && readers.ByKey(scheme) != nil:
		return nil
	case !found:
		return fmt.Errorf(`%w Name a model, or an identity that "goifd list" shows`, text.Unknown("reader", name, ModelKeys()))
	case scheme == "usb":
		valid, form = isUSBAddress(address), "usb:072f:2224, usb:072f:2224:SERIAL or usb:072f:2224@1-1.4"
	case scheme == "serial":
		valid, form = path.IsAbs(address), "serial:/dev/ttyUSB0"
	case scheme == "tcp":
		_, err := tcpaddr.Parse(address)
		valid, form = err == nil, "tcp:HOST:PORT"
	case scheme == "virtual":
		valid, form = path.IsAbs(address), "virtual:/var/lib/goifd/virtual/NAME"
	case scheme == "ble":
		mac, err := text.ParseHex(address)
		valid, form = err == nil && len(mac) == 6, "ble:AA:BB:CC:DD:EE:FF"
	default:
		return text.NoneOf("kind of reader", scheme, []string{"usb", "serial", "tcp", "ble", "virtual"})
	}
	if !valid {
		return fmt.Errorf("no reader can be called %q; write it as %s", name, form)
	}
	return nil
}

func isUSBAddress(s string) bool {
	const idLength = len("072f:2224")
	if len(s) < idLength || s[4] != ':' {
		return false
	}
	if _, err := strconv.ParseUint(s[:4]+s[5:idLength], 16, 32); err != nil {
		return false
	}
	unit := s[idLength:]
	if port, ok := strings.CutPrefix(unit, "@"); ok {
		return strings.Contains(port, "-") && strings.Trim(port, "0123456789-.") == ""
	}
	return unit == "" || len(unit) > 1 && unit[0] == ':'
}

// ModelKeys returns the names that settings have for models.
func ModelKeys() []string {
	var keys []string
	for _, m := range readers.All() {
		if m.Key != "" {
			keys = append(keys, m.Key)
		}
	}
	return keys
}

// USBFamily returns the name for all readers with a USB identity's ID, or "" for another identity.
func USBFamily(identity string) string {
	if length := len("usb:072f:2224"); strings.HasPrefix(identity, "usb:") && len(identity) >= length {
		return identity[:length]
	}
	return ""
}
