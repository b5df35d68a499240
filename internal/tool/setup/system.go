// Package setup keeps the list of readers that the user added, and makes pcscd's and udev's files
// from it. The list is the only record: the other files can be deleted and made again.
package setup

import (
	"errors"
	"os"
	"path/filepath"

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

// System is a machine's files. Root is empty except in tests.
type System struct{ Root string }

// Path returns where a path of the machine is.
func (s System) Path(path string) string { return s.Root + path }

// driversFolders are where distributions, and builds from source, keep pcscd's drivers.
var driversFolders = []string{
	"/usr/lib*/pcsc/drivers", "/usr/lib/*/pcsc/drivers", "/usr/lib*/readers",
	"/usr/local/lib*/pcsc/drivers", "/usr/local/lib/*/pcsc/drivers",
}

// ErrNotInstalled says that no drivers folder holds the library.
var ErrNotInstalled = errors.New(`the driver is not installed: pcscd's drivers folder has no ` +
	bundle.Folder + "/" + bundle.Library)

// Drivers returns pcscd's drivers folder: the one that holds goifd's library.
func (s System) Drivers() (string, error) {
	patterns := driversFolders
	if folder := os.Getenv("PCSCLITE_HP_DROPDIR"); folder != "" {
		patterns = []string{folder}
	}
	for _, pattern := range patterns {
		folders, _ := filepath.Glob(s.Path(pattern)) // a bad pattern matches nothing
		for _, folder := range folders {
			if _, err := os.Stat(library(folder)); err == nil {
				return folder[len(s.Root):], nil
			}
		}
	}
	return "", ErrNotInstalled
}

// library is spelt as pcscd spells it for USB readers. Under a second spelling, pcscd would give two
// readers the same Lun.
func library(drivers string) string { return filepath.Join(drivers, bundle.Folder, bundle.Library) }

// Exists reports whether the machine has a path.
func (s System) Exists(path string) bool {
	_, err := os.Stat(s.Path(path))
	return err == nil
}
