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
	attemptInterval = 250 * time.Millisecond
	resolveTimeout  = 30 * time.Second
	resolveInterval = 50 * time.Millisecond
)

// connectTimeout outlasts the 40 s after which the kernel ends an attempt. Tests shorten it.
var connectTimeout = time.Minute

// Why a device cannot be used.
var (
	ErrNoCharacteristic = errors.New("the device has no such characteristic")
	ErrNotPaired        = errors.New("the reader is not paired, and asks for pairing")
	ErrInUse            = errors.New("another program or reader.conf entry is using the reader")

	errAbsent = Away("the reader is not in reach: it is off, asleep, too far away or connected to another host")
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
	d, err := openDevice(ctx, adapterSetting, address)
	if err != nil {
		return nil, err
	}
	if err := d.link(ctx); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func openDevice(ctx context.Context, adapterSetting, address string) (*Device, error) {
	a, err := openAdapter(ctx, adapterSetting)
	if err != nil {
		return nil, err
	}
	return &Device{adapter: a, path: a.path + dbus.ObjectPath("/dev_"+strings.ReplaceAll(address, ":", "_"))}, nil
}

func (d *Device) link(ctx context.Context) error {
	for _, step := range []func(context.Context) error{d.endOldLink, d.find, d.connect, d.resolve} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// is returns one of the device's flags, as last read.
func (d *Device) is(property string) bool {
	return get[bool](d.adapter.tree[d.path][deviceInterface], property)
}

func (d *Device) refresh(ctx context.Context) (err error) {
	d.adapter.tree, err = d.adapter.objects(ctx)
	return err
}

// endOldLink ends a link that nobody holds, such as a killed process's, since a reply may still be due on it.
func (d *Device) endOldLink(ctx context.Context) error {
	a := d.adapter
	if !d.is("Connected") {
		return nil
	}
	if a.tree.inUse(d.path) {
		return ErrInUse
	}
	Heard(ctx)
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
	Heard(ctx)
	// Some controllers cannot connect while they scan. If this fails, connecting will tell.
	a.call(ctx, a.path, adapterInterface+".StopDiscovery")
	return nil
}

// connect waits for the attempt's own end. Calling it off would race with a device that wakes just
// then, and leave a link half open. Meanwhile the kernel only listens, which costs next to nothing.
func (d *Device) connect(ctx context.Context) error {
	err := d.adapter.callWithin(ctx, connectTimeout, d.path, deviceInterface+".Connect").Err
	if named(err, "InProgress") || named(err, "Failed") && strings.Contains(err.Error(), "already in progress") {
		// Another process began this attempt, and may have been killed.
		return await(ctx, attemptInterval, searchTimeout, errAbsent, func() (bool, error) {
			p, err := d.adapter.properties(ctx, d.path, deviceInterface)
			d.ours = get[bool](p, "Connected")
			return d.ours, err
		})
	}
	switch {
	case err == nil, named(err, "AlreadyConnected"):
		d.ours = true
		return nil
	case ctx.Err() != nil:
		d.ours = true // or BlueZ would yet make a link for nobody, and keep other hosts out
		return err
	case errors.Is(err, errSilent):
		return nil // resolve tells a hung BlueZ from an absent device
	case named(err, "Failed", "UnknownObject", "UnknownMethod"):
		return fmt.Errorf("%w (BlueZ: %w)", errAbsent, err)
	}
	return fmt.Errorf("connecting: %w", err)
}

// resolve waits until BlueZ has checked the services. It shows cached ones before that.
func (d *Device) resolve(ctx context.Context) error {
	Heard(ctx)
	err := await(ctx, resolveInterval, resolveTimeout, errors.New("the reader does not list its services"), func() (bool, error) {
		p, err := d.adapter.properties(ctx, d.path, deviceInterface)
		if err == nil && !get[bool](p, "Connected") {
			err = errAbsent
		}
		d.ours = d.ours || err == nil
		return get[bool](p, "ServicesResolved"), err
	})
	if err != nil {
		return err
	}
	return d.refresh(ctx)
}

func (d *Device) characteristic(uuid string) (dbus.ObjectPath, error) {
	at, ok := d.adapter.tree.characteristic(d.path, uuid)
	if !ok {
		return "", fmt.Errorf("%w: %s", ErrNoCharacteristic, uuid)
	}
	return at, nil
}

func (d *Device) call(ctx context.Context, uuid, method string, results ...any) error {
	at, err := d.characteristic(uuid)
	if err != nil {
		return err
	}
	return d.explain(d.adapter.call(ctx, at, characterInterface+"."+method, properties{}).Store(results...), method+" of", uuid)
}

// explain names the cause of a characteristic's error. NotPermitted has several, told apart by their text alone.
func (d *Device) explain(err error, action, uuid string) error {
	switch {
	case err == nil:
		return nil
	case named(err, "NotPermitted") && strings.Contains(err.Error(), "Not paired"):
		return ErrNotPaired
	case !d.acquired && (named(err, "InProgress") || named(err, "NotPermitted") && strings.Contains(err.Error(), "acquired")):
		d.ours = false // another connected at the same time, and was faster
		return ErrInUse
	}
	return fmt.Errorf("%s characteristic %s: %w", action, uuid, err)
}

// ReadValue reads a characteristic.
func (d *Device) ReadValue(ctx context.Context, uuid string) (value []byte, err error) {
	err = d.call(ctx, uuid, "ReadValue", &value)
	return value, err
}

// AcquireNotify returns a socket with one packet for each notification. It hangs up when the link
// ends, and Close closes it. No other program hears the notifications.
func (d *Device) AcquireNotify(ctx context.Context, uuid string) (int, error) {
	if !d.acquired {
		if err := d.admit(ctx, uuid); err != nil {
			return -1, err
		}
	}
	return d.acquire(ctx, uuid, "AcquireNotify")
}

// AcquireWrite returns a like socket whose packets are written without response.
func (d *Device) AcquireWrite(ctx context.Context, uuid string) (int, error) {
	return d.acquire(ctx, uuid, "AcquireWrite")
}

func (d *Device) acquire(ctx context.Context, uuid, method string) (int, error) {
	var fd dbus.UnixFD
	var mtu uint16
	if err := d.call(ctx, uuid, method, &fd, &mtu); err != nil {
		return -1, err
	}
	d.acquired = true
	return int(fd), nil
}

// Close ends the link, or the attempt at one. It does not wait, since BlueZ takes two seconds.
func (d *Device) Close() {
	if d.ours {
		d.adapter.tell(d.path, deviceInterface+".Disconnect")
	}
	d.adapter.close()
}
