// Package pcscd gives tests a real pcscd of their own, with the freshly built driver, and the
// clients to talk to it. Its socket has a fixed path, so a test binary runs one at a time.
package pcscd

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// rootVariable holds the repository's folder, and is set only where mounts are private.
const rootVariable = "GOIFD_RIG_ROOT"

// Main is the body of a TestMain. It builds the driver and the tool, and starts the test binary
// again in namespaces of its own, with the tool first on PATH.
func Main(m *testing.M) {
	log.SetFlags(0)
	if Isolated() {
		if err := enterSandbox(); err != nil {
			log.Fatal(err)
		}
		os.Exit(m.Run())
	}
	command := isolatedCommand()
	log.Fatal(syscall.Exec(command[0], command, os.Environ()))
}

// isolatedCommand builds, sets the environment, and returns the command that runs this binary in namespaces.
func isolatedCommand() []string {
	env, err := Build()
	if err != nil {
		log.Fatal(err)
	}
	self, err := os.Executable()
	if err != nil {
		log.Fatal(err)
	}
	for name, value := range env {
		if err := os.Setenv(name, value); err != nil {
			log.Fatal(err)
		}
	}
	isolate := filepath.Join(Root(), "scripts", "isolate")
	// Without its log, "go test" caches no result, which would outlive a change to the driver.
	args := slices.DeleteFunc(os.Args[1:], func(arg string) bool { return strings.HasPrefix(arg, "-test.testlogfile") })
	return append([]string{isolate, self}, args...)
}

// Isolated reports whether this process runs in the rig's namespaces or virtual machine.
func Isolated() bool { return os.Getenv(rootVariable) != "" }

// Build runs "make build" and returns the variables that the isolated test binary needs.
func Build() (env map[string]string, err error) {
	root, err := findRoot()
	if err != nil {
		return nil, err
	}
	// The lock is for "go test ./...", which runs several test binaries at once.
	if out, err := exec.Command("flock", root, "make", "-s", "-C", root, "build").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("make build: %w\n%s", err, out)
	}
	return map[string]string{
		rootVariable: root,
		"PATH":       filepath.Join(root, "build") + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin",
	}, nil
}

// Root returns the repository's folder.
func Root() string {
	if root := os.Getenv(rootVariable); root != "" {
		return root
	}
	root, _ := findRoot() // Build has reported a failure
	return root
}

// Tool returns the path of the built goifd.
func Tool() string { return filepath.Join(Root(), "build", "goifd") }

func findRoot() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.Join(errors.New("the test is not run from inside the repository"), err)
}
