package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/tool/service"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
)

func newSyncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync",
		Short: "Write pcscd's and udev's files again from the list of added readers",
		Long: "Write reader.conf, Info.plist and the udev rules again from " + setup.ListFile + `.
The package does this at every installation and upgrade.`,
		Args: cobra.NoArgs,
	}
	restart := restartFlag(cmd)
	retire := cmd.Flags().Bool("retire", false, "take goifd out of reader.conf but keep the list, as is needed before the driver is deleted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *retire {
			return needRoot(system.Retire())
		}
		before := system.Numbering()
		if err := system.Sync(); err != nil {
			return needRoot(err)
		}
		warnOfNumbers(cmd, before)
		applyRules(cmd)
		return restart(cmd)
	}
	return cmd
}

func newRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "remove NAME|DEVICE",
		Short:   `Remove a reader that "goifd add" added`,
		Long:    `Remove a reader that "goifd add" added. Its settings, its key file and its virtual cards stay.`,
		Example: "  sudo goifd remove \"Front door\"\n  sudo goifd remove /dev/ttyUSB0",
		Args:    cobra.ExactArgs(1),
		ValidArgsFunction: func(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
			list, _ := system.Added() // a broken list completes nothing
			for _, r := range list {
				names = append(names, r.Name)
			}
			return names, cobra.ShellCompDirectiveNoFileComp
		},
	}
	restart := restartFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		before := system.Numbering()
		r, err := system.Remove(args[0])
		if err != nil {
			return needRoot(err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Removed %q (%s).\n", r.Name, r.Device)
		warnOfNumbers(cmd, before)
		return restart(cmd)
	}
	return cmd
}

// warnOfNumbers tells of the other readers whose PC/SC names a change has moved.
func warnOfNumbers(cmd *cobra.Command, before setup.Numbering) {
	if renames := survey.TakeUSB(system).Renames(before); len(renames) > 0 {
		cmd.PrintErrf("Warning: pcscd numbers readers in order, so at its next start these names change, for every slot:\n  %s\n"+
			"Programs that store a whole name need the new one.\n", strings.Join(renames, "\n  "))
	}
}

func needRoot(err error) error {
	if errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
		return fmt.Errorf("%w; run this with sudo", err)
	}
	return err
}

// restartFlag gives a command --no-restart, and returns the step that has pcscd read its changed files.
func restartFlag(cmd *cobra.Command) (restart func(*cobra.Command) error) {
	noRestart := cmd.PersistentFlags().Bool("no-restart", false, "leave pcscd running; the change takes effect at its next start")
	return func(cmd *cobra.Command) error {
		if *noRestart {
			return nil
		}
		return service.Restart(system, cmd.OutOrStdout())
	}
}

// applyRules only warns, since the files are right and the next plug-in applies them.
func applyRules(cmd *cobra.Command) {
	if err := service.ReloadUdev(system); err != nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "goifd: %v; plug the reader in again\n", err)
	}
}
