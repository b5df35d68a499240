package cardfolder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ejected is the name of the nth card that left: a numbered backup, as "mv --backup" makes them.
func (s Slot) ejected(n int) string { return fmt.Sprintf("%s.~%d~", s.Path, n) }

func (s Slot) lastNumber() (last int) {
	files, _ := os.ReadDir(filepath.Dir(s.Path)) // what is done with the name reports what is wrong
	for _, f := range files {
		if rest, ok := strings.CutPrefix(f.Name(), filepath.Base(s.Path)+".~"); ok {
			if n, err := strconv.ParseInt(strings.TrimSuffix(rest, "~"), 10, 31); err == nil {
				last = max(last, int(n))
			}
		}
	}
	return last
}

// LastEjected returns the file of the card that left last, or "".
func (s Slot) LastEjected() string {
	if n := s.lastNumber(); n > 0 {
		return s.ejected(n)
	}
	return ""
}

// Eject takes the card out by giving its file a new name, which it returns. It deletes nothing, since
// the file may be the card's only copy.
func (s Slot) Eject() (string, error) {
	to := s.ejected(s.lastNumber() + 1)
	return to, move(s.Path, to)
}

// Insert makes a file of the same folder the card of an empty slot.
func (s Slot) Insert(path string) error { return move(path, s.Path) }

// move is a rename that replaces nothing.
func move(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // the file system lacks the flag
		if _, err = os.Lstat(to); errors.Is(err, fs.ErrNotExist) {
			return os.Rename(from, to)
		} else if err == nil {
			err = fs.ErrExist
		}
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}
