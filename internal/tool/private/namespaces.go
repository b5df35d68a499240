package private

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// waysToIsolate lists them best first. Each keeps the caller's user and group.
func waysToIsolate() []*syscall.SysProcAttr {
	const both = unix.CLONE_NEWNS | unix.CLONE_NEWUSER
	only := func(id int) []syscall.SysProcIDMap {
		return []syscall.SysProcIDMap{{ContainerID: id, HostID: id, Size: 1}}
	}
	asUser := &syscall.SysProcAttr{
		Cloneflags: both, UidMappings: only(os.Geteuid()), GidMappings: only(os.Getegid()), AmbientCaps: []uintptr{unix.CAP_SYS_ADMIN},
	}
	if os.Geteuid() != 0 {
		return []*syscall.SysProcAttr{asUser}
	}
	// A container's root may not mount, but must keep its rights over other users' files.
	asRoot := &syscall.SysProcAttr{Cloneflags: both, UidMappings: everyID("uid_map"), GidMappings: everyID("gid_map"), GidMappingsEnableSetgroups: true}
	return []*syscall.SysProcAttr{{Cloneflags: unix.CLONE_NEWNS}, asRoot, asUser}
}

func everyID(file string) (ranges []syscall.SysProcIDMap) {
	content, _ := os.ReadFile("/proc/self/" + file) // absent where there are no user namespaces
	for line := range strings.Lines(string(content)) {
		var first, outside, count int64
		if _, err := fmt.Sscan(line, &first, &outside, &count); err == nil {
			ranges = append(ranges, syscall.SysProcIDMap{ContainerID: int(first), HostID: int(first), Size: int(min(count, math.MaxInt))})
		}
	}
	return ranges
}

func namespaceAdvice() string {
	if value, _ := os.ReadFile("/proc/sys/kernel/apparmor_restrict_unprivileged_userns"); string(value) == "1\n" && os.Geteuid() != 0 {
		return `Use sudo, or allow user namespaces with "sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0".`
	}
	return "It needs user namespaces, or root with CAP_SYS_ADMIN, or else a " + socketFolder + " that it may write to and no other pcscd uses."
}

// hideSocket gives this mount namespace a /run with all that the machine's has, but an empty socket
// folder. A mount on that folder alone would not do: it may be missing, and it goes when systemd
// removes the folder.
func hideSocket() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("detaching the mounts: %w", err)
	}
	run := filepath.Dir(socketFolder)
	old, err := os.Open(run)
	if err != nil {
		return err
	}
	defer old.Close()
	entries, err := old.ReadDir(0)
	if err != nil {
		return err
	}
	if err := mountEmpty(run); err != nil {
		return err
	}
	for _, e := range entries {
		if to := filepath.Join(run, e.Name()); to != socketFolder {
			if err := bind(fmt.Sprintf("/proc/self/fd/%d/%s", old.Fd(), e.Name()), to, e.Type()); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return os.Mkdir(socketFolder, 0o755)
}

func mountEmpty(folder string) error {
	if err := unix.Mount("goifd", folder, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=755"); err != nil {
		return fmt.Errorf("mounting on %s: %w", folder, err)
	}
	return nil
}

// bind makes a file of a kind appear at a new path.
func bind(from, to string, kind fs.FileMode) (err error) {
	switch {
	case kind&fs.ModeSymlink != 0:
		target, err := os.Readlink(from)
		if err != nil {
			return err
		}
		return os.Symlink(target, to)
	case kind.IsDir():
		err = os.Mkdir(to, 0o755)
	default:
		err = os.WriteFile(to, nil, 0o644)
	}
	if err == nil {
		err = unix.Mount(from, to, "", unix.MS_BIND|unix.MS_REC, "")
	}
	if err != nil {
		return fmt.Errorf("mounting on %s: %w", to, err)
	}
	return nil
}

// hideDrivers empties a folder for the calling thread and its children alone.
func hideDrivers(folder string) error {
	if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("hiding %s: %w", folder, err)
	}
	return mountEmpty(folder)
}

// withholdMounting stops the calling thread from passing on the right to mount.
func withholdMounting() error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Inheritable &^= 1 << unix.CAP_SYS_ADMIN // which takes it from the ambient set too
	return unix.Capset(&header, &sets[0])
}
