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
	agentPath dbus.ObjectPath = "/goifd/agent"
	// pairTimeout outlasts the Security Manager's 30 s, so that BlueZ's own verdict is heard.
	pairTimeout = time.Minute
)

// Pairing says how to pair with one device.
type Pairing struct {
	Adapter, Address string
	// Guarded starts the UUID of a notifying characteristic, which a device that wants pairing refuses.
	Guarded string
	// Always pairs anew, whether or not the device asks.
	Always bool
	// Passkey is called if the device wants its six digits typed.
	Passkey func() (uint32, error)
}

// Run connects, pairs if the device asks, and hangs up. It reports whether it paired.
func (p Pairing) Run(ctx context.Context) (paired bool, err error) {
	d, err := openDevice(ctx, p.Adapter, p.Address)
	if err != nil {
		return false, err
	}
	defer d.Close()
	a := d.adapter
	if d.is("Connected") && a.tree.inUse(d.path) {
		return false, ErrInUse
	}
	// BlueZ keeps the keys of a pairing only while some agent is registered.
	consent := agent{device: d.path}
	a.serve = consent.answer
	if err := a.call(ctx, "/org/bluez", "org.bluez.AgentManager1.RegisterAgent", agentPath, "KeyboardOnly").Err; err != nil {
		return false, fmt.Errorf("registering a pairing agent: %w", err)
	}
	if !p.Always {
		before := d.is("Paired")
		if err = d.link(ctx); err == nil {
			err = d.admit(ctx, p.Guarded)
		}
		if err == nil { // BlueZ may have paired by itself, when the device asked
			err = d.refresh(ctx)
			return !before && d.is("Paired"), err
		} else if !errors.Is(err, ErrNotPaired) {
			return false, err
		}
	}
	consent.passkey = p.Passkey // not before: only Pair leaves time to type
	if err := d.pair(ctx); err != nil {
		return false, fmt.Errorf("%w: %w", ErrPairingFailed, err)
	}
	return true, nil
}

// ErrPairingFailed says that pairing was tried in vain.
var ErrPairingFailed = errors.New("pairing failed")

// pair starts afresh: BlueZ refuses to pair over old keys, and a link that was refused stays stuck.
func (d *Device) pair(ctx context.Context) error {
	a := d.adapter
	if err := a.call(ctx, a.path, adapterInterface+".RemoveDevice", d.path).Err; err != nil && !named(err, "DoesNotExist") {
		return err
	}
	if err := d.find(ctx); err != nil {
		return err
	}
	// BlueZ loses Pair's reply if pairing ends while it still lists the services, so they come first.
	// A device that shows none before it is paired is tried all the same.
	if d.connect(ctx) == nil {
		_ = d.resolve(ctx)
	}
	d.ours = true
	err := a.callWithin(ctx, pairTimeout, d.path, deviceInterface+".Pair").Err
	if (errors.Is(err, errSilent) || named(err, "AlreadyExists")) && d.refresh(ctx) == nil && d.is("Paired") {
		return nil
	}
	return err
}

// agent is org.bluez.Agent1, for one device alone.
type agent struct {
	device  dbus.ObjectPath
	passkey func() (uint32, error)
}

func (a *agent) answer(call *dbus.Message) (results []any, ok bool) {
	if len(call.Body) == 0 || call.Body[0] != a.device {
		return nil, false
	}
	switch header[string](call, dbus.FieldMember) {
	case "RequestAuthorization":
		return nil, true
	case "RequestPasskey":
		if a.passkey != nil {
			passkey, err := a.passkey()
			return []any{passkey}, err == nil
		}
	}
	return nil, false
}

// errDropped says that the link ended while a subscription awaited its answer.
var errDropped = errors.New("the link ended")

// admit finds out whether the device lets us subscribe. BlueZ seldom passes a demand for pairing on.
// It starts to pair by itself, and if nobody consents, the link ends or the request is never answered.
func (d *Device) admit(ctx context.Context, uuid string) error {
	err := d.trySubscribing(ctx, uuid)
	if !errors.Is(err, errDropped) {
		return err
	}
	// Once may be bad reception.
	if err = d.refresh(ctx); err == nil {
		err = d.link(ctx)
	}
	if err == nil {
		err = d.trySubscribing(ctx, uuid)
	}
	if errors.Is(err, errDropped) {
		return ErrNotPaired
	}
	return err
}

// trySubscribing cannot use AcquireNotify: when that is refused, BlueZ 5.66 never answers, and takes
// the characteristic for acquired from then on.
func (d *Device) trySubscribing(ctx context.Context, uuid string) error {
	at, err := d.characteristic(uuid)
	if err != nil {
		return err
	}
	switch err = d.adapter.call(ctx, at, characterInterface+".StartNotify").Err; {
	case err == nil:
		err = d.adapter.call(ctx, at, characterInterface+".StopNotify").Err
	case named(err, "Failed") && strings.HasSuffix(err.Error(), "ATT error: 0x0e"): // BlueZ's own, for a link that ends
		return errDropped
	case errors.Is(err, errSilent) && d.refresh(ctx) == nil && d.is("Connected"):
		return ErrNotPaired
	}
	return d.explain(err, "subscribing to", uuid)
}
