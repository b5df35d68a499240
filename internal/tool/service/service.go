// Package service has pcscd and udev take up changed files.
package service

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
)

// RestartCommand is what a user runs to restart pcscd.
const RestartCommand = "sudo systemctl restart pcscd"

// Restart never cuts a transaction short.
func Restart(system setup.System, out io.Writer) error {
	// systemd is asked first: a pcscd that is just starting has read its files but has no PID file yet.
	managed := system.Exists("/run/systemd/system") && execute("systemctl", "is-active", "--quiet", "pcscd.service") == nil
	if !managed && system.Daemon().PID == 0 {
		return nil
	}
	if _, faults := system.Entries(); len(faults) > 0 {
		return fmt.Errorf("pcscd was not restarted, since it would not start again: %w", faults[0])
	}
	slots, _ := slot.All() // a pcscd that does not answer can only gain from a restart
	if i := slices.IndexFunc(slots, slot.Slot.InUse); i >= 0 {
		fmt.Fprintf(out, "A program is using %q. When it has finished, run: %s\n", slots[i].Name, RestartCommand)
		return nil
	}
	if !managed {
		fmt.Fprintln(out, "Restart pcscd for this to take effect.")
		return nil
	}
	// Otherwise a few changes in a row reach systemd's limit on starts, and the service stays down.
	_ = execute("systemctl", "reset-failed", "pcscd.service")
	if err := execute("systemctl", "restart", "pcscd.service"); err != nil {
		return err
	}
	fmt.Fprintln(out, "Restarted pcscd.")
	return nil
}

// ReloadUdev applies the rules to goifd's readers that are already attached, and to no other device.
func ReloadUdev(system setup.System) error {
	if !system.Exists("/run/udev/control") {
		return nil
	}
	if err := execute("udevadm", "control", "--reload"); err != nil {
		return err
	}
	var nodes []string
	v := survey.TakeUSB(system)
	for _, device := range v.Attached {
		if ours, _ := v.Listing(device); ours {
			nodes = append(nodes, device.Node)
		}
	}
	list, _ := system.Added() // it was read a moment ago
	for _, r := range list {
		kind, path := r.Address()
		if node, err := filepath.EvalSymlinks(path); kind == setup.Serial && err == nil && system.Exists("/sys/class/tty/"+filepath.Base(node)) {
			nodes = append(nodes, node)
		}
	}
	if len(nodes) == 0 {
		return nil
	}
	return execute("udevadm", append([]string{"trigger", "--action=change", "--settle"}, slices.Compact(nodes)...)...)
}

func execute(program string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if out, err := exec.CommandContext(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", program, args[0], err, strings.TrimSpace(string(out)))
	}
	return nil
}
