package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// Access is what pcscd must be able to do to a file, in the bits of a mode.
type Access uint32

// The needs.
const (
	Read      Access = unix.R_OK
	ReadWrite Access = unix.R_OK | unix.W_OK
	Fill      Access = unix.R_OK | unix.W_OK | unix.X_OK // a folder
	enter     Access = unix.X_OK
)

// ErrSandboxed says that the path's modes would do, but that pcscd's service hides it or mounts it read-only.
var ErrSandboxed = errors.New("pcscd's sandbox hides it or makes it read-only")

// ModeError says that a file's owner and mode keep pcscd out.
type ModeError struct {
	Path     string
	OnTheWay bool // it is a folder above the path that was asked about

	uid  int
	stat unix.Stat_t
}

func (e *ModeError) Error() string {
	who := fmt.Sprint("user ", e.uid)
	if e.uid == 0 {
		who = "root with no capabilities"
	}
	return fmt.Sprintf("pcscd runs as %s, and %s has owner %d, group %d and mode %04o", who, e.Path, e.stat.Uid, e.stat.Gid, e.stat.Mode&0o7777)
}

// Owner returns pcscd's user and group as chown takes them.
func (d Daemon) Owner() (owner, group string) {
	owner, group = strconv.Itoa(d.UID), strconv.Itoa(append(d.gids, 0)[0])
	if u, err := user.LookupId(owner); err == nil {
		owner = u.Username
	}
	if g, err := user.LookupGroupId(group); err == nil {
		group = g.Name
	}
	return owner, group
}

// Can returns why pcscd cannot use an existing path, going by modes, capabilities and mounts. It returns
// nil if it cannot tell.
func (d Daemon) Can(need Access, path string) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return nil
	}
	for _, at := range []string{path, target} { // pcscd passes the folders of a link too
		for at = filepath.Dir(at); at != "/" && at != "."; at = filepath.Dir(at) {
			if err := d.modeAllows(enter, at); err != nil {
				return err
			}
		}
	}
	if err := d.modeAllows(need, target); err != nil {
		return err
	}
	if _, err := os.Stat(fmt.Sprintf("/proc/%d/root/", d.PID)); err != nil || target == "" {
		return nil // stopped, or not ours to look into
	}
	var mount unix.Statfs_t
	err = unix.Statfs(fmt.Sprintf("/proc/%d/root%s", d.PID, target), &mount)
	if errors.Is(err, unix.ENOENT) || err == nil && need == Fill && mount.Flags&unix.ST_RDONLY != 0 {
		return ErrSandboxed
	}
	return nil
}

// modeAllows treats root as any user: it is the capabilities that override a mode, and pcscd 2.3.2 and
// 2.3.3 run as root without them.
func (d Daemon) modeAllows(need Access, path string) error {
	var stat unix.Stat_t
	if d.capabilities&(1<<unix.CAP_DAC_OVERRIDE) != 0 || d.capabilities&(1<<unix.CAP_DAC_READ_SEARCH) != 0 && need&unix.W_OK == 0 ||
		unix.Stat(path, &stat) != nil {
		return nil
	}
	granted := stat.Mode
	_, aclErr := unix.Getxattr(path, "system.posix_acl_access", nil)
	if int(stat.Uid) == d.UID {
		granted >>= 6
	} else if slices.Contains(d.gids, int(stat.Gid)) || aclErr == nil && stat.Mode&unix.S_IFMT != unix.S_IFCHR {
		// With an access list, the group's bits are the most that it can give. A device's list is for the desktop's user.
		granted >>= 3
	}
	if Access(granted)&need != need {
		return &ModeError{path, need == enter, d.UID, stat}
	}
	return nil
}
