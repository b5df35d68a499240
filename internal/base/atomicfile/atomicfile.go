// Package atomicfile replaces a file so that a reader, or a power cut, finds the old or the new whole.
package atomicfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Write replaces the file at path, or behind it if that is a symbolic link. An existing file keeps
// its mode, and its owner and group their rights. A new file gets mode, whatever the umask.
//
// The temporary file's name starts with a dot, so pcscd and folder watchers pass over it.
func Write(path string, data []byte, mode fs.FileMode) error {
	return named(path, replace(path, data, mode, false))
}

// WriteSecret is Write for keys and codes: nobody may read the file whom mode or the umask shuts out,
// even if they could read the one that it replaces.
func WriteSecret(path string, data []byte, mode fs.FileMode) error {
	return named(path, replace(path, data, mode, true))
}

// named puts path into an error, where the temporary name would only puzzle the user.
func named(path string, err error) error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return &fs.PathError{Op: "write", Path: path, Err: err}
}

func replace(path string, data []byte, mode fs.FileMode, secret bool) error {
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
	case secret:
		mode &= old.Mode().Perm()
	default:
		mode = old.Mode().Perm()
	}
	f, err := createBeside(path, mode)
	if err != nil {
		return err
	}
	if !secret {
		err = f.Chmod(mode)
	}
	if err == nil && old != nil {
		err = keepAccess(f, path, old)
	}
	if err == nil {
		err = fill(f, data)
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		os.Remove(f.Name())
		return err
	}
	return syncFolder(filepath.Dir(path))
}

// createBeside makes a temporary file. The kernel applies the umask, or the folder's default ACL.
func createBeside(path string, mode fs.FileMode) (*os.File, error) {
	return os.OpenFile(filepath.Join(filepath.Dir(path), ".goifd-"+rand.Text()+".tmp"), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
}

func fill(f *os.File, data []byte) error {
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Sync()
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
