// Package gatt puts a blefront.Reader on the air of real BlueZ, between two emulated controllers.
// It runs in the virtual machine only.
package gatt

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
)

const busConfig = `<busconfig>
  <listen>unix:dir=/run</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
</busconfig>`

// blueZConfig keeps to one ATT bearer, as a Bluetooth 4.0 reader has. Two BlueZs would agree on
// several, between which pieces overtake each other.
const blueZConfig = `[General]
ReverseServiceDiscovery = false
[GATT]
Channels = 1
`

// Stack is a D-Bus daemon, two controllers and bluetoothd, which last until the test ends.
type Stack struct {
	conn     *dbus.Conn
	log      string
	config   string
	state    string // BlueZ's bonds and cached handles
	bluez    *exec.Cmd
	adapters []int // the host's, then the reader's
}

// Start starts a Stack, and makes its bus the system bus of all that the test runs.
func Start(t *testing.T) *Stack {
	t.Helper()
	if !pcscd.Isolated() {
		t.Fatal("the Bluetooth rig runs only in the virtual machine")
	}
	pcscd.Run(t, "modprobe", "-a", "hci_vhci", "algif_hash", "algif_skcipher", "cmac", "ecb", "aes_generic")
	folder := t.TempDir()
	s := &Stack{log: filepath.Join(folder, "log"), config: filepath.Join(folder, "main.conf"), state: t.TempDir()}
	testutil.Must(t, os.WriteFile(s.config, []byte(blueZConfig), 0o644))
	config, address := filepath.Join(folder, "bus.conf"), "unix:path="+dbus.EscapeBusAddressValue(filepath.Join(folder, "bus"))
	testutil.Must(t, os.WriteFile(config, []byte(busConfig), 0o644))
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
	bus := s.start(t, "dbus-daemon", "--nofork", "--config-file="+config, "--address="+address)
	t.Cleanup(func() { stop(bus, syscall.SIGKILL) })
	await(t, "D-Bus is up", func() (err error) {
		s.conn, err = dbus.Connect(address, dbus.WithOutgoingInterceptor(sortObjects))
		return err
	})
	t.Cleanup(func() { s.conn.Close() })
	t.Cleanup(func() { s.StopBlueZ(syscall.SIGKILL) })
	s.startDaemon(t)
	s.startControllers(t)
	s.powerOn(t)
	t.Cleanup(func() {
		if t.Failed() {
			state, _ := exec.Command("sh", "-c", `cat "$0"; ls /sys/class/bluetooth; dmesg | grep Bluetooth:.hci`, s.log).Output()
			t.Logf("BlueZ's log, the controllers with their links, and the kernel's complaints:\n%s", state)
		}
	})
	return s
}

// startControllers runs btvirt until BlueZ has both adapters. A slow start misses a controller's
// reset, which the kernel does not repeat.
func (s *Stack) startControllers(t testing.TB) {
	var btvirt *exec.Cmd
	t.Cleanup(func() { stop(btvirt, syscall.SIGKILL) })
	var retryAt time.Time
	await(t, "BlueZ has both adapters", func() error {
		if time.Now().After(retryAt) {
			if btvirt != nil {
				stop(btvirt, syscall.SIGKILL)
				time.Sleep(time.Second) // for BlueZ to drop its adapters
			}
			btvirt, retryAt = s.start(t, "btvirt", "-L", "-l2"), time.Now().Add(6*time.Second)
		}
		s.adapters = s.adapters[:0]
		var tree objects
		err := s.object("/").Call("org.freedesktop.DBus.ObjectManager.GetManagedObjects", 0).Store(&tree)
		for number := range 64 {
			if tree[adapterPath(number)] != nil {
				s.adapters = append(s.adapters, number)
			}
		}
		if err == nil && len(s.adapters) != 2 {
			err = fmt.Errorf("it has %v", s.adapters)
		}
		return err
	})
}

func adapterPath(number int) dbus.ObjectPath {
	return dbus.ObjectPath(fmt.Sprint("/org/bluez/hci", number))
}

// HostAdapter returns the name of the driver's adapter, which has the lower number.
func (s *Stack) HostAdapter() string { return fmt.Sprint("hci", s.adapters[0]) }

func (s *Stack) start(t testing.TB, program string, args ...string) *exec.Cmd {
	log, err := os.OpenFile(s.log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	testutil.Must(t, err)
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	testutil.Must(t, cmd.Start())
	return cmd
}

func stop(cmd *exec.Cmd, signal syscall.Signal) {
	_ = cmd.Process.Signal(signal)
	_ = cmd.Wait() // the signal is its error
}

// StartBlueZ starts bluetoothd and waits until both adapters are on.
func (s *Stack) StartBlueZ(t testing.TB) {
	t.Helper()
	s.startDaemon(t)
	s.powerOn(t)
}

func (s *Stack) startDaemon(t testing.TB) {
	s.bluez = s.start(t, "env", "STATE_DIRECTORY="+s.state, "/usr/libexec/bluetooth/bluetoothd", "--nodetach", "--configfile="+s.config)
}

func (s *Stack) powerOn(t testing.TB) {
	t.Helper()
	for _, number := range s.adapters {
		adapter := adapterPath(number)
		await(t, string(adapter)+" is on", func() error {
			return s.object(adapter).SetProperty("org.bluez.Adapter1.Powered", dbus.MakeVariant(true))
		})
	}
}

// StopBlueZ ends bluetoothd. SIGKILL leaves the controllers as they are.
func (s *Stack) StopBlueZ(signal syscall.Signal) {
	if s.bluez != nil {
		stop(s.bluez, signal)
		s.bluez = nil
	}
}

// Freeze makes bluetoothd hang until thaw is called.
func (s *Stack) Freeze(t testing.TB) (thaw func()) {
	testutil.Must(t, s.bluez.Process.Signal(syscall.SIGSTOP))
	return func() { testutil.Must(t, s.bluez.Process.Signal(syscall.SIGCONT)) }
}

// await waits until try succeeds. It asks seldom, as D-Bus is slow without KVM.
func await(t testing.TB, what string, try func() error) {
	t.Helper()
	for limit := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting until %s: %v", what, err)
		}
	}
}

func (s *Stack) object(path dbus.ObjectPath) dbus.BusObject { return s.conn.Object("org.bluez", path) }

func (s *Stack) address(t testing.TB, adapter dbus.ObjectPath) (address string) {
	t.Helper()
	testutil.Must(t, s.object(adapter).StoreProperty("org.bluez.Adapter1.Address", &address))
	return address
}
