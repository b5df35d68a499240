package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ErrChanged says that somebody else has changed, replaced or removed a file.
var ErrChanged = errors.New("the file was changed or removed by somebody else")

// Same reports whether two looks at a path saw one version of one file.
func Same(a, b fs.FileInfo) bool {
	return a != nil && b != nil && os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// Replace is Write for a file that others may change too. It replaces only the version old, at a path
// that is no symbolic link, and never brings a removed file back. It returns the new version if that
// is in place, even with an error.
//
// Somebody else's file is rewritten where it is, if the caller may, so that it stays theirs. Call
// Recover before reading such a file.
func Replace(path string, data []byte, old fs.FileInfo) (fs.FileInfo, error) {
	current, err := os.Lstat(path)
	switch {
	case err != nil || !Same(current, old):
		return nil, ErrChanged
	case current.Mode().Perm()&0o222 == 0:
		return nil, errors.New("the file is read-only")
	}
	f, err := createBeside(path, 0o600)
	if err != nil {
		return nil, err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	fresh, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if ownerOf(fresh) != ownerOf(current) {
		if file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0); err == nil {
			defer file.Close()
			return rewrite(file, f, data, old)
		}
	}
	if err := errors.Join(f.Chmod(current.Mode().Perm()), keepAccess(f, path, current), fill(f, data)); err != nil {
		return nil, err
	}
	written, err := f.Stat()
	if err := errors.Join(err, f.Close()); err != nil {
		return nil, err
	}
	if err := swap(f.Name(), path, old); err != nil {
		return nil, err
	}
	return written, syncFolder(filepath.Dir(path))
}

// swap exchanges the two files, which shows what was at path at that very moment.
func swap(temporary, path string, old fs.FileInfo) error {
	isOld := func(path string) bool {
		info, err := os.Lstat(path)
		return err == nil && Same(info, old)
	}
	exchange := func() error {
		return unix.Renameat2(unix.AT_FDCWD, temporary, unix.AT_FDCWD, path, unix.RENAME_EXCHANGE)
	}
	if !isOld(path) {
		return ErrChanged
	}
	switch err := exchange(); {
	case errors.Is(err, unix.ENOENT):
		return ErrChanged
	case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported): // not on this file system
		return os.Rename(temporary, path)
	case err != nil:
		return err
	case !isOld(temporary):
		return errors.Join(ErrChanged, exchange())
	}
	return nil
}
