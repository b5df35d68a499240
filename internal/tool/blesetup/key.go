package blesetup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"goifd/internal/base/atomicfile"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/readerctl"
	"goifd/internal/tool/service"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

// KeyChange is a change of a reader's master key that is ready to run.
type KeyChange struct {
	Reader   string // its DEVICENAME on Bluetooth
	File     string // with the new key
	Settings string // the file that will name File

	session   *readerctl.Session
	generate  bool
	old, next blekey.Key
}

// PlanKeyChange finds every foreseeable obstacle before the reader is touched. With generate,
// file is to be made. An empty oldFile means the key that the driver uses.
func PlanKeyChange(system setup.System, s *readerctl.Session, file, oldFile string, generate bool) (c KeyChange, err error) {
	c.session, c.generate = s, generate
	if s.Model != readers.ACR3901U {
		return c, fmt.Errorf("only an %s has a master key; this is a %s", readers.ACR3901U.Name, s.Model.Name)
	}
	address, err := s.Address()
	if err != nil {
		return c, err
	}
	daemon := system.Daemon()
	c.Reader, c.Settings = "ble:"+address, daemon.SettingsPath()
	settings, err := config.LoadFrom(daemon.Settings)
	if err != nil {
		return c, err
	}
	if !settings.For(s.Model.Key, config.USBFamily(s.Slot.Identity), s.Slot.Identity).AllowEscape {
		return c, fmt.Errorf("the driver refuses to change a key; add these lines to %s, run %q, and try again:\n[reader.%q]\nallow_escape = true",
			c.Settings, service.RestartCommand, s.Slot.Identity)
	}
	if oldFile == "" {
		oldFile = settings.For(s.Model.Key, c.Reader).KeyFile
	}
	if c.old, err = blekey.Load(oldFile); err != nil {
		return c, err
	}
	if c.File, err = filepath.Abs(file); err != nil {
		return c, err
	}
	if _, err := os.Lstat(c.File); generate && err == nil {
		return c, fmt.Errorf("%s exists, and may hold a key that is in use; name a new file, or leave out --generate", c.File)
	} else if generate {
		rand.Read(c.next[:])
	} else if c.next, err = blekey.Load(c.File); err != nil {
		return c, err
	} else if c.next == c.old {
		return c, fmt.Errorf("%s holds the present key; if the reader still has another, name that one's file with --old", c.File)
	}
	return c, config.CanSet(c.Settings, c.Reader, "key_file", c.File)
}

// Run has the new key on the disk before the reader has it.
func (c KeyChange) Run() error {
	if c.generate {
		if err := atomicfile.WriteSecret(c.File, fmt.Appendf(nil, "# The master key of %s\n% X\n", c.Reader, c.next[:]), 0o600); err != nil {
			return err
		}
		if err := setup.ShareSecret(c.File); err != nil {
			return err
		}
	}
	err := blekey.Change(c.session.Exchange, c.old, c.next)
	if errors.Is(err, blekey.ErrChangeUnknown) {
		return fmt.Errorf("%w; keep both keys, and run this again over USB without --generate: a refusal then means that it has the one in %s", err, c.File)
	} else if errors.Is(err, blekey.ErrChangeRefused) {
		return fmt.Errorf("%w; name its file with --old", err)
	} else if err != nil {
		return err
	}
	_ = os.Remove(blekey.RecordPath(strings.TrimPrefix(c.Reader, "ble:"))) // it may bar the new key, from an earlier try
	if err := config.Set(c.Settings, c.Reader, "key_file", c.File); err != nil {
		return fmt.Errorf("the reader has the new key, but you must set key_file = %q for %s yourself: %w", c.File, c.Reader, err)
	}
	return nil
}
