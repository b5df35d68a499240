package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"goifd/ble"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

func (c addCommands) bluetooth() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "bluetooth [ADDRESS]",
		Aliases: []string{"ble"},
		Short:   "Add an ACR3901U-S1 on Bluetooth",
		Long: `Scan for an ACR3901U-S1 and add it. The address is needed only if several are in reach. No pairing is needed.
A few wrong keys lock the reader for good, so give --key-file if it no longer has the factory key.`,
		Example: "  sudo goifd add bluetooth\n  sudo goifd add bluetooth AA:BB:CC:DD:EE:FF --key-file /etc/goifd/door.key",
		Args:    cobra.MaximumNArgs(1),
	}
	noProbe := cmd.Flags().Bool("no-probe", false, "take the address without scanning")
	length := cmd.Flags().Duration("scan", 5*time.Second, "how long to scan")
	keyFile := cmd.Flags().String("key-file", "", "the `file` with the reader's master key")
	adapter := cmd.Flags().String("adapter", "", "the `adapter` to use, such as hci1")
	return c.bind(cmd, func(cmd *cobra.Command, args []string) (a addition, err error) {
		address := ""
		if len(args) > 0 {
			parsed, err := ble.ParseAddress(args[0])
			if err != nil {
				return a, err
			}
			address = parsed.String()
		}
		if *adapter != "" {
			a.settings = append(a.settings, [2]string{"adapter", *adapter})
		}
		if *keyFile != "" {
			if *keyFile, err = filepath.Abs(*keyFile); err != nil {
				return a, err
			}
			if _, err := blekey.Load(*keyFile); err != nil {
				return a, err
			}
			a.settings = append(a.settings, [2]string{"key_file", *keyFile})
		}
		if !*noProbe {
			address, err = scan(cmd, address, *adapter, *length)
		} else if address == "" {
			err = errors.New("--no-probe needs the reader's address")
		}
		a.device, a.defaultName, a.prepare = "ble:"+address, readers.ACR3901U.Name+" Bluetooth", system.MakeStateFolder
		return a, err
	})
}

// scan returns the address of the wanted reader or, with none wanted, of the only new one in reach.
func scan(cmd *cobra.Command, wanted, adapter string, length time.Duration) (string, error) {
	if adapter == "" {
		settings, err := config.LoadFrom(system.Daemon().Settings)
		if err != nil {
			return "", err
		}
		adapter = settings.For(readers.ACR3901U.Key, "ble:"+wanted).Adapter
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Scanning for %v...\n", length)
	found, err := bluez.Scan(cmd.Context(), adapter, length)
	if err != nil {
		return "", err
	}
	known, _ := system.Configured() // adding reports a broken list
	found = slices.DeleteFunc(found, func(f bluez.Found) bool {
		if wanted != "" {
			return f.Address != wanted
		}
		return !f.IsACR3901() || slices.ContainsFunc(known, func(e setup.Entry) bool { return system.SameDevice(e.Device, "ble:"+f.Address) })
	})
	if len(found) == 0 {
		return "", errors.New("no such reader is in reach; wake it, disconnect it from other hosts and try again, or give its address with --no-probe")
	}
	if len(found) > 1 {
		lines := ""
		for _, f := range found {
			lines += fmt.Sprintf("\n  %s  %q  %d dBm", f.Address, f.Name, f.RSSI)
		}
		return "", fmt.Errorf("several readers are in reach; give the address of one:%s", lines)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Found %q at %s.\n", found[0].Name, found[0].Address)
	return found[0].Address, nil
}
