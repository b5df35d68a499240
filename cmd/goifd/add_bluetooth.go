package main

import (
	"bufio"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/tool/blesetup"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

// errOnlyPaired ends "goifd add bluetooth" well, for a reader that lacked nothing but pairing.
var errOnlyPaired = errors.New("the reader was added before")

func (c addCommands) bluetooth() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "bluetooth [ADDRESS]",
		Aliases: []string{"ble"},
		Short:   "Add an ACR3901U-S1 on Bluetooth",
		Long: `Scan for an ACR3901U-S1, pair with it if it asks, and add it. The address is needed only if several are in reach.
A reader that was added before is only paired.
A few wrong keys lock the reader for good, so give --key-file if it no longer has the factory key.`,
		Example: "  sudo goifd add bluetooth\n  sudo goifd add bluetooth AA:BB:CC:DD:EE:FF --key-file /etc/goifd/door.key",
		Args:    cobra.MaximumNArgs(1),
	}
	noProbe := cmd.Flags().Bool("no-probe", false, "take the address without scanning or connecting")
	always := cmd.Flags().Bool("pair", false, "pair anew, even if the reader does not ask")
	length := cmd.Flags().Duration("scan", 5*time.Second, "how long to scan")
	keyFile := cmd.Flags().String("key-file", "", "the `file` with the reader's master key")
	adapter := cmd.Flags().String("adapter", "", "the `adapter` to use, such as hci1")
	cmd.MarkFlagsMutuallyExclusive("no-probe", "pair")
	add := c.bind(cmd, func(cmd *cobra.Command, args []string) (addition, error) {
		r, err := blesetup.NewReader(system, append(args, "")[0], *adapter, *keyFile)
		switch {
		case err != nil:
		case !*noProbe:
			err = scanFor(cmd, r, *length)
		case len(args) == 0 || args[0] == "":
			err = errors.New("--no-probe needs the reader's address")
		}
		if err != nil {
			return addition{}, err
		}
		a := addition{Addition: setup.Addition{
			Device: r.Device(), DefaultName: readers.ACR3901U.Name + " Bluetooth", Settings: r.Settings(), Prepare: system.MakeStateFolder,
		}}
		if *noProbe {
			return a, nil
		}
		paired, err := pairWith(cmd, r, *always)
		if paired && r.Added() && len(a.Settings) == 0 {
			err = errOnlyPaired
		}
		return a, err
	}).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := add(cmd, args); !errors.Is(err, errOnlyPaired) {
			return err
		}
		return nil
	}
	return cmd
}

func scanFor(cmd *cobra.Command, r *blesetup.Reader, length time.Duration) error {
	fmt.Fprintf(cmd.ErrOrStderr(), "Scanning for %v...\n", length)
	found, err := r.Scan(cmd.Context(), length)
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "Found %q at %s.\n", found.Name, found.Address)
	}
	return err
}

func pairWith(cmd *cobra.Command, r *blesetup.Reader, always bool) (bool, error) {
	paired, err := r.Pair(cmd.Context(), always, func() string {
		fmt.Fprint(cmd.ErrOrStderr(), "The reader's passkey: ")
		typed, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // no answer is no passkey
		return typed
	})
	if errors.Is(err, blesetup.ErrNotAsked) {
		fmt.Fprintf(cmd.ErrOrStderr(), "Note: %v.\n", err)
		return false, nil
	}
	if paired {
		fmt.Fprintln(cmd.OutOrStdout(), "Paired with the reader.")
	}
	return paired, err
}
