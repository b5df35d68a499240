package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestNewFileGetsTheModeWhateverTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	path := filepath.Join(t.TempDir(), "new")
	if err := Write(path, []byte("a"), 0o664); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o664 {
		t.Errorf("%v, %v", info, err)
	}
}

func TestReplacingKeepsModeOwnerAndLink(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	if err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Symlink("file", link)); err != nil {
		t.Fatal(err)
	}
	UseChown()
	defer func() { chown = nil }()
	owner := os.Geteuid()
	if os.Chown(path, 1234, 1234) == nil {
		owner = 1234
	}
	if err := Write(link, []byte("new"), 0o666); err != nil {
		t.Fatal(err)
	}
	info, err := os.Lstat(path)
	if err != nil {
		t.Fatal(err)
	}
	data, _ := os.ReadFile(path)
	if uid := info.Sys().(*syscall.Stat_t).Uid; string(data) != "new" || info.Mode() != 0o600 || int(uid) != owner {
		t.Errorf("%q with mode %v and owner %d", data, info.Mode(), uid)
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 2 {
		t.Errorf("the folder holds %v", entries)
	}
}

func TestErrorsNameTheFileAskedFor(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "none", "file")
	if err := Write(path, nil, 0o600); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), path) {
		t.Error(err)
	}
	if err := Write(dir, nil, 0o600); err == nil || !strings.Contains(err.Error(), "not a regular file") {
		t.Error(err)
	}
}
