package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/settings/config"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
)

func init() { register(newDoctorCommand) }

// finding is one thing that is wrong. Scripts and the manual know it by its ID.
type finding struct {
	ID       string `json:"id"`
	Severity string `json:"severity"` // "problem", or "note" for what may be intended
	What     string `json:"what"`
	Remedy   string `json:"remedy"`
}

// examination is one run of the doctor.
type examination struct {
	*survey
	cmd      *cobra.Command
	daemon   setup.Daemon
	settings *config.File
	findings []finding
	problems int
}

func (x *examination) problem(id, what, remedy string) {
	x.findings, x.problems = append(x.findings, finding{id, "problem", what, remedy}), x.problems+1
}

func (x *examination) note(id, what, remedy string) {
	x.findings = append(x.findings, finding{id, "note", what, remedy})
}

const (
	thenRestart = ", then run: " + restartCommand
	seeLog      = `"journalctl -u pcscd" has the driver's reason`
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Find out why a reader does not show",
		Long: `Check pcscd, the driver's files, the settings and each reader, and give a remedy for each finding.
It changes nothing and sends nothing to a card. It fails if it finds a problem, but not for a note. With sudo it sees more.`,
		Args: cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// The survey comes first, since it makes systemd start pcscd.
		x := &examination{survey: takeSurvey(), cmd: cmd, findings: []finding{}}
		x.daemon = system.Daemon()
		for _, check := range []func(){x.checkFiles, x.checkPCSCD, x.checkSettings, x.checkUSB, x.checkEntries, x.checkAnyReader} {
			check()
		}
		if !*asJSON {
			x.print()
		} else if err := printJSON(cmd, x.findings); err != nil {
			return err
		}
		if x.problems > 0 {
			return fmt.Errorf("problems found: %d", x.problems)
		}
		return nil
	}
	return cmd
}

func (x *examination) print() {
	out := x.cmd.OutOrStdout()
	for _, f := range x.findings {
		fmt.Fprintf(out, "%s (%s): %s\n  remedy: %s\n\n", f.Severity, f.ID, f.What, f.Remedy)
	}
	if x.problems == 0 {
		ours := slices.DeleteFunc(slices.Clone(x.slots), func(s slot) bool { return !s.ours })
		fmt.Fprintf(out, "No problem found. Slots that pcscd shows: %d, of which goifd drives %d.\n", len(x.slots), len(ours))
	}
}

func (x *examination) checkFiles() {
	const reinstall = `install the goifd package again, or run "sudo make install"`
	_, missing := system.Drivers()
	if missing != nil {
		x.problem("bundle-missing", missing.Error(), reinstall+thenRestart)
	}
	for _, b := range x.bundles {
		if b.Fault != nil && b.Ours() && missing == nil {
			x.problem("bundle-broken", b.Fault.Error(), "run: sudo goifd sync")
		} else if b.Fault != nil && !b.Ours() {
			x.problem("bundle-broken", b.Fault.Error(), "mend the file, or install "+b.Driver+" again"+thenRestart)
		}
	}
	for _, fault := range x.confFaults {
		if errors.Is(fault, fs.ErrPermission) {
			x.note("not-checked", fault.Error(), "run: sudo goifd doctor")
		} else {
			x.problem("reader-conf", "pcscd cannot start: "+fault.Error(), "mend that line, or move the file out of "+setup.ConfFolder+thenRestart)
		}
	}
	if x.listErr != nil {
		x.problem("list-broken", x.listErr.Error(), "mend the file, then run: sudo goifd sync")
	} else if stale, err := system.Stale(); err == nil && len(stale) > 0 {
		x.problem("out-of-sync", "these do not agree with the list of added readers: "+strings.Join(stale, ", "), "run: sudo goifd sync")
	}
}

func (x *examination) checkPCSCD() {
	_, notFound := exec.LookPath("pcscd")
	switch {
	case x.pcscdErr == nil:
	case errors.Is(x.pcscdErr, pcsc.ErrAccessDenied), errors.Is(x.pcscdErr, pcsc.ErrNoService) && socketIsForbidden():
		x.problem("pcscd-denied", "pcscd does not let this user in",
			"use sudo; or allow polkit's org.debian.pcsc-lite.access_pcsc and access_card for this user, and check the mode of "+pcscdSocket)
	case errors.Is(x.pcscdErr, errPCSCDStuck):
		x.problem("pcscd-stuck", x.pcscdErr.Error(), `see "journalctl -u pcscd" for the reader that it waits for`+thenRestart)
	case notFound != nil && !exists("/usr/sbin/pcscd") && !exists("/usr/local/sbin/pcscd"):
		x.problem("pcscd-stopped", "pcscd is not installed", "install the package pcscd, or pcsc-lite on Fedora")
	case len(x.confFaults) > 0:
		x.problem("pcscd-stopped", x.pcscdErr.Error(), "mend reader.conf as above, then run: sudo systemctl restart pcscd.socket")
	default:
		x.problem("pcscd-stopped", x.pcscdErr.Error(), `run "sudo systemctl enable --now pcscd.socket"; if it stops again, "sudo pcscd --foreground --debug" shows why`)
	}
}

const pcscdSocket = "/run/pcscd/pcscd.comm"

func socketIsForbidden() bool {
	f, err := os.OpenFile(pcscdSocket, os.O_WRONLY, 0) // a socket cannot be opened, but its mode is checked first
	if err == nil {
		f.Close()
	}
	return errors.Is(err, fs.ErrPermission)
}

func (x *examination) checkSettings() {
	path := x.daemon.SettingsPath()
	var err error
	if x.settings, err = config.LoadFrom(x.daemon.Settings); err != nil {
		x.settings = &config.File{}
		if !errors.Is(err, fs.ErrPermission) {
			x.problem("settings", "goifd opens no reader: "+err.Error(), "mend the file"+thenRestart)
			return
		}
		x.note("not-checked", err.Error(), "run: sudo goifd doctor")
	}
	if x.checkAccess(setup.Read, path, "the settings", "run: sudo chmod a+r "+path) {
		return
	}
	if info, err := os.Stat(path); err == nil && x.daemon.PID != 0 && info.ModTime().After(x.daemon.Started) {
		x.note("settings-newer", path+" has changed since pcscd started", "run: "+restartCommand)
	}
	for _, name := range x.settings.Readers() {
		kind, _ := setup.Reader{Device: name}.Address()
		if (kind == setup.Serial || kind == setup.Bluetooth || kind == setup.Virtual) && x.listErr == nil &&
			!slices.ContainsFunc(x.configured, func(e setup.Entry) bool { return config.Canonical(e.Device) == name }) {
			x.note("settings-unused", fmt.Sprintf("the table [reader.%q] in %s fits no reader that is set up", name, path),
				`spell it as "goifd list" spells the reader's identity, or delete it`)
		}
	}
}

// checkAccess reports whether it found that pcscd cannot use a path.
func (x *examination) checkAccess(need setup.Access, path, what, remedy string) bool {
	err := x.daemon.Can(need, path)
	if errors.Is(err, setup.ErrSandboxed) {
		remedy = "move it under " + setup.StateFolder + `, or name it in BindPaths= with "sudo systemctl edit pcscd"` + thenRestart
	}
	if err != nil {
		x.problem("permissions", fmt.Sprintf("pcscd cannot use %s (%s): %v", what, path, err), remedy)
	}
	return err != nil
}

// notLoaded is the finding for a reader that pcscd should show and for which no other cause is known.
func (x *examination) notLoaded(name string) {
	const oldLimit = 16
	causes := []string{"bundle-missing", "bundle-broken", "settings", "out-of-sync"}
	if x.pcscdErr != nil || slices.ContainsFunc(x.findings, func(f finding) bool { return slices.Contains(causes, f.ID) }) {
		return
	}
	if len(x.slots) > oldLimit-3 {
		x.problem("too-many-slots", fmt.Sprintf("pcscd does not show %s, and has %d slots of the %d that versions before 2.5 allow", name, len(x.slots), oldLimit),
			"remove a reader, or upgrade pcscd"+thenRestart)
		return
	}
	x.problem("not-loaded", "pcscd does not show "+name, fmt.Sprintf("run %q; if it still does not show, %s", restartCommand, seeLog))
}

func (x *examination) checkAnyReader() {
	if x.problems == 0 && len(x.slots) == 0 {
		x.problem("no-reader", "no USB reader is attached, and no other reader is set up",
			`check the cable and look for the reader in "lsusb"; a serial, Bluetooth or virtual reader needs "goifd add"`)
	}
}
