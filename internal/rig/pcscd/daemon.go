package pcscd

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/pcsc"
)

// Options describe a pcscd. The zero value has goifd's bundle, default settings and no readers.
type Options struct {
	Readers  []Entry
	Settings string          // the text of the settings file
	Bundles  []Bundle        // nil is Goifd alone; empty is none
	USB      []bundle.Reader // added to each bundle's list

	Args    []string // such as "--info": by default only errors are logged
	Env     []string // NAME=VALUE
	Wrapper []string // a command that execs pcscd, such as unshare
	Program []string // runs in place of this machine's pcscd, and outside the sandbox
	Daemon  bool     // let pcscd fork; its log then goes to syslog and is lost

	// Installed uses the machine's own drivers, reader.conf.d and settings in place of the first
	// four fields. Only the virtual machine has any.
	Installed bool
}

// Daemon is a private pcscd. It is killed when its test ends. The test fails if pcscd ended
// unasked, and a failed test shows its log.
type Daemon struct {
	SettingsPath string // GOIFD_CONFIG, for pcscd and for all that the test runs

	options Options
	logPath string
	cmd     *exec.Cmd
	pid     int // 0 while stopped
}

// Start is Prepare and Daemon.Start.
func Start(t testing.TB, o Options) *Daemon {
	t.Helper()
	d := Prepare(t, o)
	d.Start(t)
	return d
}

// Prepare lays out pcscd's files, which the test may then change.
func Prepare(t testing.TB, o Options) *Daemon {
	t.Helper()
	if !Isolated() {
		t.Fatal("TestMain must call pcscd.Main or vm.Main")
	}
	dir := t.TempDir()
	d := &Daemon{options: o, logPath: filepath.Join(dir, "pcscd.log")}
	if !o.Installed {
		layOut(t, o)
		d.SettingsPath = filepath.Join(dir, "goifd.toml")
		testutil.Must(t, os.WriteFile(d.SettingsPath, []byte(o.Settings), 0o644))
		t.Setenv("GOIFD_CONFIG", d.SettingsPath)
	}
	t.Cleanup(func() {
		if d.pid != 0 && !d.Running() {
			_ = d.cmd.Wait() // the status is in ProcessState
			t.Errorf("pcscd ended by itself: %v", d.cmd.ProcessState)
		}
		d.Stop(t, syscall.SIGKILL)
		if t.Failed() {
			lines := strings.Split(d.Log(), "\n")
			t.Logf("the end of pcscd's log:\n%s", strings.Join(lines[max(0, len(lines)-150):], "\n"))
		}
	})
	return d
}

// polkitFlag is for pcscd 2, which would ask a system bus that the rig hides.
var polkitFlag = sync.OnceValue(func() []string {
	help, _ := exec.Command("pcscd", "--help").CombinedOutput() // a missing pcscd shows in Start
	if bytes.Contains(help, []byte("--disable-polkit")) {
		return []string{"--disable-polkit"}
	}
	return nil
})

// Start runs pcscd and waits until it serves clients, by when reader.conf's readers are open.
func (d *Daemon) Start(t testing.TB) {
	t.Helper()
	if serving() {
		t.Fatal("another pcscd of this test binary is still running")
	}
	admit(t, d.options.Readers)
	program := d.options.Program
	if program == nil {
		program = slices.Concat(Sandbox(), []string{"pcscd"}, polkitFlag())
	}
	argv := slices.Concat(d.options.Wrapper, program, d.options.Args)
	if !d.options.Daemon {
		argv = append(argv, "--foreground")
	}
	log, err := os.OpenFile(d.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	testutil.Must(t, err)
	defer log.Close()
	d.cmd = exec.Command(argv[0], argv[1:]...)
	d.cmd.Env = append(os.Environ(), d.options.Env...)
	d.cmd.Stdout, d.cmd.Stderr = log, log
	testutil.Must(t, d.cmd.Start())
	d.pid = d.cmd.Process.Pid
	if d.options.Daemon {
		testutil.Must(t, d.cmd.Wait()) // the parent leaves once its child is ready
		text, err := os.ReadFile(filepath.Join(socketDir, "pcscd.pid"))
		testutil.Must(t, err)
		d.pid, err = strconv.Atoi(strings.Trim(string(text), "\n\x00"))
		testutil.Must(t, err)
	}
	testutil.Eventually(t, "pcscd serves", func() bool {
		if !d.Running() {
			t.Fatal("pcscd did not start")
		}
		return serving()
	})
}

func serving() bool {
	ctx, err := pcsc.Establish()
	return err == nil && ctx.Release() == nil
}

// PID returns pcscd's process ID.
func (d *Daemon) PID() int { return d.pid }

// Running reports whether pcscd is alive.
func (d *Daemon) Running() bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.pid))
	// The main thread is a zombie before the others have gone and the files are closed.
	return err == nil && (!bytes.Contains(status, []byte("\nState:\tZ")) || !bytes.Contains(status, []byte("\nThreads:\t1\n")))
}

// Signal sends a signal that pcscd should survive.
func (d *Daemon) Signal(t testing.TB, signal syscall.Signal) {
	t.Helper()
	if d.pid == 0 {
		t.Fatal("pcscd is not running")
	}
	testutil.Must(t, syscall.Kill(d.pid, signal))
}

// Stop sends a signal and waits for pcscd to end. Only SIGINT, SIGQUIT and SIGALRM make it close
// its readers. It returns the exit status: -1 after a fatal signal, and 0 for a forked daemon.
func (d *Daemon) Stop(t testing.TB, signal syscall.Signal) int {
	t.Helper()
	if d.pid == 0 {
		return 0
	}
	if d.Running() {
		d.Signal(t, signal)
	}
	testutil.Eventually(t, "pcscd has ended", func() bool {
		// pcscd 1.9.9 can miss a signal until its main loop next wakes.
		if knock, err := net.Dial("unix", filepath.Join(socketDir, "pcscd.comm")); err == nil {
			knock.Close()
		}
		return !d.Running()
	})
	d.pid = 0
	_ = d.cmd.Wait() // the status is in ProcessState
	for _, name := range []string{"pcscd.comm", "pcscd.pid"} {
		testutil.Must(t, os.RemoveAll(filepath.Join(socketDir, name)))
	}
	return d.cmd.ProcessState.ExitCode()
}

// Restart does what a service manager does. The log goes on.
func (d *Daemon) Restart(t testing.TB) {
	t.Helper()
	d.Stop(t, syscall.SIGTERM)
	d.Start(t)
}

// Log returns all that pcscd and its drivers have written.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(d.logPath) // absent until the first Start
	return string(text)
}

// LogLines returns the lines of the log that hold every one of the parts.
func (d *Daemon) LogLines(parts ...string) []string {
	return slices.DeleteFunc(slices.Collect(strings.Lines(d.Log())), func(line string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) })
	})
}

// WaitLog waits for a line that holds every one of the parts.
func (d *Daemon) WaitLog(t testing.TB, parts ...string) {
	t.Helper()
	testutil.Eventually(t, fmt.Sprintf("the log has %q", parts), func() bool { return len(d.LogLines(parts...)) > 0 })
}
