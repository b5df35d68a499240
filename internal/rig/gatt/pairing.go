package gatt

import (
	"slices"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"goifd/internal/rig/testutil"
)

// Passkey is the one that a reader in the mode WithPasskey wants.
const Passkey = 135790

// Pairing is a way in which a reader demands pairing.
type Pairing struct{ capability, flag string }

// The ways. The first needs nobody's consent.
var (
	JustWorks   = Pairing{"NoInputNoOutput", "encrypt-notify"}
	WithPasskey = Pairing{"KeyboardOnly", "encrypt-authenticated-notify"}
)

// DemandPairing makes the reader refuse subscriptions until it is paired. It is for a reader that no
// host has met yet.
func (v *Server) DemandPairing(t testing.TB, how Pairing) {
	t.Helper()
	const agent dbus.ObjectPath = "/agent"
	// One BlueZ serves both ends. To the host's end, this agent is as good as none.
	consent := func(device dbus.ObjectPath) *dbus.Error {
		if device != v.host {
			return dbus.NewError("org.bluez.Error.Rejected", nil)
		}
		return nil
	}
	s := v.stack
	testutil.Must(t, s.conn.ExportMethodTable(map[string]any{
		"RequestAuthorization": consent,
		"RequestPasskey":       func(device dbus.ObjectPath) (uint32, *dbus.Error) { return Passkey, consent(device) },
	}, agent, "org.bluez.Agent1"))
	testutil.Must(t, s.object("/org/bluez").Call("org.bluez.AgentManager1.RegisterAgent", 0, agent, how.capability).Err)
	testutil.Must(t, s.object(adapterPath(s.adapters[1])).Call("org.bluez.GattManager1.UnregisterApplication", 0, application).Err)
	for _, interfaces := range v.tree {
		p := interfaces["org.bluez.GattCharacteristic1"]
		if flags, _ := p["Flags"].Value().([]string); slices.Contains(flags, "notify") {
			p["Flags"] = dbus.MakeVariant(append(slices.Clone(flags), how.flag))
		}
	}
	v.Register(t)
}

// Paired reports whether the host's BlueZ has a bond with the reader.
func (v *Server) Paired(t testing.TB) (bonded bool) {
	t.Helper()
	reader := adapterPath(v.stack.adapters[0]) + dbus.ObjectPath("/dev_"+strings.ReplaceAll(v.Address, ":", "_"))
	testutil.Must(t, v.stack.object(reader).StoreProperty("org.bluez.Device1.Bonded", &bonded))
	return bonded
}
