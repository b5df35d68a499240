package setup

import (
	"errors"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"goifd/internal/settings/config"
)

// Addition is a reader on its way to the list.
type Addition struct {
	Device      string
	Name        string // if empty, a free one is made from DefaultName
	DefaultName string
	Settings    [][2]string  // keys and values for the reader's table
	Prepare     func() error // unless nil, runs once the reader is known to be acceptable
}

// Install checks an addition before it touches a device or a file, and then makes it. It also returns
// the numbering from just before the list changed.
func (s System) Install(a Addition) (Reader, Numbering, error) {
	r := Reader{Name: a.Name, Device: a.Device}
	if _, err := s.admit(r, a.DefaultName); err != nil {
		return r, nil, err
	}
	settings := s.Daemon().SettingsPath()
	for _, pair := range a.Settings {
		if err := config.CanSet(settings, r.Device, pair[0], pair[1]); err != nil {
			return r, nil, err
		}
	}
	if a.Prepare != nil {
		if err := a.Prepare(); err != nil {
			return r, nil, err
		}
	}
	// The settings come first: a Bluetooth reader must never be tried with the wrong key.
	for _, pair := range a.Settings {
		if err := config.Set(settings, r.Device, pair[0], pair[1]); err != nil {
			return r, nil, err
		}
	}
	before := s.Numbering()
	r, err := s.Add(r, a.DefaultName)
	return r, before, err
}

// PortPath returns the path of a serial port that may be typed as ttyS0.
func PortPath(typed string) (string, error) {
	if !strings.Contains(typed, "/") {
		typed = "/dev/" + typed
	}
	return filepath.Abs(typed)
}

// VirtualPlace returns a virtual reader's folder and default name. A word that is no path gives both.
func VirtualPlace(typed string) (folder, name string, err error) {
	if strings.TrimSpace(typed) == "" {
		return "", "", errors.New("the name is empty; give one, or no argument")
	}
	if strings.Contains(typed, "/") || typed == "." || typed == ".." {
		folder, err = filepath.Abs(typed)
		return folder, VirtualName, err
	}
	first, size := utf8.DecodeRuneInString(typed)
	return filepath.Join(VirtualFolder, typed), string(unicode.ToTitle(first)) + typed[size:], nil
}
