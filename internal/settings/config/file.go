package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"goifd/internal/base/text"
)

// Where the settings are.
const (
	DefaultPath  = "/etc/goifd.toml"
	PathVariable = "GOIFD_CONFIG"
)

// File is a checked settings file. The zero value is an empty one.
type File struct {
	entries []entry
	tables  []table
}

// table is the first mention of a reader.
type table struct {
	reader string
	line   int
}

// entry is one "key = value".
type entry struct {
	reader string // as Canonical gives it; empty at the top level
	key    string
	line   int
	apply  func(*Settings)
}

// Load reads the file that GOIFD_CONFIG names, or else the default one, which need not exist.
func Load() (*File, error) { return LoadFrom(os.Getenv(PathVariable)) }

// LoadFrom is Load with the value of GOIFD_CONFIG given.
func LoadFrom(path string) (*File, error) {
	if path != "" {
		return read(path)
	}
	// A link that leads nowhere is a file that was meant to be there.
	if _, err := os.Lstat(DefaultPath); errors.Is(err, fs.ErrNotExist) {
		return &File{}, nil
	}
	return read(DefaultPath)
}

func read(path string) (*File, error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("settings: %w", err)
	}
	f, err := parse(content)
	if err != nil {
		return nil, fmt.Errorf("settings: %s: %w", path, err)
	}
	return f, nil
}

// For returns the defaults, overridden by the file's top level and then by the table of each name
// in turn. Give the names from general to specific.
func (f *File) For(names ...string) Settings {
	s := Default()
	f.apply("", &s)
	for _, name := range names {
		if name != "" {
			f.apply(Canonical(name), &s)
		}
	}
	return s
}

func (f *File) apply(reader string, s *Settings) {
	for _, e := range f.entries {
		if e.reader == reader {
			e.apply(s)
		}
	}
}

// Readers returns the names of the file's reader tables, as Canonical gives them.
func (f *File) Readers() (names []string) {
	for _, t := range f.tables {
		names = append(names, t.reader)
	}
	return names
}
