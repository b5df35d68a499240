package bluez

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

const discoveryInterval = 100 * time.Millisecond

// adapter is a powered adapter, on a bus connection of its own.
type adapter struct {
	*bus
	path dbus.ObjectPath
	tree objects // as last read
}

func openAdapter(ctx context.Context, name string) (*adapter, error) {
	b, err := openBus(ctx)
	if err != nil {
		return nil, err
	}
	a := &adapter{bus: b}
	if a.tree, err = b.objects(ctx); err == nil {
		a.path, err = a.tree.adapter(name)
	}
	if err != nil {
		b.close()
		return nil, err
	}
	return a, nil
}

// discover scans until StopDiscovery, or until the bus connection closes.
func (a *adapter) discover(ctx context.Context) error {
	// The ACR3901U-S1 is found only by a scan that is limited to LE.
	err := a.call(ctx, a.path, adapterInterface+".SetDiscoveryFilter", properties{"Transport": dbus.MakeVariant("le")}).Err
	if err == nil {
		err = a.call(ctx, a.path, adapterInterface+".StartDiscovery").Err
	}
	if err != nil {
		return fmt.Errorf("starting a Bluetooth LE scan: %w", err)
	}
	return nil
}

// CheckAdapter returns the name of the adapter that the setting leads to, such as "hci0", or why
// Bluetooth cannot be used. An empty setting means the lowest-numbered adapter.
func CheckAdapter(ctx context.Context, setting string) (string, error) {
	a, err := openAdapter(ctx, setting)
	if err != nil {
		return "", err
	}
	defer a.close()
	return path.Base(string(a.path)), nil
}

// Found is a device that a scan heard, or that is connected.
type Found struct {
	Address   string
	Name      string
	Services  []string // UUIDs in lower case
	RSSI      int      // in dBm; 0 if not heard
	Connected bool
}

// ACR3901Replies starts the UUID of the characteristic by which the reader answers.
const ACR3901Replies = "ae448002"

// IsACR3901 reports whether the device calls itself one, or offers its service.
func (f Found) IsACR3901() bool {
	return strings.HasPrefix(strings.ToUpper(f.Name), "ACR3901") ||
		slices.ContainsFunc(f.Services, func(uuid string) bool { return strings.HasPrefix(uuid, "ae448001") })
}

// Scan listens for the duration and returns the devices around, sorted by address.
func Scan(ctx context.Context, adapterSetting string, duration time.Duration) ([]Found, error) {
	a, err := openAdapter(ctx, adapterSetting)
	if err != nil {
		return nil, err
	}
	defer a.close()
	if err := a.discover(ctx); err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(duration):
	}
	tree, err := a.objects(ctx)
	return tree.around(a.path), err
}

// around leaves out the devices that BlueZ merely remembers.
func (o objects) around(adapter dbus.ObjectPath) []Found {
	var all []Found
	for _, p := range o.below(adapter, deviceInterface) {
		f := Found{
			Address: get[string](p, "Address"), Name: get[string](p, "Name"), Services: get[[]string](p, "UUIDs"),
			RSSI: int(get[int16](p, "RSSI")), Connected: get[bool](p, "Connected"),
		}
		if _, heard := p["RSSI"]; heard || f.Connected {
			all = append(all, f)
		}
	}
	slices.SortFunc(all, func(a, b Found) int { return strings.Compare(a.Address, b.Address) })
	return all
}
