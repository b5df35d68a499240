package bluez

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	searchTimeout   = 10 * time.Second
	resolveTimeout  = 30 * time.Second
	resolveInterval = 50 * time.Millisecond
)

// ErrNoCharacteristic says that a device lacks the characteristic that was asked for.
var ErrNoCharacteristic = errors.New("the device has no such characteristic")

var (
	errAbsent = Away("the reader is not in reach: it is off, asleep, too far away or connected to another host")
	errInUse  = errors.New("another program or reader.conf entry is using the reader")
)

// Away is the error for a device that sleeps or is out of reach.
type Away string

func (a Away) Error() string { return string(a) }

// Routine tells the driver's log that this is no fault.
func (Away) Routine() bool { return true }

// Device is a connected peripheral. Its characteristics are named by the start of their UUIDs.
type Device struct {
	adapter  *adapter
	path     dbus.ObjectPath
	ours     bool // the link is ours to end
	acquired bool
}

// Connect makes a new link to the device at address, which is written as AA:BB:CC:DD:EE:FF. An empty
// adapterSetting means the lowest-numbered adapter. ctx bounds the connecting alone.
func Connect(ctx context.Context, adapterSetting, address string) (*Device, error) {
	a, err := openAdapter(ctx, adapterSetting)
	if err != nil {
		return nil, err
	}
	d := &Device{adapter: a, path: a.path + dbus.ObjectPath("/dev_"+strings.ReplaceAll(address, ":", "_"))}
	for _, step := range []func(context.Context) error{d.endOldLink, d.find, d.connect} {
		if err := step(ctx); err != nil {
			d.Close()
			return nil, err
		}
	}
	return d, nil
}

// endOldLink ends a link that a killed process left up, since a reply may still be due on it.
func (d *Device) endOldLink(ctx context.Context) error {
	a := d.adapter
	if !get[bool](a.tree[d.path][deviceInterface], "Connected") {
		return nil
	}
	if a.tree.inUse(d.path) {
		return errInUse
	}
	err := a.call(ctx, d.path, deviceInterface+".Disconnect").Err
	if err != nil && !named(err, "NotConnected") {
		return fmt.Errorf("ending an earlier Bluetooth link: %w", err)
	}
	return nil
}

func (d *Device) find(ctx context.Context) error {
	a := d.adapter
	known := func() (bool, error) {
		p, err := a.properties(ctx, d.path, deviceInterface)
		return p != nil, err
	}
	if ok, err := known(); ok || err != nil {
		return err
	}
	if err := a.discover(ctx); err != nil {
		return err
	}
	if err := await(ctx, discoveryInterval, searchTimeout, errAbsent, known); err != nil {
		return err
	}
	// Some controllers cannot connect while they scan. If this fails, connecting will tell.
	a.call(ctx, a.path, adapterInterface+".StopDiscovery")
	return nil
}

func (d *Device) connect(ctx context.Context) error {
	a := d.adapter
	d.ours = true
	err := a.call(ctx, d.path, deviceInterface+".Connect").Err
	switch {
	case err == nil, named(err, "AlreadyConnected"):
	case errors.Is(err, errSilent):
		// BlueZ answers only when it has the services, which takes long on a slow link.
	case named(err, "Failed", "InProgress", "UnknownObject", "UnknownMethod"):
		return fmt.Errorf("%w (BlueZ: %w)", errAbsent, err)
	default:
		return fmt.Errorf("connecting: %w", err)
	}
	err = await(ctx, resolveInterval, resolveTimeout, errors.New("the reader does not list its services"), func() (bool, error) {
		p, err := a.properties(ctx, d.path, deviceInterface)
		if err == nil && !get[bool](p, "Connected") {
			err = errAbsent
		}
		return get[bool](p, "ServicesResolved"), err
	})
	if err == nil {
		a.tree, err = a.objects(ctx)
	}
	return err
}

func (d *Device) call(ctx context.Context, uuid, method string, results ...any) error {
	at, ok := d.adapter.tree.characteristic(d.path, uuid)
	if !ok {
		return fmt.Errorf("%w: %s", ErrNoCharacteristic, uuid)
	}
	if err := d.adapter.call(ctx, at, characterInterface+"."+method, properties{}).Store(results...); err != nil {
		return fmt.Errorf("%s of characteristic %s: %w", method, uuid, err)
	}
	return nil
}

// ReadValue reads a characteristic.
func (d *Device) ReadValue(ctx context.Context, uuid string) (value []byte, err error) {
	err = d.call(ctx, uuid, "ReadValue", &value)
	return value, err
}

// AcquireNotify returns a socket with one packet for each notification. It hangs up when the link
// ends, and Close closes it. No other program hears the notifications.
func (d *Device) AcquireNotify(ctx context.Context, uuid string) (int, error) {
	return d.acquire(ctx, uuid, "AcquireNotify")
}

// AcquireWrite returns a like socket whose packets are written without response.
func (d *Device) AcquireWrite(ctx context.Context, uuid string) (int, error) {
	return d.acquire(ctx, uuid, "AcquireWrite")
}

func (d *Device) acquire(ctx context.Context, uuid, method string) (int, error) {
	var fd dbus.UnixFD
	var mtu uint16
	err := d.call(ctx, uuid, method, &fd, &mtu)
	if named(err, "NotPermitted", "InProgress") && !d.acquired {
		d.ours = false // another connected at the same time, and was faster
		err = errInUse
	}
	if err != nil {
		return -1, err
	}
	d.acquired = true
	return int(fd), nil
}

// Close ends the link, or the attempt at one. It does not wait, since BlueZ takes two seconds.
func (d *Device) Close() {
	if d.ours {
		d.adapter.conn.Object(service, d.path).Go(deviceInterface+".Disconnect", dbus.FlagNoAutoStart|dbus.FlagNoReplyExpected, nil)
	}
	d.adapter.close()
}
