package pcscd

import (
	_ "embed" // for the script
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
)

// userVariable, set to "pcscd", makes pcscd an ordinary user, as it is from 2.4 on. Unset, it is a
// root with no capabilities, as in 2.3.2 and 2.3.3.
const userVariable = "GOIFD_RIG_USER"

// serviceUID stands for the user pcscd, whom this machine need not know.
const serviceUID = 64816

// Unprivileged, put before a command, makes file modes and exclusive ports bind it although it is root.
var Unprivileged = []string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}

//go:embed sandbox.py
var sandboxScript string

// sandboxed is false in the virtual machine, which has a test under systemd's own sandbox.
var sandboxed bool

// UID returns the user that pcscd runs as.
func UID() int {
	if sandboxed && os.Getenv(userVariable) != "" {
		return serviceUID
	}
	return 0
}

// Sandbox returns a command that execs its arguments under the limits of pcscd's systemd unit.
func Sandbox() []string {
	if !sandboxed {
		return nil
	}
	script := []string{Python, "-c", sandboxScript, strconv.Itoa(UID())}
	if UID() != 0 {
		return script
	}
	return append(Unprivileged[:len(Unprivileged):len(Unprivileged)], script...)
}

// enterSandbox prepares the test binary's private mounts.
func enterSandbox() error {
	sandboxed = true
	if UID() == 0 {
		return nil
	}
	if err := os.Chown(socketDir, serviceUID, serviceUID); err != nil {
		return errors.Join(errors.New(userVariable+" needs real root"), err)
	}
	// Pseudo-terminals get the group that udev's rule gives a reader's port.
	return unix.Mount("devpts", "/dev/pts", "devpts", 0, "newinstance,ptmxmode=666,mode=660,gid="+strconv.Itoa(serviceUID))
}

// admit lets pcscd's user into the test's folders, and gives it those of the virtual readers, as
// StateDirectory does. The cards in them stay the test's.
func admit(t testing.TB, readers []Entry) {
	t.Helper()
	if UID() == 0 {
		return
	}
	testutil.Must(t, os.Chmod(filepath.Dir(t.TempDir()), 0o755))
	for _, e := range readers {
		if folder, ok := strings.CutPrefix(strings.Trim(e.Device, `"`), "virtual:"); ok {
			if err := os.Chown(folder, serviceUID, serviceUID); !errors.Is(err, fs.ErrNotExist) {
				testutil.Must(t, err)
			}
		}
	}
}
