package setup

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestAnAdapterIsNamedByItsSerialNumberOrElseItsSocket(t *testing.T) {
	system := System{Root: t.TempDir()}
	link := func(path, target string) error {
		return errors.Join(os.MkdirAll(filepath.Dir(system.Path(path)), 0o755), os.Symlink(target, system.Path(path)))
	}
	for _, n := range []string{"0", "1"} {
		port := system.Path("/sys/devices/1-" + n + "/1.0/ttyUSB" + n)
		if err := errors.Join(
			os.MkdirAll(port, 0o755), link("/sys/class/tty/ttyUSB"+n+"/device", port),
			link("/dev/serial/by-id/id"+n, "../../ttyUSB"+n), link("/dev/serial/by-path/pci:"+n, "../../ttyUSB"+n),
			os.WriteFile(system.Path("/dev/ttyUSB"+n), nil, 0o600),
		); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.WriteFile(system.Path("/sys/devices/1-1/serial"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for port, want := range map[string]string{
		"/dev/ttyUSB0": "/dev/serial/by-path/pci:0", "/dev/ttyUSB1": "/dev/serial/by-id/id1", "/dev/ttyUSB2": "/dev/ttyUSB2", "/dev/ttyS0": "/dev/ttyS0",
	} {
		if got := system.LastingPort(port); got != want {
			t.Errorf("%s became %s, want %s", port, got, want)
		}
	}
}
