package gatt

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"goifd/internal/rig/blefront"
	"goifd/internal/rig/testutil"
)

const application dbus.ObjectPath = "/reader"

type properties = map[string]dbus.Variant

type objects map[dbus.ObjectPath]map[string]properties

// sortObjects sends a tree in order. BlueZ gives out handles as it reads, and a reader's never change.
func sortObjects(m *dbus.Message) {
	type entry struct { // on the wire, the same as a dictionary's
		Path       dbus.ObjectPath
		Interfaces map[string]properties
	}
	for i, value := range m.Body {
		if tree, ok := value.(objects); ok {
			var entries []entry
			for _, path := range slices.Sorted(maps.Keys(tree)) {
				entries = append(entries, entry{path, tree[path]})
			}
			m.Body[i] = entries
		}
	}
}

var profile = []struct {
	service, uuid string
	flags         []string
}{
	{blefront.CommandService, blefront.Replies, []string{"notify"}},
	{blefront.CommandService, blefront.Commands, []string{"write-without-response"}},
	{blefront.CommandService, blefront.CardStatus, []string{"notify"}},
	{blefront.BatteryService, blefront.Battery, []string{"read", "notify"}},
	{blefront.InfoService, blefront.SerialNumber, []string{"read"}},
}

// Server is the reader's GATT server and advertisement.
type Server struct {
	Address string

	stack  *Stack
	host   dbus.ObjectPath // as the reader's adapter knows it
	tree   objects
	hidden atomic.Bool

	mu     sync.Mutex
	reader *blefront.Reader
	lent   []int // sockets on their way to BlueZ
}

// Serve puts a server with no reader on the air. The Stack takes one.
func (s *Stack) Serve(t testing.TB) *Server {
	t.Helper()
	hostAdapter, readerAdapter := adapterPath(s.adapters[0]), adapterPath(s.adapters[1])
	v := &Server{
		Address: s.address(t, readerAdapter), stack: s, tree: objects{},
		host: readerAdapter + dbus.ObjectPath("/dev_"+strings.ReplaceAll(s.address(t, hostAdapter), ":", "_")),
	}
	for _, c := range profile {
		v.export(t, c.service, c.uuid, c.flags)
	}
	testutil.Must(t, s.conn.ExportMethodTable(map[string]any{
		"GetManagedObjects": func() (objects, *dbus.Error) { return v.tree, nil },
	}, application, "org.freedesktop.DBus.ObjectManager"))
	v.startAdvertising(t)
	v.Register(t)
	return v
}

func (v *Server) export(t testing.TB, service, uuid string, flags []string) {
	servicePath := application + dbus.ObjectPath("/"+service)
	path := servicePath + dbus.ObjectPath("/"+uuid)
	v.tree[servicePath] = map[string]properties{"org.bluez.GattService1": {
		"UUID": dbus.MakeVariant(service + blefront.Base), "Primary": dbus.MakeVariant(true),
	}}
	// The last two make BlueZ ask for sockets, which keep pieces in order as D-Bus calls would not.
	v.tree[path] = map[string]properties{"org.bluez.GattCharacteristic1": {
		"UUID": dbus.MakeVariant(uuid + blefront.Base), "Service": dbus.MakeVariant(servicePath), "Flags": dbus.MakeVariant(flags),
		"WriteAcquired": dbus.MakeVariant(false), "NotifyAcquired": dbus.MakeVariant(false),
	}}
	if uuid == blefront.Replies {
		// BlueZ loses count of its sockets when a host turns notifications on, off and on in quick succession.
		delete(v.tree[path]["org.bluez.GattCharacteristic1"], "NotifyAcquired")
	}
	acquire := func(properties) (dbus.UnixFD, uint16, *dbus.Error) {
		const mtu = 23
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.reader == nil {
			return 0, 0, errNoReader
		}
		fd, err := v.reader.Open(uuid)
		if err != nil {
			return 0, 0, dbus.MakeFailedError(err)
		}
		v.lent = append(v.lent, fd)
		return dbus.UnixFD(fd), mtu, nil
	}
	read := func(properties) ([]byte, *dbus.Error) {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.reader == nil {
			return nil, errNoReader
		}
		value, err := v.reader.Value(uuid)
		if err != nil {
			return nil, dbus.MakeFailedError(err)
		}
		return value, nil
	}
	testutil.Must(t, v.stack.conn.ExportMethodTable(map[string]any{
		"AcquireWrite": acquire, "AcquireNotify": acquire, "ReadValue": read,
		"StartNotify": func() *dbus.Error { return v.relay(path, uuid) }, "StopNotify": func() *dbus.Error { return nil },
	}, path, "org.bluez.GattCharacteristic1"))
}

// relay turns a characteristic's notifications into signals, until the reader closes its socket.
func (v *Server) relay(path dbus.ObjectPath, uuid string) *dbus.Error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.reader == nil {
		return errNoReader
	}
	fd, err := v.reader.Open(uuid)
	if err != nil {
		return dbus.MakeFailedError(err)
	}
	go func() {
		socket, value := os.NewFile(uintptr(fd), uuid), make([]byte, 512)
		defer socket.Close()
		for n, err := socket.Read(value); err == nil; n, err = socket.Read(value) {
			changed := properties{"Value": dbus.MakeVariant(value[:n])}
			_ = v.stack.conn.Emit(path, "org.freedesktop.DBus.Properties.PropertiesChanged", "org.bluez.GattCharacteristic1", changed, []string{})
		}
	}()
	return nil
}

var errNoReader = dbus.MakeFailedError(errors.New("no reader is attached"))

// Attach makes reader the one that answers, until the test ends.
func (v *Server) Attach(t testing.TB, reader *blefront.Reader) {
	reader.OnHangUp(v.disconnect)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.reader = reader
	t.Cleanup(func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		reader.Close()
		for _, fd := range v.lent {
			unix.Close(fd)
		}
		v.reader, v.lent = nil, nil
	})
}

func (v *Server) disconnect() {
	v.stack.object(v.host).Go("org.bluez.Device1.Disconnect", dbus.FlagNoReplyExpected, nil)
}

// Cached reports whether the host's BlueZ has the reader's handles on disk, to load at the next connection.
func (v *Server) Cached(t testing.TB) bool {
	host := v.stack.address(t, adapterPath(v.stack.adapters[0]))
	cache, _ := os.ReadFile(filepath.Join(v.stack.state, host, "cache", v.Address)) // none is an answer
	return strings.Contains(string(cache), blefront.Replies+blefront.Base)
}

// Register tells BlueZ of the server, as is needed again after its restart.
func (v *Server) Register(t testing.TB) {
	t.Helper()
	testutil.Must(t, v.stack.object(adapterPath(v.stack.adapters[1])).Call("org.bluez.GattManager1.RegisterApplication", 0, application, properties{}).Err)
}
