package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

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
	d := s.Daemon()
	if d.UID == 0 || os.Geteuid() != 0 {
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
		if err := root.Lchown(path, d.UID, d.gids[0]); !errors.Is(err, unix.EINVAL) { // a user namespace may lack the account
			return err
		}
		return nil
	})
}

// ShareSecret lets pcscd's account read a file that only its owner could.
func ShareSecret(path string) error {
	d := System{}.Daemon()
	if d.UID == 0 || os.Geteuid() != 0 {
		return nil
	}
	return errors.Join(os.Chown(path, -1, d.gids[0]), os.Chmod(path, 0o640))
}
