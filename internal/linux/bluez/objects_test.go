package bluez

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func object(iface string, values map[string]any) map[string]properties {
	p := properties{}
	for name, value := range values {
		p[name] = dbus.MakeVariant(value)
	}
	return map[string]properties{iface: p}
}

func TestTheAdapterIsTheLowestNumberedUnlessNamed(t *testing.T) {
	on := object(adapterInterface, map[string]any{"Powered": true})
	tree := objects{
		"/org/bluez/hci10": on, "/org/bluez/hci2": on, "/org/bluez/hci3": object(adapterInterface, map[string]any{"Powered": false}),
		"/org/bluez/hci1": object("org.bluez.Other1", nil),
	}
	for setting, want := range map[string]string{
		"": "/org/bluez/hci2", "hci10": "/org/bluez/hci10", "hci3": "adapter hci3 is off", "hci1": "no Bluetooth adapter hci1",
	} {
		if got := fmt.Sprint(tree.adapter(setting)); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", setting, got, want)
		}
	}
	if _, err := (objects{}).adapter(""); err == nil {
		t.Error("an adapter was found where there is none")
	}
}

func TestOnlyTheDevicesOwnCharacteristicsCount(t *testing.T) {
	const device = "/org/bluez/hci1/dev_A"
	tree := objects{
		device + "/service1/char2":             object(characterInterface, map[string]any{"UUID": "ae448002-6e87"}),
		device + "/service1/char3":             object(characterInterface, map[string]any{"UUID": 3}),
		"/org/bluez/hci1/dev_AB/service1/char": object(characterInterface, map[string]any{"UUID": "ae448003-6e87", "NotifyAcquired": true}),
	}
	if at, _ := tree.characteristic(device, "ae448002"); at != device+"/service1/char2" {
		t.Errorf("got %s", at)
	}
	if at, ok := tree.characteristic(device, "ae448003"); ok || tree.inUse(device) || !tree.inUse(device+"B") {
		t.Errorf("the neighbour's characteristic is mistaken (%s)", at)
	}
}

func TestAScanListsWhatIsHeardOrConnected(t *testing.T) {
	tree := objects{
		"/hci0/c": object(deviceInterface, map[string]any{"Address": "C", "Name": "acr3901u-s1-016073", "RSSI": int16(-60)}),
		"/hci0/b": object(deviceInterface, map[string]any{"Address": "B", "UUIDs": []string{"ae448001-6e87"}, "Connected": true}),
		"/hci0/a": object(deviceInterface, map[string]any{"Address": "A", "Name": "Lamp", "RSSI": int16(-70)}),
		"/hci0/d": object(deviceInterface, map[string]any{"Address": "D", "Name": "ACR3901U-S1"}),
		"/hci1/e": object(deviceInterface, map[string]any{"Address": "E", "RSSI": int16(-1)}),
	}
	var got []string
	for _, f := range tree.around("/hci0") {
		got = append(got, fmt.Sprint(f.Address, " ", f.RSSI, f.IsACR3901()))
	}
	if want := "A -70 false, B 0 true, C -60 true"; strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %s", got, want)
	}
}

func TestAMissingOrHungBus(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "bus")
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path="+socket)
	if _, err := CheckAdapter(t.Context(), ""); err == nil || !strings.Contains(err.Error(), "cannot reach the system D-Bus") {
		t.Errorf("with no bus: %v", err)
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			cancel()
			<-t.Context().Done()
		}
	}()
	if _, err := Connect(ctx, "", "AA:BB:CC:DD:EE:FF"); !errors.Is(err, context.Canceled) {
		t.Errorf("with a bus that says nothing: %v", err)
	}
}
