package bluez

import (
	"bufio"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/godbus/dbus/v5"

	"goifd/internal/rig/testutil"
)

const (
	fakeAddress                 = "AA:BB:CC:DD:EE:FF"
	fakeDevice  dbus.ObjectPath = "/org/bluez/hci0/dev_AA_BB_CC_DD_EE_FF"
)

// fake is a bus with a BlueZ that knows one device, for what the real one does seldom or only in
// other versions. It serves one connection.
type fake struct {
	*socket
	on        map[string]func(call *dbus.Message) // in place of success, by the method's name
	connected bool
	heard     []string
	done      sync.WaitGroup
}

// newFake lets script fill in on, and starts.
func newFake(t *testing.T, script func(f *fake)) *fake {
	path := filepath.Join(t.TempDir(), "bus")
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "tcp:host=unused;unix:guid=1,path="+dbus.EscapeBusAddressValue(path))
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	testutil.Must(t, err)
	f := &fake{on: map[string]func(*dbus.Message){}}
	script(f)
	f.done.Go(func() {
		if conn, err := listener.AcceptUnix(); err == nil {
			f.socket = &socket{conn: conn}
			f.serve()
			f.close()
		}
	})
	t.Cleanup(func() { listener.Close() })
	return f
}

func (f *fake) serve() {
	lines := bufio.NewReader(f.conn)
	for _, answer := range []string{"OK 1\r\n", "AGREE_UNIX_FD\r\n", ""} {
		_, _ = lines.ReadString('\n')
		_ = f.write([]byte(answer))
	}
	f.in, _ = lines.Peek(lines.Buffered())
	for call, err := f.receive(); err == nil; call, err = f.receive() {
		method := header[string](call, dbus.FieldMember)
		f.heard = append(f.heard, method)
		device := map[string]any{"Connected": f.connected, "ServicesResolved": f.connected}
		switch {
		case f.on[method] != nil:
			f.on[method](call)
		case method == "GetAll":
			f.reply(call, object(deviceInterface, device)[deviceInterface])
		case method == "GetManagedObjects":
			f.reply(call, objects{
				"/org/bluez/hci0":    object(adapterInterface, map[string]any{"Powered": true}),
				fakeDevice:           object(deviceInterface, device),
				fakeDevice + "/s/c1": object(characterInterface, map[string]any{"UUID": ACR3901Replies}),
			})
		default:
			f.connected = f.connected || method == "Connect"
			f.reply(call)
		}
	}
}

func (f *fake) reply(call *dbus.Message, body ...any) {
	_, _ = f.send(&dbus.Message{Type: dbus.TypeMethodReply, Body: body, Headers: map[dbus.HeaderField]dbus.Variant{
		dbus.FieldReplySerial: dbus.MakeVariant(call.Serial()),
	}})
}

func (f *fake) failWith(name, text string) func(*dbus.Message) {
	return func(call *dbus.Message) {
		_, _ = f.send(&dbus.Message{Type: dbus.TypeError, Body: []any{text}, Headers: map[dbus.HeaderField]dbus.Variant{
			dbus.FieldReplySerial: dbus.MakeVariant(call.Serial()), dbus.FieldErrorName: dbus.MakeVariant("org.bluez.Error." + name),
		}})
	}
}

// ask calls the client's agent, and returns its answer.
func (f *fake) ask(method string, args ...any) *dbus.Message {
	call := newCall(":1.2", agentPath, "org.bluez.Agent1."+method, args...)
	call.Headers[dbus.FieldSender] = dbus.MakeVariant(":1.1")
	_, _ = f.send(call)
	answer, err := f.receive()
	if err != nil {
		return &dbus.Message{}
	}
	return answer
}

// expectCalls waits until the client has gone, and checks which of the methods that act on the link it called.
func (f *fake) expectCalls(t *testing.T, want string) {
	t.Helper()
	f.done.Wait()
	acts := slices.DeleteFunc(f.heard, func(method string) bool {
		return !slices.Contains([]string{"Connect", "Disconnect", "Pair", "RemoveDevice"}, method)
	})
	if got := strings.Join(acts, " "); got != want {
		t.Errorf("the calls were %q, want %q", got, want)
	}
}
