// Package doctor finds out why a reader does not show or work.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"goifd/internal/settings/config"
	"goifd/internal/tool/feeder"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/service"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
)

// Finding is one thing that is wrong. Scripts and the manual know it by its ID.
type Finding struct {
	ID       string `json:"id"`
	Severity string `json:"severity"` // "problem", or "note" for what may be intended
	What     string `json:"what"`
	Remedy   string `json:"remedy"`
}

// Findings is the doctor's result.
type Findings []Finding

// Problems counts those that are more than a note.
func (all Findings) Problems() (n int) {
	for _, f := range all {
		if f.Severity == "problem" {
			n++
		}
	}
	return n
}

// examination is one run of the doctor.
type examination struct {
	*survey.Survey
	ctx      context.Context
	describe func() ([]slot.Slot, error)
	started  time.Time
	settings *config.File
	findings Findings
}

func (x *examination) problem(id, what, remedy string) {
	x.findings = append(x.findings, Finding{id, "problem", what, remedy})
}

func (x *examination) note(id, what, remedy string) {
	x.findings = append(x.findings, Finding{id, "note", what, remedy})
}

const (
	thenRestart = ", then run: " + service.RestartCommand
	allowUser   = "use sudo, or adapt /usr/share/doc/goifd/examples/50-goifd.rules and put it in /etc/polkit-1/rules.d"
	seeLog      = `"journalctl -u pcscd" has the driver's reason`
)

// Examine checks pcscd, the driver's files, the settings and each reader. It changes nothing.
func Examine(ctx context.Context, v *survey.Survey) Findings {
	x := &examination{Survey: v, ctx: ctx, describe: slot.All, started: time.Now(), findings: Findings{}}
	if os.Getenv(feeder.FolderVariable) != "" { // the machine's files and readers are not this pcscd's
		x.note("not-checked", `only the private pcscd is checked inside "goifd run"`, "run the doctor outside it for the machine's readers")
		x.checkPCSCD()
		return x.findings
	}
	for _, check := range []func(){x.checkFiles, x.checkLibrary, x.checkPCSCD, x.checkSettings, x.checkUSB, x.checkEntries, x.checkAnyReader, x.checkSELinux} {
		check()
	}
	return x.findings
}

func (x *examination) checkFiles() {
	const reinstall = `install the goifd package again, or run "sudo make install"`
	_, missing := x.System.Drivers()
	if missing != nil {
		x.problem("bundle-missing", missing.Error(), reinstall+thenRestart)
	}
	for _, b := range x.Bundles {
		if b.Fault != nil && b.Ours() && missing == nil {
			x.problem("bundle-broken", b.Fault.Error(), "run: sudo goifd sync")
		} else if b.Fault != nil && !b.Ours() {
			x.problem("bundle-broken", b.Fault.Error(), "mend the file, or install "+b.Driver+" again"+thenRestart)
		}
	}
	for _, fault := range x.ConfFaults {
		if errors.Is(fault, fs.ErrPermission) {
			x.note("not-checked", fault.Error(), "run: sudo goifd doctor")
		} else {
			x.problem("reader-conf", "pcscd cannot start: "+fault.Error(), "mend that line, or move the file out of "+setup.ConfFolder+thenRestart)
		}
	}
	if x.ListErr != nil {
		x.problem("list-broken", x.ListErr.Error(), "mend the file, then run: sudo goifd sync")
	} else if stale, err := x.System.Stale(); err == nil && len(stale) > 0 {
		x.problem("out-of-sync", "these do not agree with the list of added readers: "+strings.Join(stale, ", "), "run: sudo goifd sync")
	}
}

// checkLibrary looks for a second spelling of the driver's path.
func (x *examination) checkLibrary() {
	drivers, err := x.System.Drivers()
	if err != nil {
		return
	}
	spelt := setup.Library(drivers)
	library, _ := os.Stat(x.System.Path(spelt)) // Drivers has seen it
	entries := slices.DeleteFunc(slices.Clone(x.Entries), func(e setup.Entry) bool {
		info, err := os.Stat(x.System.Path(e.Library))
		return err != nil || !os.SameFile(info, library)
	})
	// The driver gives pcscd's variable the spelling of the first entry, which helps only if all agree.
	report := x.problem
	if x.Daemon.Getenv(setup.DriversVariable) != "" && !slices.ContainsFunc(entries, func(e setup.Entry) bool { return e.Library != entries[0].Library }) {
		report = x.note
	}
	for _, e := range entries {
		remedy := "write that in " + e.File + thenRestart
		if e.File == setup.ConfFile {
			remedy = "run: sudo goifd sync"
		}
		if e.Library != spelt {
			report("library-path", fmt.Sprintf("%q has LIBPATH %s, but pcscd spells the driver's path %s; under two spellings, readers can clash over a Lun", e.Name, e.Library, spelt), remedy)
		}
	}
}

func (x *examination) checkSELinux() {
	if mode, _ := os.ReadFile(x.System.Path("/sys/fs/selinux/enforce")); strings.TrimSpace(string(mode)) == "1" { // absent without SELinux
		x.note("selinux", "SELinux is enforcing, and Fedora's policy keeps pcscd from USB serial ports, BlueZ and "+setup.StateFolder,
			`if a reader fails, "sudo ausearch -m avc -c pcscd" shows what was denied, and audit2allow makes a policy module from that`)
	}
}

func (x *examination) checkPCSCD() {
	_, notFound := exec.LookPath("pcscd")
	switch {
	case slices.ContainsFunc(x.Slots, func(s slot.Slot) bool { return s.Denied }):
		x.problem("pcscd-denied", "polkit lets this user list readers but not use them: it lacks org.debian.pcsc-lite.access_card", allowUser)
	case x.PCSCDErr == nil:
	case errors.Is(x.PCSCDErr, pcsc.ErrAccessDenied):
		x.problem("pcscd-denied", "polkit does not let this user reach pcscd, as is usual over SSH: it lacks org.debian.pcsc-lite.access_pcsc", allowUser)
	case errors.Is(x.PCSCDErr, pcsc.ErrNoService) && socketIsForbidden():
		x.problem("pcscd-denied", "this user may not open "+pcscdSocket, "use sudo, or check the socket's mode")
	case errors.Is(x.PCSCDErr, slot.ErrStuck):
		x.problem("pcscd-stuck", x.PCSCDErr.Error(), `see "journalctl -u pcscd" for the reader that it waits for`+thenRestart)
	case notFound != nil && !x.System.Exists("/usr/sbin/pcscd") && !x.System.Exists("/usr/local/sbin/pcscd"):
		x.problem("pcscd-stopped", "pcscd is not installed", "install the package pcscd, or pcsc-lite on Fedora")
	case len(x.ConfFaults) > 0:
		x.problem("pcscd-stopped", x.PCSCDErr.Error(), "mend reader.conf as above, then run: sudo systemctl restart pcscd.socket")
	default:
		x.problem("pcscd-stopped", x.PCSCDErr.Error(), `run "sudo systemctl enable --now pcscd.socket"; if it stops again, "sudo pcscd --foreground --debug" shows why`)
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
	path := x.Daemon.SettingsPath()
	var err error
	if x.settings, err = config.LoadFrom(x.Daemon.Settings); err != nil {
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
	if info, err := os.Stat(path); err == nil && x.Daemon.PID != 0 && info.ModTime().After(x.Daemon.Started) {
		x.note("settings-newer", path+" has changed since pcscd started", "run: "+service.RestartCommand)
	}
	for _, name := range x.settings.Readers() {
		kind, _ := setup.Reader{Device: name}.Address()
		if (kind == setup.Serial || kind == setup.TCP || kind == setup.Bluetooth || kind == setup.Virtual) && x.ListErr == nil &&
			!slices.ContainsFunc(x.Configured, func(e setup.Entry) bool { return config.Canonical(e.Device) == name }) {
			x.note("settings-unused", fmt.Sprintf("the table [reader.%q] in %s fits no reader that is set up", name, path),
				`spell it as "goifd list" spells the reader's identity, or delete it`)
		}
	}
}

// checkAccess reports whether it found that pcscd cannot use a path.
func (x *examination) checkAccess(need setup.Access, path, what, remedy string) bool {
	err := x.Daemon.Can(need, path)
	if mode, ok := errors.AsType[*setup.ModeError](err); ok && mode.OnTheWay {
		remedy = fmt.Sprintf("move it under %s, or run: sudo chmod a+x %q", setup.StateFolder, mode.Path)
	} else if errors.Is(err, setup.ErrSandboxed) {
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
	if x.PCSCDErr != nil || slices.ContainsFunc(x.findings, func(f Finding) bool { return slices.Contains(causes, f.ID) }) {
		return
	}
	const filter = "PCSCLITE_FILTER_IGNORE_READER_NAMES"
	for part := range strings.SplitSeq(x.Daemon.Getenv(filter), ":") {
		if part != "" && strings.Contains(name, part) {
			x.problem("not-loaded", fmt.Sprintf("pcscd does not show %s, and %s has %q", name, filter, part), "take that out of /etc/default/pcscd"+thenRestart)
			return
		}
	}
	if len(x.Slots) > oldLimit-3 {
		x.problem("too-many-slots", fmt.Sprintf("pcscd does not show %s, and has %d slots of the %d that versions before 2.5 allow", name, len(x.Slots), oldLimit),
			"remove a reader, or upgrade pcscd"+thenRestart)
		return
	}
	x.problem("not-loaded", "pcscd does not show "+name, fmt.Sprintf("run %q; if it still does not show, %s", service.RestartCommand, seeLog))
}

func (x *examination) checkAnyReader() {
	if x.findings.Problems() == 0 && len(x.Slots) == 0 {
		x.problem("no-reader", "no USB reader is attached, and no other reader is set up",
			`check the cable and look for the reader in "lsusb"; a serial, network, Bluetooth or virtual reader needs "goifd add"`)
	}
}
