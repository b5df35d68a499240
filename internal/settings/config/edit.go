package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"goifd/internal/base/atomicfile"
	"goifd/internal/base/text"
)

// Set gives one reader's key a text value in the file at path, and keeps every other line.
func Set(path, reader, key, value string) error {
	// The file is replaced, so it is the folder that keeps two writers from losing one's line.
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", folder.Name(), err)
	}
	content, err := edited(path, reader, key, value)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, []byte(content), 0o644)
}

// CanSet returns the error that Set would most likely meet, and changes nothing.
func CanSet(path, reader, key, value string) error {
	if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	_, err := edited(path, reader, key, value)
	return err
}

func edited(path, reader, key, value string) (string, error) {
	content, err := text.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if content, err = set(content, reader, key, value); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return content, nil
}

func set(content, reader, key, value string) (string, error) {
	f, err := parse(content)
	if err != nil {
		return "", err
	}
	name, assignment := Canonical(reader), fmt.Sprintf("%s = %q", key, value)
	lines, want := strings.Split(strings.TrimRight(content, "\n"), "\n"), len(f.entries)+1
	old := slices.IndexFunc(f.entries, func(e entry) bool { return e.reader == name && e.key == key })
	table := slices.IndexFunc(f.tables, func(t table) bool { return t.reader == name })
	switch {
	case table < 0:
		lines = append(lines, "", fmt.Sprintf("[reader.%q]", reader), assignment)
	case !strings.HasPrefix(strings.TrimSpace(lines[f.tables[table].line-1]), "["):
		return "", fmt.Errorf("line %d: set %s for %s by hand", f.tables[table].line, assignment, reader)
	case old >= 0:
		_, comment := text.CutComment(lines[f.entries[old].line-1])
		lines[f.entries[old].line-1] = strings.TrimSpace(assignment + " " + comment)
		want--
	default:
		lines = slices.Insert(lines, f.tables[table].line, assignment)
	}
	content = strings.TrimLeft(strings.Join(lines, "\n"), "\n") + "\n"
	if f, err = parse(content); err != nil || len(f.entries) != want {
		return "", errors.Join(fmt.Errorf("cannot set %s for %s", assignment, reader), err)
	}
	return content, nil
}
