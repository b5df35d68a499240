package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/tool/setup"
)

func init() {
	register(newSyncCommand)
	register(newRemoveCommand)
}

const restartCommand = "sudo systemctl restart pcscd"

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
		if err := system.Sync(); err != nil {
			return needRoot(err)
		}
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
		r, err := system.Remove(args[0])
		if err != nil {
			return needRoot(err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Removed %q (%s).\n", r.Name, r.Device)
		return restart(cmd)
	}
	return cmd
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
		return restartPCSCD(cmd)
	}
}

// restartPCSCD never cuts a transaction short.
func restartPCSCD(cmd *cobra.Command) error {
	// systemd is asked first: a pcscd that is just starting has read its files but has no PID file yet.
	managed := exists("/run/systemd/system") && execute("systemctl", "is-active", "--quiet", "pcscd.service") == nil
	if !managed && system.Daemon().PID == 0 {
		return nil
	}
	out := cmd.OutOrStdout()
	if _, faults := system.Entries(); len(faults) > 0 {
		return fmt.Errorf("pcscd was not restarted, since it would not start again: %w", faults[0])
	}
	slots, _ := allSlots() // a pcscd that does not answer can only gain from a restart
	if i := slices.IndexFunc(slots, slot.inUse); i >= 0 {
		fmt.Fprintf(out, "A program is using %q. When it has finished, run: %s\n", slots[i].name, restartCommand)
		return nil
	}
	if !managed {
		fmt.Fprintln(out, "Restart pcscd for this to take effect.")
		return nil
	}
	// Otherwise a few changes in a row reach systemd's limit on starts, and the service stays down.
	_ = execute("systemctl", "reset-failed", "pcscd.service")
	if err := execute("systemctl", "restart", "pcscd.service"); err != nil {
		return askDoctor(err)
	}
	fmt.Fprintln(out, "Restarted pcscd.")
	return nil
}

// applyRules only warns, since the files are right and the next plug-in applies them.
func applyRules(cmd *cobra.Command) {
	if err := reloadUdev(); err != nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "goifd: %v; plug the reader in again\n", err)
	}
}

// reloadUdev applies the rules to goifd's readers that are already attached, and to no other device.
func reloadUdev() error {
	if !exists("/run/udev/control") {
		return nil
	}
	if err := execute("udevadm", "control", "--reload"); err != nil {
		return err
	}
	var nodes []string
	v := survey{bundles: system.Bundles()}
	for _, device := range takeUSB() {
		if ours, _ := v.listing(device); ours {
			nodes = append(nodes, device.Node)
		}
	}
	list, _ := system.Added() // it was read a moment ago
	for _, r := range list {
		kind, path := r.Address()
		if node, err := filepath.EvalSymlinks(path); kind == setup.Serial && err == nil && exists("/sys/class/tty/"+filepath.Base(node)) {
			nodes = append(nodes, node)
		}
	}
	if len(nodes) == 0 {
		return nil
	}
	return execute("udevadm", append([]string{"trigger", "--action=change", "--settle"}, slices.Compact(nodes)...)...)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func execute(program string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if out, err := exec.CommandContext(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", program, args[0], err, strings.TrimSpace(string(out)))
	}
	return nil
}
