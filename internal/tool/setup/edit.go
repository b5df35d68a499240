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
		old, err := s.Added()
		if err != nil {
			return err
		}
		list, err := change(slices.Clone(old))
		if err != nil {
			return err
		}
		if err = s.store(list); err != nil {
			_ = s.store(old) // the first error is the one to tell
		}
		return err
	})
}

func (s System) store(list []Reader) error {
	files, err := s.render(list)
	if err != nil {
		return err
	}
	content, err := formatList(list)
	if err != nil {
		return err
	}
	return s.writeAll(append([]file{{ListFile, content}}, files...))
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

// CheckNew returns what Add would refuse r for, so that a caller can know before it touches a device.
func (s System) CheckNew(r Reader) error {
	if err := r.Check(); err != nil {
		return err
	}
	if _, err := s.Drivers(); err != nil {
		return fmt.Errorf(`%w; install the package, or run "make install"`, err)
	}
	for _, shipped := range bundle.Shipped() {
		if s.SameDevice(USBDevice(shipped.ID), r.Device) {
			return fmt.Errorf(`goifd drives the %s as installed; if it does not show, run "goifd doctor"`, shipped.Name)
		}
	}
	known, err := s.Configured()
	for _, e := range known {
		if s.SameDevice(e.Device, r.Device) {
			return fmt.Errorf("%s is already set up as %q, in %s", r.Device, e.Name, e.File)
		}
		if strings.EqualFold(e.Name, r.Name) {
			return fmt.Errorf("the name %q is taken by %s; choose another with --name", e.Name, e.Device)
		}
	}
	return err
}

// FreeName returns name, with a number if a reader has it already.
func (s System) FreeName(name string) string {
	known, _ := s.Configured() // CheckNew reports a broken list
	free := name
	for n := 2; slices.ContainsFunc(known, func(e Entry) bool { return strings.EqualFold(e.Name, free) }); n++ {
		free = fmt.Sprintf("%s #%d", name, n)
	}
	return free
}

// Add puts a reader on the list.
func (s System) Add(r Reader) error {
	return s.edit(func(list []Reader) ([]Reader, error) { return append(list, r), s.CheckNew(r) })
}

// Remove takes the reader with this name or device off the list.
func (s System) Remove(which string) (removed Reader, err error) {
	is := func(r Reader) bool {
		kind, _ := r.Address()
		return strings.EqualFold(r.Name, which) || s.SameDevice(r.Device, which) || s.SameDevice(r.Device, string(kind)+":"+which)
	}
	err = s.edit(func(list []Reader) ([]Reader, error) {
		if i := slices.IndexFunc(list, is); i >= 0 {
			removed = list[i]
			return slices.Delete(list, i, i+1), nil
		}
		known, _ := s.Configured() // the list was just read
		var names []string
		for _, e := range known {
			if is(e.Reader) {
				return nil, fmt.Errorf("%q was not added with goifd; delete its entry from %s", e.Name, e.File)
			}
			names = append(names, e.Name)
		}
		if len(names) == 0 {
			return nil, errors.New("no reader has been added")
		}
		return nil, text.Unknown("reader", which, names)
	})
	return removed, err
}
