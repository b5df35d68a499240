// Package private runs a command beside a pcscd of its own, which has one virtual reader.
//
// The caller starts a supervisor, which is the tool again, in new namespaces. That starts pcscd and the
// command, and clears up when the command ends or its line to the caller breaks. If the supervisor is
// killed instead, the caller clears up.
package private

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/feeder"
)

// SupervisorCommand is the tool's hidden command that calls Supervise with its one argument.
const SupervisorCommand = "supervise"

// Options describe a run.
type Options struct {
	Command []string
	Name    string // the reader's
	Model   cardfolder.Model
	Cards   []feeder.Card
	Log     string // a file for pcscd's log, or ""
}

// plan is what the supervisor is told.
type plan struct {
	Command   []string
	Name, Log string
	Model     string
	Cards     []feeder.Card
	Daemon    daemon
	Ordinary  *claim // nil in a namespace
}

// report is the supervisor's answer.
type report struct {
	Status     syscall.WaitStatus
	Error      string
	CannotHide bool // it has namespaces, but may not mount in them
}

func exitStatus(code int) syscall.WaitStatus { return syscall.WaitStatus(code << 8) }

// errNoNamespaces says that the command has not run, and may be tried another way.
var errNoNamespaces = errors.New("this system allows no private mounts")

// Run returns how the command ended. With an error, that is never a success. It takes over the
// process's signals and children, so only the exit may follow.
func Run(o Options) (syscall.WaitStatus, error) {
	d, err := findDaemon()
	if err != nil {
		return exitStatus(1), err
	}
	if strings.TrimSpace(o.Name) == "" || strings.ContainsAny(o.Name, "\"\r\n") {
		return exitStatus(1), errors.New("the reader's name must not be empty, or hold a quote or a line break")
	}
	if err := adoptOrphans(); err != nil {
		return exitStatus(1), err
	}
	p := plan{Command: o.Command, Name: o.Name, Log: o.Log, Model: o.Model.Name, Cards: o.Cards, Daemon: d}
	var status syscall.WaitStatus
	for _, namespaces := range waysToIsolate() {
		if status, err = p.supervised(namespaces); !errors.Is(err, errNoNamespaces) {
			return status, err
		}
	}
	var socketErr error
	if p.Ordinary, socketErr = claimOrdinarySocket(d); socketErr != nil {
		return exitStatus(1), fmt.Errorf("%w, and %w.\n%s", err, socketErr, namespaceAdvice())
	}
	defer p.Ordinary.clear()
	return p.supervised(nil)
}

func (p plan) supervised(namespaces *syscall.SysProcAttr) (syscall.WaitStatus, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return exitStatus(1), err
	}
	line := os.NewFile(uintptr(ends[0]), "supervisor")
	defer line.Close()
	// Inherited under its own number, since ExtraFiles would displace what the command is to inherit.
	_, _ = unix.FcntlInt(uintptr(ends[1]), unix.F_SETFD, 0) // the descriptor is good
	cmd := exec.Command("/proc/self/exe", SupervisorCommand, strconv.Itoa(ends[1]))
	cmd.Args[0], cmd.Env, cmd.SysProcAttr = os.Args[0], p.environment(), namespaces
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	strangers := children() // of a shell that ended with exec
	err = cmd.Start()
	_ = unix.Close(ends[1])
	if namespaces != nil && err != nil { // the causes read as a full disk or a bad argument
		return exitStatus(1), errNoNamespaces
	} else if err != nil {
		return exitStatus(1), err
	}
	var r report
	if err = gob.NewEncoder(line).Encode(p); err == nil {
		stop := forwardSignals(ends[0])
		err = gob.NewDecoder(line).Decode(&r)
		stop()
	}
	_ = cmd.Wait() // the report says more
	switch {
	case err != nil:
		killDescendants(strangers...)
		return exitStatus(1), fmt.Errorf("the private pcscd's supervisor ended early: %v", cmd.ProcessState)
	case r.CannotHide:
		return r.Status, fmt.Errorf("%w (%s)", errNoNamespaces, r.Error)
	case r.Error != "":
		return r.Status, errors.New(r.Error)
	}
	return r.Status, nil
}

// environment leads the command's clients to the private pcscd, and lets it find the tool.
func (p plan) environment() []string {
	env := append(without(os.Environ(), "PCSCLITE_CSOCK_NAME="), feeder.FolderVariable+"="+cardFolder, libraryVariable+"="+p.Daemon.Library)
	if _, err := exec.LookPath("goifd"); err != nil && os.Getenv("PATH") != "" {
		if self, err := os.Executable(); err == nil {
			env = append(env, "PATH="+os.Getenv("PATH")+":"+filepath.Dir(self))
		}
	}
	return env
}

func without(env []string, prefixes ...string) []string {
	return slices.DeleteFunc(env, func(variable string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
	})
}
