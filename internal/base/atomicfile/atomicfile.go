// Package atomicfile replaces a file so that a reader, or a power cut, finds the old or the new whole.
package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Write replaces the file at path, or behind it if that is a symbolic link. An existing file keeps
// its mode and, if the caller is root, its owner and group. A new file gets mode,
// whatever the umask.
//
// The temporary file's name starts with a dot, so pcscd and folder watchers pass over it.
func Write(path string, data []byte, mode fs.FileMode) error {
	if err := replace(path, data, mode); err != nil {
		// The temporary name would only puzzle the user.
		if e, ok := errors.AsType[*fs.PathError](err); ok {
			err = e.Err
		}
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}

func replace(path string, data []byte, mode fs.FileMode) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case !old.Mode().IsRegular():
		return errors.New("not a regular file")
	default:
		mode = old.Mode().Perm()
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".goifd-*.tmp")
	if err != nil {
		return err
	}
	if old != nil {
		keepOwner(f, old)
	}
	if err = errors.Join(fill(f, data, mode), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		os.Remove(f.Name())
		return err
	}
	return syncFolder(filepath.Dir(path))
}

func fill(f *os.File, data []byte, mode fs.FileMode) error {
	if _, err := f.Write(data); err != nil {
		return err
	}
	if err := f.Chmod(mode); err != nil {
		return err
	}
	return f.Sync()
}

// keepOwner tries no chown that it lacks the right to: under pcscd's system call filter, which bars
// the privileged calls, the attempt would kill the daemon.
func keepOwner(f *os.File, old fs.FileInfo) {
	want, ok := old.Sys().(*syscall.Stat_t)
	if ok && os.Geteuid() == 0 && (want.Uid != 0 || int(want.Gid) != os.Getegid()) {
		_ = f.Chown(int(want.Uid), int(want.Gid)) // fails for an owner that a user namespace does not map
	}
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	// Some file systems cannot sync a folder.
	if err := folder.Sync(); err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("syncing the folder: %w", err)
	}
	return nil
}
