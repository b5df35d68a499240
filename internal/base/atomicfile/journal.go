package atomicfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A file that is rewritten in place has a journal beside it meanwhile: the length of the old contents
// in four bytes, the old contents, and the new.

func journalOf(path string) string {
	return filepath.Join(filepath.Dir(path), ".goifd-"+filepath.Base(path)+".journal")
}

// rewrite changes the version old of a file in place. The empty file spare becomes the journal.
func rewrite(file, spare *os.File, data []byte, old fs.FileInfo) (fs.FileInfo, error) {
	before, err := io.ReadAll(io.LimitReader(file, old.Size()))
	if err != nil {
		return nil, err
	}
	journal := journalOf(file.Name())
	if err := fill(spare, append(append(binary.BigEndian.AppendUint32(nil, uint32(len(before))), before...), data...)); err != nil {
		return nil, err
	}
	if err := os.Rename(spare.Name(), journal); err != nil {
		return nil, err
	}
	err = syncFolder(filepath.Dir(journal))
	opened, _ := file.Stat()
	if current, _ := os.Lstat(file.Name()); !Same(opened, old) || !Same(current, old) {
		err = ErrChanged
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(journal))
	}
	version, err := overwrite(file, data)
	if err != nil {
		if _, undone := overwrite(file, before); undone != nil {
			return nil, err // the journal stays, for Recover
		}
		version = nil
	}
	return version, errors.Join(err, os.Remove(journal))
}

func overwrite(file *os.File, data []byte) (fs.FileInfo, error) {
	if _, err := file.WriteAt(data, 0); err != nil {
		return nil, err
	}
	if err := file.Truncate(int64(len(data))); err != nil {
		return nil, err
	}
	version, err := file.Stat() // before the slow sync, so that it cannot be a later writer's
	return version, errors.Join(err, file.Sync())
}

// Recover finishes a Replace that a crash left half done. A file that somebody has changed since stays as it is.
func Recover(path string) error {
	j, err := os.OpenFile(journalOf(path), os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil //nolint:nilerr // there is no journal of ours
	}
	defer j.Close()
	if info, err := j.Stat(); err != nil || !info.Mode().IsRegular() || int(ownerOf(info).uid) != os.Geteuid() {
		return err
	}
	record, err := io.ReadAll(j)
	if err != nil {
		return err
	}
	if len(record) >= 4 && uint64(binary.BigEndian.Uint32(record)) <= uint64(len(record)-4) {
		end := 4 + binary.BigEndian.Uint32(record)
		if err := finish(path, record[4:end], record[end:]); err != nil {
			return err
		}
	}
	return os.Remove(j.Name())
}

func finish(path string, before, after []byte) error {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	longest := max(len(before), len(after))
	now, err := io.ReadAll(io.LimitReader(file, int64(longest)+1))
	if err != nil || len(now) > longest || len(now) < min(len(before), len(after)) || bytes.Equal(now, before) {
		return err
	}
	for i, b := range now { // a torn file has each byte from one of the two, or from a block never written
		if b != 0 && (i >= len(before) || b != before[i]) && (i >= len(after) || b != after[i]) {
			return nil
		}
	}
	_, err = overwrite(file, after)
	return err
}
