package atomicfile

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// foreign returns a file of user and group 1234.
func foreign(t *testing.T, mode fs.FileMode) (string, fs.FileInfo) {
	path := filepath.Join(t.TempDir(), "a")
	check(t, os.WriteFile(path, []byte("the old text"), 0o600), os.Chmod(path, mode))
	if err := os.Chown(path, 1234, 1234); err != nil {
		t.Skip("only root can make another user's file:", err)
	}
	info, err := os.Stat(path)
	check(t, err)
	return path, info
}

func TestAnotherUsersFileStaysTheirsWithoutChown(t *testing.T) {
	path, old := foreign(t, 0o660)
	version, err := Replace(path, []byte("new"), old)
	now, statErr := os.Stat(path)
	got, readErr := os.ReadFile(path)
	check(t, err, statErr, readErr)
	litter, _ := filepath.Glob(filepath.Join(filepath.Dir(path), ".*"))
	if string(got) != "new" || ownerOf(now) != ownerOf(old) || now.Mode() != 0o660 || !Same(version, now) || litter != nil {
		t.Errorf("%q of %v with mode %v, beside %q", got, ownerOf(now), now.Mode(), litter)
	}
}

func TestAFileThatChangesHandsStillServesItsOwner(t *testing.T) {
	path, _ := foreign(t, 0o640)
	for range 2 {
		check(t, Write(path, []byte("new"), 0o600))
		want := acl{{aclOwner, 6, noID}, {aclUser, 6, 1234}, {aclOwnGroup, 0, noID}, {aclGroup, 4, 1234}, {aclMask, 6, noID}, {aclOther, 0, noID}}
		if got := readACL(path); !slices.Equal(got, want) {
			t.Errorf("the list is %v", got)
		}
	}
}

func TestRecoverMendsOnlyATornFile(t *testing.T) {
	const before, after = "old old old", "new new"
	for found, want := range map[string]string{
		before: before, after: after, "new old old": after, "new new old": after, "\x00\x00\x00 old old": after,
		"own own own": "own own own", "": "", before + "!": before + "!",
	} {
		path := filepath.Join(t.TempDir(), "a")
		record := append(binary.BigEndian.AppendUint32(nil, uint32(len(before))), before+after...)
		check(t, os.WriteFile(path, []byte(found), 0o600), os.WriteFile(journalOf(path), record, 0o600), Recover(path))
		got, _ := os.ReadFile(path)
		if _, err := os.Stat(journalOf(path)); string(got) != want || err == nil {
			t.Errorf("%q became %q; the journal: %v", found, got, err)
		}
	}
}

func TestASecretIsNoMoreReadableThanUmaskModeAndOldFile(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	for _, c := range []struct{ umask, old, mode, want fs.FileMode }{
		{0o077, 0, 0o664, 0o600}, {0o002, 0, 0o664, 0o664}, {0o022, 0o666, 0o660, 0o640}, {0, 0o600, 0o664, 0o600},
	} {
		syscall.Umask(0o077)
		path := filepath.Join(t.TempDir(), "a")
		if c.old != 0 {
			check(t, Write(path, nil, c.old))
		}
		syscall.Umask(int(c.umask))
		check(t, WriteSecret(path, []byte("key"), c.mode))
		if info, err := os.Stat(path); err != nil || info.Mode() != c.want {
			t.Errorf("%o: %v, %v", c, info.Mode(), err)
		}
	}
}
