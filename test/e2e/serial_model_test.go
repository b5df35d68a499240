package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/codes"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// newSerialReader returns an ACR1281S-C1 on a pseudo-terminal, and its reader.conf entry.
func newSerialReader(t *testing.T, name string) (*serialport.Port, pcscd.Entry) {
	t.Helper()
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), virtual.New(virtual.ACR1281S()).Interface(0), serialport.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(port.Close)
	return port, pcscd.Entry{Name: name, Device: "serial:" + port.Path()}
}

func TestSerialModel(t *testing.T) {
	port, entry := newSerialReader(t, "Gate")
	d := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{entry}})
	r := suite.Find(t, "Gate", port.Faults().Firmware())
	if speed, events := port.Mode(); speed != 230400 || !events {
		t.Errorf("the reader runs at %d baud, events: %v", speed, events)
	}
	t.Run("every slot", r.EverySlot)
	for slot, name := range []string{"contactless", "contact"} {
		t.Run("stock clients, "+name, func(t *testing.T) { r.StockClients(t, slot) })
		t.Run("long APDUs, "+name, func(t *testing.T) { r.LongAPDUs(t, slot) })
		t.Run("attributes, "+name, func(t *testing.T) { r.Attributes(t, slot) })
		t.Run("sessions, "+name, func(t *testing.T) { r.Sessions(t, slot) })
	}
	t.Run("escapes", func(t *testing.T) { r.Escapes(t, d) })
}

func TestSettingsReachTheirOwnSerialReaderOnly(t *testing.T) {
	slow, slowEntry := newSerialReader(t, "Bus")
	fast, fastEntry := newSerialReader(t, "Gate")
	pcscd.Start(t, pcscd.Options{
		Readers:  []pcscd.Entry{slowEntry, fastEntry},
		Settings: fmt.Sprintf("[reader.%q]\nmax_baud = 38400\nevents = false\nallow_escape = true\n", slowEntry.Device),
	})
	for _, c := range []struct {
		port    *serialport.Port
		name    string
		speed   int
		events  bool
		escapes int
	}{{slow, "Bus", 38400, false, 1}, {fast, "Gate", 230400, true, 0}} {
		r := suite.Find(t, c.name, c.port.Faults().Firmware())
		if speed, events := c.port.Mode(); speed != c.speed || events != c.events {
			t.Errorf("%s runs at %d baud, events: %v", c.name, speed, events)
		}
		r.Insert(t, 0)
		r.Remove(t, 0)

		const escape = 0x6B
		before := c.port.Faults().Stats().ByType[escape]
		_, _ = pcscd.Direct(t, r.Slots[0]).Control(codes.Escape, testutil.Hex("E0 00 00 7F 00")) // the firmware refuses it too
		if got := c.port.Faults().Stats().ByType[escape] - before; got != c.escapes {
			t.Errorf("%s got %d escapes that are in no manual, want %d", c.name, got, c.escapes)
		}
	}
}
