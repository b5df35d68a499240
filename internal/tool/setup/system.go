// Package setup keeps the list of readers that the user added, and makes pcscd's and udev's files
// from it. The list is the only record: the other files can be deleted and made again.
package setup

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"goifd/internal/tool/bundle"
)

// Where things are.
const (
	ListFile      = "/etc/goifd/readers.toml"
	ConfFolder    = "/etc/reader.conf.d"
	ConfFile      = ConfFolder + "/goifd-added"
	RulesFile     = "/etc/udev/rules.d/91-goifd-added.rules"
	StateFolder   = "/var/lib/goifd"
	VirtualFolder = StateFolder + "/virtual"
)

// VirtualName is the name of a virtual reader that has no other. Any virtual reader answers to it.
const VirtualName = "Virtual reader"

// System is a machine's files. Root is empty except in tests.
type System struct{ Root string }

// Path returns where a path of the machine is.
func (s System) Path(path string) string { return s.Root + path }

// DriversVariable, in the environment of pcscd 2, moves its drivers folder.
const DriversVariable = "PCSCLITE_HP_DROPDIR"

// driversFolders are where distributions, and builds from source, keep pcscd's drivers.
var driversFolders = []string{
	"/usr/lib*/pcsc/drivers", "/usr/lib/*/pcsc/drivers", "/usr/lib*/readers",
	"/usr/local/lib*/pcsc/drivers", "/usr/local/lib/*/pcsc/drivers",
}

// ErrNotInstalled says that no drivers folder holds the library.
var ErrNotInstalled = errors.New(`the driver is not installed: pcscd's drivers folder has no ` +
	bundle.Folder + "/" + bundle.Library)

// Drivers returns pcscd's drivers folder, the one that holds goifd's library, as pcscd spells it.
func (s System) Drivers() (string, error) {
	var folders []string
	for _, pattern := range driversFolders {
		found, _ := filepath.Glob(s.Path(pattern)) // a bad pattern matches nothing
		for _, folder := range found {
			folders = append(folders, folder[len(s.Root):])
		}
	}
	// The files are made for pcscd's next start.
	if folder := cmp.Or(s.serviceVariable(DriversVariable), s.Daemon().Getenv(DriversVariable), os.Getenv(DriversVariable)); folder != "" {
		folders = []string{folder}
	}
	if i := slices.IndexFunc(folders, func(folder string) bool { return s.Exists(Library(folder)) }); i >= 0 {
		return folders[i], nil
	}
	return "", ErrNotInstalled
}

// Library is the driver's path as pcscd spells it for USB readers, a doubled slash included. Under a
// second spelling, pcscd would give two readers the same Lun.
func Library(drivers string) string { return drivers + "/" + bundle.Folder + "/" + bundle.Library }

// Exists reports whether the machine has a path.
func (s System) Exists(path string) bool {
	_, err := os.Stat(s.Path(path))
	return err == nil
}
