package gatt

import (
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
)

// Name is what the reader advertises.
const Name = "ACR3901U-S1-000001"

// The LE controller commands of the Core Specification, volume 4, part E, 7.8.
const (
	setAdvertisingParameters = 0x06
	setAdvertisingData       = 0x08
	setAdvertisingEnable     = 0x0A
)

// SetInReach decides whether the reader can be found and connected to. It is at first.
func (v *Server) SetInReach(in bool) { v.hidden.Store(!in) }

// Linked reports whether a host is connected to the reader.
func (v *Server) Linked() bool {
	links, _ := filepath.Glob(fmt.Sprintf("/sys/class/bluetooth/hci%d:*", v.stack.adapters[1]))
	return len(links) > 0
}

// startAdvertising drives the reader's controller itself. An emulated one sends a single
// advertisement each time that it is enabled, which a scan that is just starting can miss.
func (v *Server) startAdvertising(t testing.TB) {
	fd, err := unix.Socket(unix.AF_BLUETOOTH, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.BTPROTO_HCI)
	testutil.Must(t, err)
	number := v.stack.adapters[1]
	testutil.Must(t, unix.Bind(fd, &unix.SockaddrHCI{Dev: uint16(number), Channel: unix.HCI_CHANNEL_RAW}))
	command := func(code byte, parameters ...byte) {
		// This fails while the adapter is off, which is as it should be.
		_, _ = unix.Write(fd, append([]byte{0x01, code, 0x20, byte(len(parameters))}, parameters...))
	}
	// The length of the rest; the flags "general discoverable" and "LE only"; the complete name.
	data := [32]byte{byte(5 + len(Name)), 2, 0x01, 0x06, byte(1 + len(Name)), 0x09}
	copy(data[6:], Name)
	// Connectable and undirected, from the public address, on all three channels.
	parameters := [15]byte{1: 0x01, 3: 0x01, 13: 0x07}

	var running sync.WaitGroup
	running.Go(func() {
		defer unix.Close(fd)
		for tick := time.Tick(300 * time.Millisecond); t.Context().Err() == nil; <-tick {
			if v.Linked() {
				continue
			}
			command(setAdvertisingEnable, 0)
			if !v.hidden.Load() {
				command(setAdvertisingParameters, parameters[:]...)
				command(setAdvertisingData, data[:]...)
				command(setAdvertisingEnable, 1)
			}
		}
	})
	t.Cleanup(running.Wait)
}
