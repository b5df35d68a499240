package setup

import (
	"os"
	"path/filepath"
	"strings"
)

// LastingPort returns udev's name for an adapter: by its serial number if it has one, since the
// cheap ones all share an ID, and otherwise by the socket that it is in.
func (s System) LastingPort(port string) string {
	name, direct := strings.CutPrefix(port, "/dev/")
	if !direct || !strings.HasPrefix(name, "ttyUSB") && !strings.HasPrefix(name, "ttyACM") {
		return port
	}
	folder, device := "by-path", "/sys/class/tty/"+name+"/device"
	if s.Exists(device+"/../serial") || s.Exists(device+"/../../serial") {
		folder = "by-id"
	}
	links, _ := os.ReadDir(s.Path("/dev/serial/" + folder)) // absent without udev
	for _, link := range links {
		path := filepath.Join("/dev/serial", folder, link.Name())
		if s.SameDevice(path, port) && (Reader{Name: name, Device: "serial:" + path}).Check() == nil {
			return path
		}
	}
	return port
}
