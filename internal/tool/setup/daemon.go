package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/settings/config"
)

// account returns the user that pcscd 2.4 and later runs as, with its primary group first.
func account() (uid int, gids []int, exists bool) {
	u, err := user.Lookup("pcscd")
	if err != nil {
		return 0, nil, false
	}
	groups, _ := u.GroupIds() // the primary group is enough to go on
	return numbers(u.Uid)[0], numbers(u.Gid + " " + strings.Join(groups, " ")), true
}

func numbers(s string) (list []int) {
	for field := range strings.FieldsSeq(s) {
		n, _ := strconv.Atoi(field) // the kernel and the C library write only numbers here
		list = append(list, n)
	}
	return list
}

// Daemon is pcscd as it runs or, if it does not, as it would.
type Daemon struct {
	PID      int // 0 if it is not running
	Started  time.Time
	UID      int
	Settings string // the value of GOIFD_CONFIG; empty for the default file

	gids []int
}

var (
	statusIDs      = regexp.MustCompile(`(?s)^Name:\tpcscd\n.*\nState:\t[^Z].*\nUid:\t\d+\t(\d+).*\nGid:\t\d+\t(\d+).*\nGroups:\t([\d ]*)`)
	settingsInFile = regexp.MustCompile(`(?m)^\s*` + config.PathVariable + `=["']?([^"'\n]*)`)
	settingsInEnv  = regexp.MustCompile(`(?:^|\x00)` + config.PathVariable + `=([^\x00]*)`)
)

// Daemon looks for pcscd, without starting it.
func (s System) Daemon() Daemon {
	const pidFile = "/run/pcscd/pcscd.pid"
	var d Daemon
	d.UID, d.gids, _ = account()
	defaults, _ := os.ReadFile(s.Path("/etc/default/pcscd")) // optional
	d.Settings = cmp.Or(os.Getenv(config.PathVariable), firstGroup(settingsInFile, defaults))

	content, _ := os.ReadFile(s.Path(pidFile)) // absent while it is stopped
	pid, _ := strconv.Atoi(strings.Trim(string(content), "\n\x00"))
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	ids := statusIDs.FindStringSubmatch(string(status))
	info, err := os.Stat(s.Path(pidFile))
	if ids == nil || err != nil {
		return d
	}
	d.PID, d.Started, d.UID, d.gids = pid, info.ModTime(), numbers(ids[1])[0], numbers(ids[2]+" "+ids[3])
	if environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid)); err == nil {
		d.Settings = firstGroup(settingsInEnv, environment)
	}
	return d
}

func firstGroup(pattern *regexp.Regexp, content []byte) string {
	if match := pattern.FindSubmatch(content); match != nil {
		return string(match[1])
	}
	return ""
}

// SettingsPath returns the file that the driver reads.
func (d Daemon) SettingsPath() string { return cmp.Or(d.Settings, config.DefaultPath) }

// Access is what pcscd must be able to do to a file, in the bits of a mode.
type Access uint32

// The needs.
const (
	Read      Access = unix.R_OK
	ReadWrite Access = unix.R_OK | unix.W_OK
	Fill      Access = unix.R_OK | unix.W_OK | unix.X_OK // a folder
)

// ErrSandboxed says that the path's modes would do, but that pcscd's service hides it or mounts it read-only.
var ErrSandboxed = errors.New("pcscd's sandbox hides it or makes it read-only")

// Can returns why pcscd cannot use an existing path, going by modes and mounts. It returns nil if it
// cannot tell.
func (d Daemon) Can(need Access, path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil
	}
	for at, bits := path, need; d.UID != 0 && at != "/" && at != "."; at, bits = filepath.Dir(at), unix.X_OK {
		var stat unix.Stat_t
		if unix.Stat(at, &stat) != nil {
			continue
		}
		granted := stat.Mode
		_, aclErr := unix.Getxattr(at, "system.posix_acl_access", nil)
		if int(stat.Uid) == d.UID {
			granted >>= 6
		} else if slices.Contains(d.gids, int(stat.Gid)) || aclErr == nil && stat.Mode&unix.S_IFMT != unix.S_IFCHR {
			// With an access list, the group's bits are the most that it can give. A device's list is for the desktop's user.
			granted >>= 3
		}
		if Access(granted)&bits != bits {
			return fmt.Errorf("pcscd runs as user %d, and %s has owner %d, group %d and mode %04o", d.UID, at, stat.Uid, stat.Gid, stat.Mode&0o7777)
		}
	}
	if _, err := os.Stat(fmt.Sprintf("/proc/%d/root/", d.PID)); err != nil {
		return nil // stopped, or not ours to look into
	}
	var mount unix.Statfs_t
	err = unix.Statfs(fmt.Sprintf("/proc/%d/root%s", d.PID, path), &mount)
	if errors.Is(err, unix.ENOENT) || err == nil && need == Fill && mount.Flags&unix.ST_RDONLY != 0 {
		return ErrSandboxed
	}
	return nil
}

// MakeStateFolder makes the folders that the driver writes to.
func (s System) MakeStateFolder() error {
	if err := makeFolder(s.Path(VirtualFolder)); err != nil {
		return err
	}
	// systemd does the same for the service; this is for machines without it.
	return s.grant(StateFolder)
}

// MakeCardFolder makes a virtual reader's folder. One that exists outside the state folder is the
// user's, and stays as it is.
func (s System) MakeCardFolder(folder string) error {
	info, err := os.Stat(s.Path(folder))
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a folder", folder)
	} else if err != nil {
		if err := makeFolder(s.Path(folder)); err != nil {
			return err
		}
		if err := s.grant(folder); err != nil {
			return err
		}
	}
	return s.MakeStateFolder()
}

// grant gives pcscd's account what root owns in a folder of the driver's own. It does nothing where
// pcscd is root.
func (s System) grant(folder string) error {
	uid, gids, exists := account()
	if !exists || os.Geteuid() != 0 {
		return nil
	}
	// The account may already own a part of the tree, so a link in it must not lead root elsewhere.
	root, err := os.OpenRoot(s.Path(folder))
	if err != nil {
		return err
	}
	defer root.Close()
	return fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := root.Lstat(path)
		if err != nil {
			return err
		}
		stat, ok := info.Sys().(*syscall.Stat_t)
		if !ok || stat.Uid != 0 || !info.IsDir() && (!info.Mode().IsRegular() || stat.Nlink > 1) {
			return nil
		}
		if err := root.Lchown(path, uid, gids[0]); !errors.Is(err, unix.EINVAL) { // a user namespace may lack the account
			return err
		}
		return nil
	})
}

// ShareSecret lets pcscd's account read a file that only its owner could.
func ShareSecret(path string) error {
	_, gids, exists := account()
	if !exists || os.Geteuid() != 0 {
		return nil
	}
	return errors.Join(os.Chown(path, -1, gids[0]), os.Chmod(path, 0o640))
}
