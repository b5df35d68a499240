package setup

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"goifd/internal/base/atomicfile"
	"goifd/internal/tool/bundle"
)

const madeFrom = "# Made from " + ListFile + " by \"goifd sync\". Edits here are lost.\n"

// file is what a path should hold. With no content it should not exist.
type file struct {
	path    string
	content []byte
}

// render returns the files that pcscd and udev need for a list, having read each back as pcscd would.
func (s System) render(list []Reader) ([]file, error) {
	drivers, err := s.Drivers()
	if err != nil {
		return nil, err
	}
	var conf, rules []byte
	var usb []bundle.Reader
	var wanted []Reader
	shipped := bundle.Shipped()
	for _, r := range list {
		if err := r.Check(); err != nil {
			return nil, err
		}
		kind, address := r.Address()
		if kind == USB {
			id, _ := ParseID(address) // checked above
			if i := slices.IndexFunc(shipped, func(r bundle.Reader) bool { return r.ID == id }); i >= 0 {
				shipped[i].Name = r.Name
			} else {
				usb = append(usb, bundle.Reader{ID: id, Name: r.Name})
			}
			continue
		}
		if kind == Serial {
			rules = append(rules, serialRule(address)...)
		}
		device := r.Device
		if !isBare(device) {
			device = `"` + device + `"`
		}
		// LIBPATH comes last, since it completes the entry.
		conf = fmt.Appendf(conf, "\nFRIENDLYNAME \"%s\"\nDEVICENAME   %s\nLIBPATH      %s\n", r.Name, device, Library(drivers))
		wanted = append(wanted, r)
	}
	entries, err := s.parseConf(ConfFile, string(conf))
	if err != nil || !slices.EqualFunc(entries, wanted, func(e Entry, r Reader) bool { return e.Reader == r }) {
		return nil, errors.Join(errors.New("pcscd would misread the entries, so nothing was written"), err)
	}
	all := append(shipped, usb...)
	plist, err := bundle.InfoPlist(all)
	if err != nil {
		return nil, err
	}
	var read Bundle
	if err := read.parse(string(plist)); err != nil || !slices.Equal(read.Readers, all) {
		return nil, errors.Join(errors.New("pcscd would misread Info.plist, so nothing was written"), err)
	}
	if len(usb) > 0 {
		more, err := bundle.USBRules(usb)
		if err != nil {
			return nil, err
		}
		rules = append(rules, more...)
	}
	return []file{
		{RulesFile, withHeading(rules)},
		{filepath.Join(drivers, bundle.Folder, bundle.Plist), plist},
		{ConfFile, withHeading(conf)},
	}, nil
}

func withHeading(body []byte) []byte {
	if len(body) == 0 {
		return nil
	}
	return append([]byte(madeFrom), body...)
}

// serialRule marks a port for the shipped rule, which grants it. A link that udev made matches by its
// own name. A path outside /dev is not udev's business.
func serialRule(path string) string {
	name, ok := strings.CutPrefix(path, "/dev/")
	if !ok {
		return ""
	}
	const rule = "SUBSYSTEM==\"tty\", %s==\"%s\", ENV{GOIFD_READER}=\"1\"\n"
	return fmt.Sprintf(rule, "KERNEL", name) + fmt.Sprintf(rule, "SYMLINK", name)
}

func (s System) current(f file) bool {
	content, err := os.ReadFile(s.Path(f.path))
	if f.content == nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	return err == nil && bytes.Equal(content, f.content)
}

func (s System) write(f file) error {
	if s.current(f) {
		return nil
	}
	if f.content == nil {
		return os.Remove(s.Path(f.path))
	}
	if err := makeFolder(filepath.Dir(s.Path(f.path))); err != nil {
		return err
	}
	return atomicfile.Write(s.Path(f.path), f.content, 0o644)
}

// makeFolder is os.MkdirAll, but pcscd can enter what it makes whatever the umask.
func makeFolder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeFolder(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o755); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return os.Chmod(path, 0o755)
}

// Stale returns the files that do not say what the list says.
func (s System) Stale() ([]string, error) {
	list, err := s.Added()
	if err != nil {
		return nil, err
	}
	files, err := s.render(list)
	var stale []string
	for _, f := range files {
		if !s.current(f) {
			stale = append(stale, f.path)
		}
	}
	return stale, err
}
