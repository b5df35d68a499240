package e2e

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/card/cardfolder"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
)

// runDesk is a folder with the tool, the driver and a ticket, where scripts run as somebody.
type runDesk struct {
	*testing.T
	dir     string
	wrapper []string
}

const (
	writeRide = `goifd send -r contactless "FF D6 00 04 04 CA FE F0 0D"`
	readRide  = `goifd send -r contactless "FF B0 00 04 04"`
	rideBytes = "CA FE F0 0D"
)

// plainContainer allows no further namespace. The limits are those of its own user namespace.
var plainContainer = []string{"unshare", "--map-root-user", "sh", "-ec",
	`echo 0 >/proc/sys/user/max_user_namespaces; echo 0 >/proc/sys/user/max_mnt_namespaces; exec "$@"`, "-"}

func ordinaryUser() []string {
	user := []string{"setpriv", "--reuid=64817", "--regid=64817", "--clear-groups"}
	if exec.Command(user[0], append(user[1:], "true")...).Run() != nil { // the rig has only one user
		return []string{"unshare", "--map-user=64817", "--map-group=64817"}
	}
	return user
}

func newRunDesk(t *testing.T, wrapper ...string) runDesk {
	d := runDesk{t, filepath.Join(t.TempDir(), "a desk"), wrapper}
	noError(t, os.Mkdir(d.dir, 0o777))
	pcscd.Run(t, "chmod", "777", d.dir, filepath.Dir(d.dir), filepath.Dir(filepath.Dir(d.dir)))
	_ = os.Chmod("/run/pcscd", 0o777) // the rig's own, if there is one, which may be the user pcscd's
	pcscd.Run(t, "cp", pcscd.Tool(), filepath.Join(pcscd.Root(), "build", bundle.Folder, bundle.Library), d.dir)
	t.Chdir(d.dir)
	t.Setenv("PATH", d.dir+":"+os.Getenv("PATH"))
	t.Setenv("GOIFD_LIBRARY", "libgoifd.so")
	t.Setenv("GOIFD_CONFIG", "")
	d.expect("", "goifd card new ultralight ticket.card")
	return d
}

func (d runDesk) argv(script string) []string {
	return slices.Concat(d.wrapper, []string{"sh", "-ec", script})
}

func (d runDesk) try(script string) (string, error) {
	argv := d.argv(script)
	return pcscd.Try(d, "", argv[0], argv[1:]...)
}

func (d runDesk) expect(part, script string) {
	d.Helper()
	if out, err := d.try(script); err != nil || !strings.Contains(out, part) {
		d.Errorf("%s\nwant %q, got %v:\n%s", script, part, err, out)
	}
}

func (d runDesk) refuse(part, script string) {
	d.Helper()
	if out, err := d.try(script); err == nil || !strings.Contains(out, part) {
		d.Errorf("%s\nwant a failure with %q, got %v:\n%s", script, part, err, out)
	}
}

// inside returns a command line that runs a script under "goifd run".
func inside(flags, script string) string {
	return "exec goifd run " + flags + " -- sh -ec '" + script + "'"
}

// start returns once the script has printed a line, and returns its words.
func (d runDesk) start(script string) (*exec.Cmd, []string) {
	argv := append([]string{"env", "--default-signal"}, d.argv(script)...) // the tests may run under nohup
	cmd := exec.CommandContext(d.Context(), argv[0], argv[1:]...)
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	out, err := cmd.StdoutPipe()
	noError(d.T, err)
	noError(d.T, cmd.Start())
	line, err := bufio.NewReader(out).ReadString('\n')
	noError(d.T, err)
	return cmd, strings.Fields(line)
}

func eachKindOfCaller(t *testing.T, test func(runDesk)) {
	for name, wrapper := range map[string][]string{
		"root": nil, "user": ordinaryUser(), "container": plainContainer,
		"root that may not mount": {"setpriv", "--bounding-set=-sys_admin"},
	} {
		t.Run(name, func(t *testing.T) { test(newRunDesk(t, wrapper...)) })
	}
}

func TestRunCopiesCardsUnlessKept(t *testing.T) {
	eachKindOfCaller(t, func(d runDesk) {
		d.expect(rideBytes+" 90 00", "cp ticket.card before\n"+inside("--card ticket.card", writeRide+";"+readRide+"| xargs; cmp ticket.card before"))
		d.expect("", inside("--keep --card ticket.card", writeRide))
		d.expect(rideBytes, "goifd card show ticket.card")
	})
}

func TestRunLeavesTheCommandAsItWouldBe(t *testing.T) {
	eachKindOfCaller(t, func(d runDesk) {
		const look = `id -u; id -g; pwd; umask; grep -E "CapAmb|CapInh|SigIgn|SigBlk" /proc/self/status; ls /proc/self/fd /usr/lib/pcsc/drivers; cat <&3`
		const before = "trap '' HUP; exec 3<ticket.card\n"
		want, err := d.try(before + look)
		noError(d.T, err)
		d.expect(want, before+inside("", look))
	})
}

func TestRunPassesOnStatusAndSignals(t *testing.T) {
	d := newRunDesk(t, ordinaryUser()...)
	d.expect("42 127 126", `for c in "sh -s" no-such-command ./ticket.card; do echo exit 42 | goifd run $c 2>/dev/null || printf "$? "; done`)
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGUSR1} {
		cmd, _ := d.start(inside("--card ticket.card", fmt.Sprintf(`trap "goifd card eject >/dev/null; exit 7" %d; echo; sleep 600 & wait`, signal)))
		noError(t, cmd.Process.Signal(signal))
		if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != 7 {
			t.Errorf("after %v: %v", signal, cmd.ProcessState)
		}
	}
	cmd, _ := d.start(inside("", "echo; kill -TERM $$"))
	if err := cmd.Wait(); fmt.Sprint(err) != "signal: terminated" {
		t.Errorf("a command that was terminated gave %v", err)
	}
}

func TestRunGivesOneSignalForCtrlC(t *testing.T) {
	d := newRunDesk(t)
	// The tool is stopped meanwhile, so that a second SIGINT cannot merge with the first. SIGUSR1 follows it.
	noError(t, os.WriteFile("count.py", []byte(`
import os, pty, signal, subprocess, sys
if sys.argv[1] == "inside":
    tool, both = os.getpgrp(), [signal.SIGINT, signal.SIGUSR1]
    signal.pthread_sigmask(signal.SIG_BLOCK, both)
    if sys.argv[2] == "apart":
        os.setpgid(0, 0)
    else:
        os.kill(tool, signal.SIGSTOP)
    print("ready", flush=True)
    assert signal.sigtimedwait(both, 60).si_signo == signal.SIGINT
    os.kill(tool, signal.SIGCONT)
    subprocess.run(["goifd", "list"], stdout=subprocess.DEVNULL)
    os.kill(tool, signal.SIGUSR1)
    sys.exit(signal.sigwait(both) != signal.SIGUSR1)
pid, terminal = pty.fork()
if pid == 0:
    os.execvp("goifd", ["goifd", "run", sys.executable, "count.py", "inside", sys.argv[1]])
os.read(terminal, 99)
os.write(terminal, b"\x03")
print("status", os.waitpid(pid, 0)[1])
`), 0o644))
	d.expect("status 0\n", pcscd.Python+" count.py together")
	d.expect("status 0\n", pcscd.Python+" count.py apart") // as under timeout(1)
}

func TestRunLeavesNothingBehind(t *testing.T) {
	eachKindOfCaller(t, func(d runDesk) {
		for _, end := range []string{"exit", "caller", "group", "supervisor"} {
			cmd, pids := d.start(inside("--card ticket.card", `setsid sleep 600 & echo $PPID $$ $! $(tr -d "\0" </run/pcscd/pcscd.pid); exec sleep 600`))
			supervisor, _ := strconv.Atoi(pids[0])
			command, _ := strconv.Atoi(pids[1])
			testutil.Eventually(d, "the supervisor has its own group", func() bool {
				group, _ := unix.Getpgid(supervisor)
				return group == supervisor
			})
			victim := map[string]int{"exit": command, "caller": cmd.Process.Pid, "group": -cmd.Process.Pid, "supervisor": supervisor}[end]
			noError(d.T, syscall.Kill(victim, syscall.SIGKILL))
			_ = cmd.Wait() // it was killed
			testutil.Eventually(d, "all is gone after a kill of the "+end, func() bool {
				left, _ := os.ReadDir("/run/pcscd")
				return len(left) == 0 && !slices.ContainsFunc(pids, func(pid string) bool {
					line, _ := os.ReadFile("/proc/" + pid + "/cmdline")
					return len(line) > 0
				})
			})
		}
	})
}

func TestRunKeepsAwayFromTheMachinesPCSCD(t *testing.T) {
	machine := pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Machine", Device: "virtual:" + t.TempDir()}}})
	d := newRunDesk(t)
	d.expect("Virtual reader", "unset GOIFD_LIBRARY; export PCSCLITE_CSOCK_NAME=/nowhere\n"+inside("",
		`goifd run true; env -i LD_LIBRARY_PATH=$LD_LIBRARY_PATH /usr/bin/pcsc_scan -r | tee seen; test $(wc -l <seen) = 3
		pid=$(tr -d "\0" </run/pcscd/pcscd.pid)
		grep -qz PCSCLITE_HP_DROPDIR=/run /proc/$pid/environ
		! pcscd --version | grep -q "version 1" || test -z "$(ls /proc/$pid/root/usr/lib/pcsc/drivers)"`))
	d.wrapper = plainContainer
	d.refuse("the machine's pcscd has the ordinary socket", "goifd run true")
	if !machine.Running() || len(pcscd.Readers(t, "")) != 3 {
		t.Error("the machine's pcscd has changed")
	}
}

func TestRunSaysWhatIsWrong(t *testing.T) {
	d := newRunDesk(t)
	d.expect("", "goifd card export ticket.card ticket.bin")
	for script, part := range map[string]string{
		"goifd run --card absent.card true":                    "absent.card",
		"goifd run --model acr122 true":                        "acr122",
		"goifd run --model acr3901u --card ticket.card true":   "no slot for a card of type ultralight",
		"goifd run --card ticket.card --card ticket.card true": "contactless slot, which is taken",
		"goifd run --keep --card ticket.bin true":              "--keep needs a card file",
		"goifd run --pull-after 1 true":                        "no card to pull",
		"goifd run --pull-before 0 --card ticket.card true":    "counted from 1",
		"GOIFD_LIBRARY=absent.so goifd run true":               "GOIFD_LIBRARY",
		"GOIFD_LIBRARY=ticket.card goifd run true":             "pcscd logged",
		"goifd run goifd card insert":                          "no empty slot has a card to put back",
	} {
		d.refuse(part, script)
	}
	d.wrapper = plainContainer
	d.refuse(`another "goifd run"`, "goifd run goifd run true")
}

func TestRunWithNoSocketFolder(t *testing.T) {
	noError(t, unix.Mount("private", "/run", "tmpfs", 0, "mode=755"))
	defer func() { noError(t, unix.Unmount("/run", unix.MNT_DETACH)) }()
	noError(t, os.WriteFile("/run/file", []byte("kept"), 0o644))
	noError(t, os.Symlink("file", "/run/link"))
	eachKindOfCaller(t, func(d runDesk) {
		d.expect("kept", "goifd run --card ticket.card cat /run/link; test ! -e /run/pcscd")
	})
	noError(t, unix.Mount("", "/run", "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	newRunDesk(t, plainContainer...).refuse("It needs user namespaces", "goifd run true")
}

func TestRunIsEveryModelAndPullsItsCard(t *testing.T) {
	d := newRunDesk(t)
	d.expect("", "goifd card export ticket.card ticket.nfc; goifd card new iso7816 chip.card")
	for _, m := range cardfolder.Models() {
		script := `goifd list | grep -q "model  *` + m.Row.Key + `"; goifd reader version;`
		for _, s := range m.Slots("") {
			if m.Row == readers.Jinmuyu && m.Name != "mr881" {
				break // their slots are alike
			}
			at := fmt.Sprintf(` -r "00 0%d" `, s.Number)
			file, write, read := "chip.card", `"00 A4 00 0C 02 01 01" "00 D6 00 00 04 `+rideBytes+`"`, `"00 A4 00 0C 02 01 01" "00 B0 00 00 04"`
			if s.Role == readers.Contactless {
				file, write, read = "ticket.nfc", `"FF CA 00 00 00" "FF D6 00 04 04 `+rideBytes+`"`, `"FF B0 00 04 04"`
			}
			for when, count := range map[string]string{"before": "0", "after": "1"} {
				script += "goifd card insert --pull-" + when + " 2" + at + file + "; if goifd send" + at + write + "; then exit 9; fi;" +
					"goifd card insert" + at + "; goifd send" + at + read + ` >read; test $(grep -c "` + rideBytes + `" read) = ` + count + ";"
			}
		}
		d.expect("", inside("--model "+m.Name, "set -x;"+script))
	}
	d.expect(rideBytes, "if goifd run --keep --pull-after 1 --card ticket.card -- "+writeRide+"; then exit 9; fi; goifd card show ticket.card")
}

func TestRunPutsAScriptedCardWhereItFits(t *testing.T) {
	d := newRunDesk(t)
	noError(t, os.WriteFile("both.card", []byte("format = 1\ntype = scripted\natr = 3B 00\nats = 05 78 80 70 02\n[script]\n00 CA * = CA FE 90 00\n"), 0o644))
	d.expect("3\n", inside("--card both.card --sam both.card", `goifd card insert -r contactless both.card
		for slot in contact contactless sam; do goifd send -r $slot "00 CA 00 00 02"; done | grep -c "CA FE"`))
}

func TestInsertAndEjectOnAnAddedReader(t *testing.T) {
	desk, other := t.TempDir(), t.TempDir()
	noError(t, cardfolder.WriteModel(other, cardfolder.Model{Name: "acr3901u-s1"}))
	pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Desk", Device: "virtual:" + desk}, {Name: "Door", Device: "virtual:" + other}}})
	d := newRunDesk(t)
	names := pcscd.Readers(t, "")
	shows := func(slot int, want bool) {
		t.Helper()
		if state, err := pcscd.Context(t).State(names[slot]); err != nil || state.State.Has(pcsc.StatePresent) != want {
			t.Fatalf("%s has the state %#x (%v)", names[slot], state.State, err)
		}
	}
	d.refuse("several virtual readers", "goifd card insert ticket.card")
	for range 3 {
		d.expect("", "chmod 600 ticket.card; goifd card insert -r desk ticket.card")
		shows(1, true)
		d.expect("", writeRide)
		d.expect(rideBytes, `goifd card show "$(goifd card eject -r desk)"`)
		shows(1, false)
	}
	d.expect("no card was in", "goifd card eject -r desk")
	d.expect("contactless.card.~4~", "goifd card insert -r desk; goifd card insert -r desk ticket.card 2>/dev/null; goifd card insert -r desk ticket.card")
	d.expect(rideBytes, "goifd card show "+desk+"/contactless.card.~3~")
	d.expect("", "goifd card insert -r desk --keep "+desk+"/contactless.card; "+readRide)

	d.expect("600", "umask 077; chmod 644 ticket.card; goifd card insert -r desk ticket.card; stat -c %a "+desk+"/contactless.card")

	// The only slot cannot be asked while a program has it to itself.
	d.expect("", "goifd card new iso7816 chip.card; goifd card insert -r door chip.card")
	_, err := pcscd.Context(t).Connect(names[3], pcsc.Exclusive, pcsc.AnyProtocol)
	noError(t, err)
	d.expect("contact.card.~1~", "goifd card eject -r door")
	shows(3, false)
}
