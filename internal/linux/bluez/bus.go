// Package bluez is a small Bluetooth LE central over BlueZ's D-Bus API.
//
// It asks rather than listens for signals: only setting a link up needs D-Bus. The data, and the
// news that the link has ended, come through sockets that BlueZ hands over.
package bluez

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	service            = "org.bluez"
	adapterInterface   = "org.bluez.Adapter1"
	deviceInterface    = "org.bluez.Device1"
	characterInterface = "org.bluez.GattCharacteristic1"

	callTimeout = 10 * time.Second
)

var (
	errStopped = errors.New("BlueZ is not running; start it with: systemctl start bluetooth")
	errSilent  = errors.New("BlueZ does not answer")
)

// bus is a private connection to the system bus, for one goroutine at a time.
type bus struct {
	*socket
	// serve answers the calls that come while we wait for a reply. If it is nil, they are refused.
	serve func(call *dbus.Message) (results []any, ok bool)
}

// openBus connects. ctx bounds the opening alone.
func openBus(ctx context.Context) (*bus, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	s, err := dialSystemBus(ctx)
	b := &bus{socket: s}
	if err == nil {
		if err = b.greet(ctx); err != nil {
			b.close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot reach the system D-Bus, which Bluetooth needs: %w", err)
	}
	return b, nil
}

func (b *bus) greet(ctx context.Context) error {
	if err := b.within(ctx, b.authenticate); err != nil {
		return err
	}
	_, err := b.exchange(ctx, newCall("org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus.Hello"))
	return err
}

// newCall makes a call that never starts its destination: whoever stopped BlueZ meant to.
func newCall(destination string, path dbus.ObjectPath, method string, args ...any) *dbus.Message {
	dot := strings.LastIndexByte(method, '.')
	return &dbus.Message{Type: dbus.TypeMethodCall, Flags: dbus.FlagNoAutoStart, Body: args, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldDestination: dbus.MakeVariant(destination), dbus.FieldPath: dbus.MakeVariant(path),
		dbus.FieldInterface: dbus.MakeVariant(method[:dot]), dbus.FieldMember: dbus.MakeVariant(method[dot+1:]),
	}}
}

// exchange sends a call, and returns the body of its reply if it expects one.
func (b *bus) exchange(ctx context.Context, call *dbus.Message) (body []any, err error) {
	err = b.within(ctx, func() error {
		serial, err := b.send(call)
		for err == nil && call.Flags&dbus.FlagNoReplyExpected == 0 {
			var m *dbus.Message
			switch m, err = b.receive(); {
			case err != nil:
			case m.Type == dbus.TypeMethodCall:
				err = b.answer(m)
			case header[uint32](m, dbus.FieldReplySerial) != serial: // a signal, or the reply to a call that was given up
			case m.Type == dbus.TypeError:
				return dbus.Error{Name: header[string](m, dbus.FieldErrorName), Body: m.Body}
			case m.Type == dbus.TypeMethodReply:
				body = m.Body
				return nil
			}
		}
		if errors.Is(err, io.EOF) {
			return errors.New("the system D-Bus hung up")
		}
		return err
	})
	return body, err
}

func (b *bus) answer(call *dbus.Message) error {
	sender := header[string](call, dbus.FieldSender)
	if call.Flags&dbus.FlagNoReplyExpected != 0 || sender == "" {
		return nil
	}
	reply := &dbus.Message{Type: dbus.TypeMethodReply, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldDestination: dbus.MakeVariant(sender), dbus.FieldReplySerial: dbus.MakeVariant(call.Serial()),
	}}
	ok := false
	if b.serve != nil {
		reply.Body, ok = b.serve(call)
	}
	if !ok {
		reply.Type, reply.Body = dbus.TypeError, nil
		reply.Headers[dbus.FieldErrorName] = dbus.MakeVariant("org.bluez.Error.Rejected")
	}
	_, err := b.send(reply)
	return err
}

func (b *bus) call(ctx context.Context, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	return b.callWithin(ctx, callTimeout, path, method, args...)
}

func (b *bus) callWithin(ctx context.Context, limit time.Duration, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, errSilent)
	defer cancel()
	body, err := b.exchange(ctx, newCall(service, path, method, args...))
	switch {
	case named(err, "ServiceUnknown", "NameHasNoOwner", "NoReply"):
		err = errStopped
	case named(err, "AccessDenied"):
		// The bus's own text names the connection, and so differs each time.
		err = errors.New("D-Bus denies access to BlueZ; add pcscd's user to the group bluetooth")
	}
	return &dbus.Call{Body: body, Err: err}
}

// tell sends a call, and does not wait for BlueZ.
func (b *bus) tell(path dbus.ObjectPath, method string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	call := newCall(service, path, method)
	call.Flags |= dbus.FlagNoReplyExpected
	_, _ = b.exchange(ctx, call) // without a bus there is nobody to tell
}

// named reports whether err is a D-Bus error whose name ends in one of names.
func named(err error, names ...string) bool {
	e, ok := errors.AsType[dbus.Error](err)
	for _, name := range names {
		if ok && strings.HasSuffix(e.Name, ".Error."+name) {
			return true
		}
	}
	return false
}

// properties returns nil if the object does not exist.
func (b *bus) properties(ctx context.Context, path dbus.ObjectPath, iface string) (properties, error) {
	var p properties
	err := b.call(ctx, path, "org.freedesktop.DBus.Properties.GetAll", iface).Store(&p)
	if named(err, "UnknownObject", "UnknownMethod", "UnknownInterface", "InvalidArgs") {
		return nil, nil
	}
	return p, err
}

func (b *bus) objects(ctx context.Context) (objects, error) {
	var all objects
	err := b.call(ctx, "/", "org.freedesktop.DBus.ObjectManager.GetManagedObjects").Store(&all)
	return all, err
}

// await asks until done says so or fails. Once limit has passed, it returns overdue.
func await(ctx context.Context, interval, limit time.Duration, overdue error, done func() (bool, error)) error {
	for end := time.Now().Add(limit); ; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if time.Now().After(end) {
			return overdue
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(interval):
		}
	}
}
