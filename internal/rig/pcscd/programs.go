package pcscd

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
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

// Watch starts a program such as pcsc_scan.
func Watch(t testing.TB, program string, args ...string) *Watcher {
	t.Helper()
	w := &Watcher{path: filepath.Join(t.TempDir(), "output")}
	out, err := os.Create(w.path)
	testutil.Must(t, err)
	defer out.Close()
	cmd := exec.CommandContext(t.Context(), "stdbuf", append([]string{"-oL", program}, args...)...)
	cmd.Stdout, cmd.Stderr = out, out
	testutil.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // the context has killed it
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
