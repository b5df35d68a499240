package ifd

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"goifd/ble"
	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/usbfs"
	"goifd/internal/settings/config"
	"goifd/internal/settings/tcpaddr"
	"goifd/readers"
	"goifd/serialframe"
	"goifd/usb"
)

// source is where a reader is, and how to reach it again.
type source struct {
	model    *readers.Model
	identity string
	kind     string // "usb:VVVV:PPPP", which settings may name too
	dial     func(context.Context, config.Settings, logging.Logger) (*ccid.Link, error)
	folder   *folderReader // nil unless the reader is virtual

	// hotplugged readers are added and removed by pcscd, which has another driver to try if we
	// fail. It opens the others only once, so they stay listed, empty, while out of reach.
	hotplugged bool
	background bool // connecting takes too long for pcscd to wait
	maxBackoff time.Duration
}

// names returns what settings may call the reader, from general to specific.
func (s *source) names() []string { return []string{s.model.Key, s.kind, s.identity} }

func resolve(name string, bus usbfs.Bus) (*source, error) {
	// pcscd passes on the quotes of a quoted DEVICENAME.
	if len(name) >= 2 && (name[0] == '"' || name[0] == '\'') && name[len(name)-1] == name[0] {
		name = name[1 : len(name)-1]
	}
	if strings.HasPrefix(name, "/dev/") {
		name = "serial:" + name
	}
	scheme, address, _ := strings.Cut(name, ":")
	switch scheme = strings.ToLower(scheme); scheme {
	case "usb":
		return usbSource(name, bus)
	case "ble":
		return bleSource(address)
	case "tcp":
		if !strings.HasPrefix(address, "//") { // a URL is none of the forms
			return tcpSource(address)
		}
	case "serial", "virtual":
		if !filepath.IsAbs(address) {
			return nil, fmt.Errorf("DEVICENAME needs an absolute path after %q", scheme+":")
		}
		if scheme == "serial" {
			return serialSource(address), nil
		}
		return virtualSource(address), nil
	}
	return nil, errors.New("DEVICENAME must be serial:PATH, tcp:HOST:PORT, ble:ADDRESS or virtual:FOLDER")
}

func usbSource(name string, bus usbfs.Bus) (*source, error) {
	found, err := usb.Find(bus, name)
	if err != nil {
		return nil, err
	}
	return &source{
		model: found.Model, identity: found.Identity(),
		kind: fmt.Sprintf("usb:%04x:%04x", found.ID.Vendor, found.ID.Product),
		dial: func(_ context.Context, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
			return found.Dial(settings, log)
		},
		hotplugged: true, maxBackoff: 5 * time.Second,
	}, nil
}

func serialSource(path string) *source {
	port := &serialframe.Port{Path: path}
	return &source{model: readers.ACR1281S, identity: "serial:" + path, dial: port.Dial, maxBackoff: 2 * time.Second}
}

func tcpSource(text string) (*source, error) {
	address, err := tcpaddr.Parse(text)
	if err != nil {
		return nil, err
	}
	return &source{
		model: readers.ACR1281S, identity: "tcp:" + address,
		dial: func(ctx context.Context, _ config.Settings, log logging.Logger) (*ccid.Link, error) {
			return serialframe.DialTCP(ctx, address, log)
		},
		background: true, maxBackoff: 2 * time.Second,
	}, nil
}

func bleSource(text string) (*source, error) {
	address, err := ble.ParseAddress(text)
	if err != nil {
		return nil, err
	}
	return &source{
		model: readers.ACR3901U, identity: "ble:" + address.String(),
		dial: func(ctx context.Context, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
			return ble.Dial(ctx, address, settings, log)
		},
		background: true, maxBackoff: 5 * time.Second,
	}, nil
}

func virtualSource(path string) *source {
	folder := &folderReader{path: path}
	return &source{model: folder.model().Row, identity: "virtual:" + path, dial: folder.dial, folder: folder, maxBackoff: 2 * time.Second}
}
