package setup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"goifd/internal/base/text"
	"goifd/internal/settings/config"
	"goifd/internal/tool/bundle"
)

// locked runs do while no other goifd changes the list or the files made from it.
func (s System) locked(do func() error) error {
	folder := filepath.Dir(s.Path(ListFile))
	if err := makeFolder(folder); err != nil {
		return err
	}
	lock, err := os.Open(folder)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", folder, err)
	}
	return do()
}

// edit changes the list. The list is written first, so after a power cut Sync finishes the job; after
// any other failure the old files are put back.
func (s System) edit(change func([]Reader) ([]Reader, error)) error {
	return s.locked(func() error {
		content, old, err := s.readList()
		if err != nil {
			return err
		}
		list, err := change(slices.Clone(old))
		if err != nil {
			return err
		}
		if err = s.store(content, list); err != nil {
			_ = s.store(content, old) // the first error is the one to tell
		}
		return err
	})
}

func (s System) store(old string, list []Reader) error {
	files, err := s.render(list)
	if err != nil {
		return err
	}
	content, err := formatList(old, list)
	if err != nil {
		return err
	}
	return s.writeAll(append([]file{{ListFile, []byte(content)}}, files...))
}

func (s System) writeAll(files []file) error {
	for _, f := range files {
		if err := s.write(f); err != nil {
			return err
		}
	}
	return nil
}

// SameDevice reports whether two device strings lead to one reader, through links too.
func (s System) SameDevice(a, b string) bool {
	resolve := func(device string) string {
		kind, address := Reader{Device: device}.Address()
		if kind != Serial && kind != Virtual {
			return config.Canonical(device)
		}
		if target, err := filepath.EvalSymlinks(s.Path(address)); err == nil {
			return target
		}
		return filepath.Clean(s.Path(address))
	}
	return resolve(a) == resolve(b)
}

// Configured returns goifd's readers: those of the list, then those written into reader.conf.d by hand.
func (s System) Configured() ([]Entry, error) {
	list, err := s.Added()
	var all []Entry
	for _, r := range list {
		all = append(all, Entry{Reader: r, File: ListFile})
	}
	entries, _ := s.Entries() // faults are not this function's concern
	for _, e := range entries {
		if e.File != ConfFile && s.Ours(e) {
			all = append(all, e)
		}
	}
	return all, err
}

// admit gives a reader with no name the fallback, with a number if a reader has that already.
func (s System) admit(r Reader, fallback string) (Reader, error) {
	known, listErr := s.Configured()
	taken := func(e Entry) bool { return strings.EqualFold(e.Name, r.Name) }
	if r.Name == "" {
		if name, shipped := shippedName(r); shipped {
			return r, fmt.Errorf(`goifd drives the %s as installed; --name gives it another name, and "goifd doctor" tells why it does not show`, name)
		}
		r.Name = fallback
		for n := 2; slices.ContainsFunc(known, taken); n++ {
			r.Name = fmt.Sprintf("%s #%d", fallback, n)
		}
	}
	if err := r.Check(); err != nil {
		return r, err
	}
	if _, err := s.Drivers(); err != nil {
		return r, fmt.Errorf(`%w; install the package, or run "make install"`, err)
	}
	for _, e := range known {
		if s.SameDevice(e.Device, r.Device) {
			return r, fmt.Errorf("%s is already set up as %q, in %s; to rename it, remove it first", r.Device, e.Name, e.File)
		}
		if taken(e) {
			return r, fmt.Errorf("the name %q is taken by %s; choose another with --name", e.Name, e.Device)
		}
	}
	return r, listErr
}

func shippedName(r Reader) (name string, shipped bool) {
	kind, address := r.Address()
	id, err := ParseID(address)
	if kind != USB || err != nil {
		return "", false
	}
	return Bundle{Readers: bundle.Shipped()}.Lists(id)
}

// Add puts a reader on the list. One with no name gets a free one made from the fallback.
func (s System) Add(r Reader, fallback string) (added Reader, err error) {
	err = s.edit(func(list []Reader) ([]Reader, error) {
		added, err = s.admit(r, fallback)
		return append(list, added), err
	})
	return added, err
}

// Remove takes a reader off the list, given its name, its device or what was typed to add it.
func (s System) Remove(which string) (removed Reader, err error) {
	err = s.edit(func(list []Reader) ([]Reader, error) {
		known, _ := s.Configured() // the list was just read
		e, err := s.find(known, which)
		if err != nil {
			return nil, err
		} else if e.File != ListFile {
			return nil, fmt.Errorf("%q was not added with goifd; delete its entry from %s", e.Name, e.File)
		}
		removed = e.Reader
		i := slices.Index(list, removed)
		return slices.Delete(list, i, i+1), nil
	})
	return removed, err
}

func (s System) find(known []Entry, which string) (Entry, error) {
	if len(known) == 0 {
		return Entry{}, errors.New("no reader has been added")
	}
	path, _ := filepath.Abs(which) // it need not be a path
	for _, is := range []func(e Entry, kind Kind, address string) bool{
		func(e Entry, _ Kind, _ string) bool { return strings.EqualFold(e.Name, which) },
		func(e Entry, kind Kind, _ string) bool {
			return s.SameDevice(e.Device, which) || s.SameDevice(e.Device, string(kind)+":"+which) || s.SameDevice(e.Device, path)
		},
		func(e Entry, kind Kind, address string) bool {
			return kind == Serial && s.SameDevice(e.Device, "/dev/"+which) ||
				kind == Virtual && (strings.EqualFold(filepath.Base(address), which) || strings.EqualFold(which, VirtualName))
		},
	} {
		found := slices.DeleteFunc(slices.Clone(known), func(e Entry) bool {
			kind, address := e.Address()
			return !is(e, kind, address)
		})
		if len(found) == 1 || len(found) > 1 && found[0].Device == found[1].Device {
			return found[0], nil
		} else if len(found) > 1 {
			return Entry{}, fmt.Errorf("%q fits both %s and %s; give one of those", which, found[0].Device, found[1].Device)
		}
	}
	var names []string
	for _, e := range known {
		names = append(names, e.Name)
	}
	return Entry{}, text.NoneOf("reader", which, names)
}
