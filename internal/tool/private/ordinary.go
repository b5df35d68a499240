package private

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"goifd/internal/tool/setup"
)

// claimOrdinarySocket readies the machine's own socket folder, if nobody else has a use for it. The
// claim lasts until the result is closed.
func claimOrdinarySocket(d daemon) (*os.File, error) {
	folder, err := lockSocketFolder()
	if err != nil {
		return nil, err
	}
	switch {
	case listening(socket) || (setup.System{}).Daemon().PID != 0:
		err = errors.New("the machine's pcscd has the ordinary socket")
	case unix.Access(socketFolder, unix.W_OK) != nil:
		err = errors.New("this user may not write to " + socketFolder)
	case d.FixedDrivers && reachesUSB():
		err = errors.New("a pcscd older than 2.0 cannot be kept from the machine's USB readers")
	default:
		clearSocketFolder() // of a run that was killed whole
		return folder, nil
	}
	return nil, errors.Join(err, folder.Close())
}

func lockSocketFolder() (*os.File, error) {
	if err := os.Mkdir(socketFolder, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("the ordinary socket has no folder: %w", err)
	}
	folder, err := os.Open(socketFolder)
	if err != nil {
		return nil, err
	}
	if unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(errors.New(`another "goifd run" has the ordinary socket`), folder.Close())
	}
	return folder, nil
}

// listening asks with the wrong type of socket, since a connection would make systemd start pcscd.
func listening(path string) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	err = unix.Connect(fd, &unix.SockaddrUnix{Name: path})
	return !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ECONNREFUSED)
}

func reachesUSB() bool {
	nodes, _ := filepath.Glob("/dev/bus/usb/*/*") // the pattern is sound
	return slices.ContainsFunc(nodes, func(node string) bool { return unix.Access(node, unix.W_OK) == nil })
}

// clearSocketFolder removes what a run has put there, unless another pcscd has come since.
func clearSocketFolder() {
	_ = os.RemoveAll(home)
	if !listening(socket) {
		_ = os.Remove(socket)
		_ = os.Remove(socketFolder + "/pcscd.pid")
	}
}
