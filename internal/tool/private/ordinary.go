package private

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/tool/setup"
)

// claim is a run's hold on the machine's own socket folder. The caller and the supervisor share the
// lock, so that it lasts until whichever is left has cleared up.
type claim struct {
	Lock int  // a descriptor of the folder
	Made bool // the folder was not there before
}

// claimOrdinarySocket readies the socket folder, if nobody else has a use for it.
func claimOrdinarySocket(d daemon) (*claim, error) {
	c, err := lockSocketFolder()
	// A run that was just killed may still be clearing up.
	for limit := time.Now().Add(2 * time.Second); errors.Is(err, errClaimed) && time.Now().Before(limit); c, err = lockSocketFolder() {
		time.Sleep(20 * time.Millisecond)
	}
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
		return c, nil
	}
	c.unmake()
	return nil, errors.Join(err, unix.Close(c.Lock))
}

var errClaimed = errors.New(`another "goifd run" has the ordinary socket`)

func lockSocketFolder() (*claim, error) {
	err := os.Mkdir(socketFolder, 0o755)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("the ordinary socket has no folder: %w", err)
	}
	c := &claim{Made: err == nil}
	if c.Lock, err = unix.Open(socketFolder, unix.O_DIRECTORY, 0); err != nil {
		return nil, fmt.Errorf("%s: %w", socketFolder, err)
	}
	if unix.Flock(c.Lock, unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(errClaimed, unix.Close(c.Lock))
	}
	return c, nil
}

// clear leaves the folder as the run found it.
func (c *claim) clear() {
	var locked unix.Stat_t
	if unix.Fstat(c.Lock, &locked) == nil && locked.Nlink > 0 { // or else the name may be the next run's
		clearSocketFolder()
		c.unmake()
	}
}

func (c *claim) unmake() {
	if c.Made {
		_ = os.Remove(socketFolder) // unless another pcscd has come
	}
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
