package main

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/base/atomicfile"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

// yesFlag gives a command --yes, and returns the step that asks unless it was given.
func yesFlag(cmd *cobra.Command) (confirm func(cmd *cobra.Command, question string) error) {
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	return func(cmd *cobra.Command, question string) error {
		if *yes {
			return nil
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s [y/N] ", question)
		answer, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // no answer is a no
		if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
			return errors.New("nothing was changed; --yes goes ahead without asking")
		}
		return nil
	}
}

func (c readerCommands) masterKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "master-key NEW-KEY-FILE",
		Short: "Change an ACR3901U-S1's Bluetooth master key",
		Long: `Change the key that guards an ACR3901U-S1's Bluetooth link, over USB or Bluetooth, and name the new key's
file in the settings. A key file holds 16 bytes in hex. Keep a copy: a lost key cannot be reset.
The driver passes the command only while allow_escape = true is set for the reader.`,
		Example: "  sudo goifd reader master-key --generate /etc/goifd/door.key",
		Args:    cobra.ExactArgs(1),
	}
	generate := cmd.Flags().Bool("generate", false, "make the file, with a random key")
	oldFile := cmd.Flags().String("old", "", "the `file` with the present key; by default key_file, or else the factory key")
	confirm := yesFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *session, args []string) error {
		change, err := planKeyChange(s, args[0], *oldFile, *generate)
		if err != nil {
			return needRoot(err)
		}
		if err := confirm(cmd, fmt.Sprintf("Give %s the key in %s? Other hosts will need it too.", change.reader, change.file)); err != nil {
			return err
		}
		if err := change.run(s, *generate); err != nil {
			return needRoot(err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The reader has the key in %s, which is now its key_file in %s.\n"+
			"Take allow_escape out again, then run: %s\n", change.file, change.settings, restartCommand)
		return nil
	})
}

type keyChange struct {
	reader, file, settings string
	old, next              blekey.Key
}

// planKeyChange finds every foreseeable obstacle before the reader is touched.
func planKeyChange(s *session, file, oldFile string, generate bool) (c keyChange, err error) {
	if s.Model != readers.ACR3901U {
		return c, fmt.Errorf("only an %s has a master key; this is a %s", readers.ACR3901U.Name, s.Model.Name)
	}
	address, err := s.bluetoothAddress()
	if err != nil {
		return c, err
	}
	daemon := system.Daemon()
	c.reader, c.settings = "ble:"+address, daemon.SettingsPath()
	settings, err := config.LoadFrom(daemon.Settings)
	if err != nil {
		return c, err
	}
	if !settings.For(s.Model.Key, usbFamily(s.slot.identity), s.slot.identity).AllowEscape {
		return c, fmt.Errorf("the driver refuses to change a key; add these lines to %s, run %q, and try again:\n[reader.%q]\nallow_escape = true",
			c.settings, restartCommand, s.slot.identity)
	}
	if oldFile == "" {
		oldFile = settings.For(s.Model.Key, c.reader).KeyFile
	}
	if c.old, err = blekey.Load(oldFile); err != nil {
		return c, err
	}
	if c.file, err = filepath.Abs(file); err != nil {
		return c, err
	}
	if _, err := os.Lstat(c.file); generate && err == nil {
		return c, fmt.Errorf("%s exists, and may hold a key that is in use; name a new file, or leave out --generate", c.file)
	} else if generate {
		rand.Read(c.next[:])
	} else if c.next, err = blekey.Load(c.file); err != nil {
		return c, err
	} else if c.next == c.old {
		return c, fmt.Errorf("%s holds the present key; if the reader still has another, name that one's file with --old", c.file)
	}
	return c, config.CanSet(c.settings, c.reader, "key_file", c.file)
}

// run has the new key on the disk before the reader has it.
func (c keyChange) run(s *session, generate bool) error {
	if generate {
		if err := atomicfile.Write(c.file, fmt.Appendf(nil, "# The master key of %s\n% X\n", c.reader, c.next[:]), 0o600); err != nil {
			return err
		}
		if err := setup.ShareSecret(c.file); err != nil {
			return err
		}
	}
	err := blekey.Change(s.Exchange, c.old, c.next)
	if errors.Is(err, blekey.ErrChangeUnknown) {
		return fmt.Errorf("%w; keep both keys, and run this again over USB without --generate: a refusal then means that it has the one in %s", err, c.file)
	} else if errors.Is(err, blekey.ErrChangeRefused) {
		return fmt.Errorf("%w; name its file with --old", err)
	} else if err != nil {
		return err
	}
	_ = os.Remove(blekey.RecordPath(strings.TrimPrefix(c.reader, "ble:"))) // it may bar the new key, from an earlier try
	if err := config.Set(c.settings, c.reader, "key_file", c.file); err != nil {
		return fmt.Errorf("the reader has the new key, but you must set key_file = %q for %s yourself: %w", c.file, c.reader, err)
	}
	return nil
}

// usbFamily returns the settings' name for all readers with a USB identity's ID.
func usbFamily(identity string) string {
	if length := len("usb:072f:2224"); strings.HasPrefix(identity, "usb:") && len(identity) >= length {
		return identity[:length]
	}
	return ""
}
