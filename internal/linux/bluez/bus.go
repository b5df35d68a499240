// Package bluez is a small Bluetooth LE central over BlueZ's D-Bus API.
//
// It asks rather than listens for signals: only setting a link up needs D-Bus. The data, and the
// news that the link has ended, come through sockets that BlueZ hands over.
package bluez

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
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

// bus is a private connection to the system bus.
type bus struct {
	conn *dbus.Conn

	// The bus owns every socket that it receives, so that one whose call was given up is closed too.
	mu      sync.Mutex
	sockets []int
	closed  bool
}

// openBus connects. ctx bounds the opening alone.
func openBus(ctx context.Context) (*bus, error) {
	b := &bus{}
	conn, err := dbus.SystemBusPrivate(dbus.WithIncomingInterceptor(b.adopt))
	if err == nil {
		b.conn = conn
		err = b.greet(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot reach the system D-Bus, which Bluetooth needs: %w", err)
	}
	return b, nil
}

func (b *bus) greet(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, b.close)
	err := b.conn.Auth(nil)
	if err == nil {
		err = b.conn.BusObject().CallWithContext(ctx, "org.freedesktop.DBus.Hello", 0).Err
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		b.close()
	}
	return err
}

func (b *bus) adopt(message *dbus.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, value := range message.Body {
		if fd, ok := value.(dbus.UnixFD); ok && b.closed {
			unix.Close(int(fd))
		} else if ok {
			b.sockets = append(b.sockets, int(fd))
		}
	}
}

func (b *bus) close() {
	b.mu.Lock()
	for _, fd := range b.sockets {
		unix.Close(fd)
	}
	b.sockets, b.closed = nil, true
	b.mu.Unlock()
	b.conn.Close()
}

// call never starts BlueZ: whoever stopped it meant to.
func (b *bus) call(ctx context.Context, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	limited, cancel := context.WithTimeoutCause(ctx, callTimeout, errSilent)
	defer cancel()
	call := b.conn.Object(service, path).CallWithContext(limited, method, dbus.FlagNoAutoStart, args...)
	switch {
	case call.Err == nil:
	case limited.Err() != nil:
		return &dbus.Call{Err: context.Cause(limited)}
	case named(call.Err, "ServiceUnknown", "NameHasNoOwner", "NoReply"):
		return &dbus.Call{Err: errStopped}
	case named(call.Err, "AccessDenied"):
		// The bus's own text names the connection, and so differs each time.
		return &dbus.Call{Err: errors.New("D-Bus denies access to BlueZ; add pcscd's user to the group bluetooth")}
	}
	return call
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
