package private

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"goifd/internal/settings/config"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/setup"
)

// All of a run's files lie beside pcscd's socket, and so vanish with the namespace.
const (
	socketFolder = "/run/pcscd"
	socket       = socketFolder + "/pcscd.comm"
	home         = socketFolder + "/goifd"
	cardFolder   = home + "/cards"
	// The library gets a name that reader.conf can hold, outside the drivers folder.
	libraryLink = home + "/libgoifd.so"
	confFolder  = home + "/reader.conf.d"
	noDrivers   = home + "/drivers"
	noSettings  = home + "/goifd.toml"
	defaultLog  = home + "/pcscd.log"
)

const libraryVariable = "GOIFD_LIBRARY"

// daemon is the machine's pcscd program, and what it is to load.
type daemon struct {
	Program      string
	Polkit       bool
	Drivers      string // its folder of USB drivers
	FixedDrivers bool   // no variable moves that folder
	Library      string
	Settings     string
}

func findDaemon() (d daemon, err error) {
	for _, name := range []string{"pcscd", "/usr/local/sbin/pcscd", "/usr/sbin/pcscd", "/sbin/pcscd"} {
		if d.Program, err = exec.LookPath(name); err == nil {
			break
		}
	}
	if err != nil {
		return d, errors.New("pcscd is not installed; its package is called pcscd or pcsc-lite")
	}
	version, err := exec.Command(d.Program, "--version").CombinedOutput()
	if err != nil {
		return d, fmt.Errorf("%s --version: %w\n%s", d.Program, err, version)
	}
	help, _ := exec.Command(d.Program, "--help").CombinedOutput() // it has just run
	d.Polkit = strings.Contains(string(help), "--disable-polkit")
	d.FixedDrivers = strings.Contains(string(version), "pcsc-lite version 1.")
	d.Drivers = builtWith(version, "usbdropdir")
	if folder := builtWith(version, "ipcdir"); folder != "" && strings.TrimPrefix(filepath.Clean(folder), "/var") != socketFolder {
		return d, fmt.Errorf("%s was built for a socket in %s, and only %s can be made private", d.Program, folder, socketFolder)
	}
	d.Settings = noSettings
	if path := os.Getenv(config.PathVariable); path != "" {
		if _, err := config.LoadFrom(path); err != nil {
			return d, err
		}
		if d.Settings, err = filepath.Abs(path); err != nil {
			return d, err
		}
	}
	d.Library, err = findLibrary()
	return d, err
}

func builtWith(version []byte, option string) string {
	return strings.TrimPrefix(string(regexp.MustCompile(option+`=\S+`).Find(version)), option+"=")
}

func findLibrary() (string, error) {
	path := os.Getenv(libraryVariable)
	if path == "" {
		drivers, err := setup.System{}.Drivers()
		if err != nil {
			return "", fmt.Errorf("%w; install it, or name a libgoifd.so in %s", err, libraryVariable)
		}
		return setup.Library(drivers), nil
	}
	if info, err := os.Stat(path); err != nil {
		return "", fmt.Errorf("%s: %w", libraryVariable, err)
	} else if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s: %s is not a file; name the bundle's %s", libraryVariable, path, bundle.Library)
	}
	return filepath.Abs(path)
}

// layOut makes pcscd's files.
func (p *plan) layOut() error {
	for _, folder := range []string{home, cardFolder, confFolder, noDrivers} {
		if err := os.Mkdir(folder, 0o700); err != nil {
			return err
		}
	}
	conf := fmt.Sprintf("FRIENDLYNAME \"%s\"\nDEVICENAME virtual:%s\nLIBPATH %s\n", p.Name, cardFolder, libraryLink)
	if err := errors.Join(os.WriteFile(confFolder+"/reader", []byte(conf), 0o600), os.WriteFile(noSettings, nil, 0o600)); err != nil {
		return err
	}
	if p.Ordinary == nil {
		return bind(p.Daemon.Library, libraryLink, 0)
	}
	return os.Symlink(p.Daemon.Library, libraryLink)
}

// startDaemon runs pcscd out of the terminal's reach.
func (p *plan) startDaemon() (pid int, err error) {
	log, err := openLog(p.logPath())
	if err != nil {
		return 0, err
	}
	defer log.Close()
	d := p.Daemon
	cmd := exec.Command(d.Program, "--foreground", "--config", confFolder)
	if d.Polkit {
		cmd.Args = append(cmd.Args, "--disable-polkit")
	}
	cmd.Env = append(without(os.Environ(), "LISTEN_", "PCSCLITE_FILTER_"), setup.DriversVariable+"="+noDrivers, config.PathVariable+"="+d.Settings)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return start(cmd, func() error {
		if p.Ordinary == nil && d.FixedDrivers {
			return hideDrivers(d.Drivers)
		}
		return nil
	})
}
