// Package bundle writes the files that tell pcscd and udev which USB readers are goifd's.
package bundle

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"text/template"
	"unicode"
	"unicode/utf8"

	"goifd/packaging"
	"goifd/readers"
)

// The bundle's folder, inside pcscd's drivers folder, and the files in it.
const (
	Folder  = "ifd-goifd.bundle"
	Plist   = "Contents/Info.plist"
	Library = "Contents/Linux/libgoifd.so"
)

// maxName is the length in bytes at which pcscd cuts a reader's name.
const maxName = 121

// Reader is one USB ID and the name that pcscd gives it.
type Reader struct {
	ID   readers.ID
	Name string
}

// Shipped returns the readers that the bundle lists as installed.
func Shipped() []Reader {
	var list []Reader
	for _, m := range readers.All() {
		if !m.Bundled {
			continue
		}
		for _, id := range m.IDs {
			list = append(list, Reader{id, m.Name})
		}
	}
	return list
}

// InfoPlist returns the Info.plist of a bundle that drives these readers.
func InfoPlist(list []Reader) ([]byte, error) { return render(packaging.InfoPlist, list) }

// USBRules returns udev rules that let pcscd open these readers.
func USBRules(list []Reader) ([]byte, error) { return render(packaging.USBRules, list) }

// CheckName refuses a name that pcscd's scanner would misread. One bad entry makes it drop the
// bundles of all drivers.
func CheckName(name string) error {
	switch {
	case strings.TrimSpace(name) == "":
		return errors.New("a reader's name cannot be empty")
	case len(name) > maxName:
		return fmt.Errorf("the name %q is longer than %d bytes", name, maxName)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("the name %q holds a line break or another unprintable character", name)
	case strings.Contains(name, "<"):
		return fmt.Errorf("the name %q holds '<', which pcscd cannot read in Info.plist", name)
	case strings.HasSuffix(strings.TrimSpace(name), `\`):
		return fmt.Errorf("the name %q ends in a backslash, which udev takes to join two lines", name)
	}
	return nil
}

func render(text string, list []Reader) ([]byte, error) {
	if len(list) == 0 {
		return nil, errors.New("a bundle must list at least one reader")
	}
	for _, r := range list {
		if err := CheckName(r.Name); err != nil {
			return nil, err
		}
	}
	// &amp; is the only entity that pcscd knows.
	escape := strings.NewReplacer("&", "&amp;").Replace
	t, err := template.New("").Funcs(template.FuncMap{"escape": escape}).Parse(text)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = t.Execute(&out, list)
	return out.Bytes(), err
}
