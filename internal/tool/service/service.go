// Package service has pcscd and udev take up changed files.
package service

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
)

// RestartCommand is what a user runs to restart pcscd.
const RestartCommand = "sudo systemctl restart pcscd"

// Restart restarts a running pcscd through systemd, and tells out what it did. It leaves that to the
// user while any program is connected, be it only to wait for a card.
func Restart(system setup.System, out io.Writer) error {
	// systemd is asked first: a pcscd that is just starting has read its files but has no PID file yet.
	pid := 0
	if system.Exists("/run/systemd/system") {
		answer, _ := execute("systemctl", "show", "--property=MainPID", "--value", "pcscd.service") // no number is no service
		pid, _ = strconv.Atoi(answer)
	}
	managed, serving := pid != 0, system.Daemon().PID
	if pid = cmp.Or(pid, serving); pid == 0 {
		return nil
	}
	if _, faults := system.Entries(); len(faults) > 0 {
		return fmt.Errorf("pcscd was not restarted, since it would not start again: %w", faults[0])
	}
	if busy, err := keepsClients(pid, serving != pid); err != nil {
		fmt.Fprintf(out, "A program may be using pcscd (%v). For the change to take effect, run: %s\n", err, RestartCommand)
		return nil
	} else if busy {
		fmt.Fprintf(out, "A program is using pcscd, and a restart would cut it off. For the change to take effect, run: %s\n", RestartCommand)
		return nil
	}
	if !managed {
		fmt.Fprintln(out, "Restart pcscd for this to take effect.")
		return nil
	}
	// Otherwise a few changes in a row reach systemd's limit on starts, and the service stays down.
	_, _ = execute("systemctl", "reset-failed", "pcscd.service")
	if _, err := execute("systemctl", "restart", "pcscd.service"); err != nil {
		return fmt.Errorf(`%w; "goifd doctor" finds out why`, err)
	}
	fmt.Fprintln(out, "Restarted pcscd.")
	return nil
}

// ReloadUdev applies the rules to goifd's readers that are already attached, and to no other device.
func ReloadUdev(system setup.System) error {
	if !system.Exists("/run/udev/control") {
		return nil
	}
	if _, err := execute("udevadm", "control", "--reload"); err != nil {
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
	_, err := execute("udevadm", append([]string{"trigger", "--action=change", "--settle"}, slices.Compact(nodes)...)...)
	return err
}

func execute(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	answer := strings.TrimSpace(string(out))
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, args[0], err, answer)
	}
	return answer, nil
}
