package pcscd

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
)

// Python is the interpreter that has the distribution's pyscard.
const Python = "/usr/bin/python3"

// Try runs a program with input on its standard input, and returns all that it printed.
func Try(t testing.TB, input, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	cmd.WaitDelay = time.Second
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// Run runs a program that must succeed, and returns all that it printed.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	out, err := Try(t, "", program, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return out
}

// Make runs make in a folder, with no limit on its time: it may have to install or compile much.
func Make(t testing.TB, folder string, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), "flock", append([]string{folder, "make", "-s", "-C", folder}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("make %q: %v\n%s", args, err, out)
	}
}

// Scriptor sends APDUs, written in hex, with scriptor and returns its replies in the form "6A 82".
func Scriptor(t testing.TB, reader string, commands ...string) []string {
	t.Helper()
	out, err := Try(t, strings.Join(commands, "\n")+"\n", "scriptor", "-r", reader)
	if err != nil {
		t.Fatalf("scriptor: %v\n%s", err, out)
	}
	var replies []string
	for _, text := range strings.Split(out, "\n< ")[1:] {
		hex, _, _ := strings.Cut(text, ":") // the status word's meaning follows
		replies = append(replies, strings.Join(strings.Fields(hex), " "))
	}
	return replies
}

// Watcher is a program that runs until its test ends.
type Watcher struct {
	path string
	seen int
}

// lostStep is pcsc_scan's last word when libpcsclite 2.5.1 takes an event, such as another program's
// connecting, for pcscd's reply.
const lostStep = "SCardGetStatusChange: Feature not supported."

// Watch starts a program such as pcsc_scan, and starts it again if it dies of a lost step.
func Watch(t testing.TB, program string, args ...string) *Watcher {
	t.Helper()
	w := &Watcher{path: filepath.Join(t.TempDir(), "output")}
	out, err := os.Create(w.path)
	testutil.Must(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		defer out.Close()
		for {
			before := len(w.output())
			cmd := exec.CommandContext(t.Context(), "stdbuf", append([]string{"-oL", program}, args...)...)
			cmd.Stdout, cmd.Stderr = out, out
			err := cmd.Run()
			if !strings.Contains(w.output()[before:], lostStep) {
				fmt.Fprintln(out, "ended:", err)
				return
			}
		}
	})
	t.Cleanup(func() {
		running.Wait() // the context has killed it
		if t.Failed() {
			t.Logf("%s printed:\n%s", program, w.output())
		}
	})
	return w
}

// Wait waits until the program prints text, after what the last Wait found.
func (w *Watcher) Wait(t testing.TB, text string) {
	t.Helper()
	testutil.Eventually(t, "the program prints "+text, func() bool {
		at := strings.Index(w.output()[w.seen:], text)
		if at >= 0 {
			w.seen += at + len(text)
		}
		return at >= 0
	})
}

func (w *Watcher) output() string {
	text, _ := os.ReadFile(w.path) // Watch created it
	return string(text)
}
