package setup

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"goifd/internal/tool/bundle"
	"goifd/readers"
)

// Bundle is a USB driver in pcscd's drivers folder.
type Bundle struct {
	Plist   string
	Driver  string // a name for people
	Class   bool   // pcscd prefers any other bundle to it
	Readers []bundle.Reader
	Fault   error // why pcscd cannot use it
}

// Ours reports whether this is goifd's bundle.
func (b Bundle) Ours() bool { return b.Driver == "goifd" }

// Lists returns the name that the bundle gives a reader, if it lists it.
func (b Bundle) Lists(id readers.ID) (name string, listed bool) {
	for _, r := range b.Readers {
		if r.ID == id {
			return r.Name, true
		}
	}
	return "", false
}

// Bundles returns all that are beside goifd's, or in the usual place if it is not installed.
func (s System) Bundles() []Bundle {
	drivers, err := s.Drivers()
	if err != nil {
		drivers = driversFolders[0]
	}
	folders, _ := filepath.Glob(filepath.Clean(s.Path(drivers)) + "/*.bundle*") // a bad pattern matches nothing
	var bundles []Bundle
	for _, folder := range folders {
		b := Bundle{Plist: filepath.Join(folder[len(s.Root):], bundle.Plist)}
		b.Driver = strings.TrimSuffix(strings.TrimPrefix(filepath.Base(folder), "ifd-"), ".bundle")
		if b.Driver == "ccid" {
			b.Driver = "libccid"
		}
		content, err := os.ReadFile(s.Path(b.Plist))
		if err == nil {
			err = b.parse(string(content))
		} else if !b.Ours() {
			continue // pcscd passes over it too
		}
		b.Fault = err
		bundles = append(bundles, b)
	}
	return bundles
}

var plistItem = regexp.MustCompile(`<key>([A-Za-z0-9 \t]+)</key>|<string>([^<\n]+).*</string>|#.*`)

// parse scans lines as pcscd does: it knows nothing of XML.
func (b *Bundle) parse(content string) error {
	values, key := map[string][]string{}, ""
	for _, item := range plistItem.FindAllStringSubmatch(content, -1) {
		if item[1] != "" {
			key = item[1]
			values[key] = nil
		} else if item[2] != "" {
			values[key] = append(values[key], strings.ReplaceAll(item[2], "&amp;", "&"))
		}
	}
	vendors, products, names := values["ifdVendorID"], values["ifdProductID"], values["ifdFriendlyName"]
	if vendors == nil || products == nil || names == nil || values["CFBundleExecutable"] == nil {
		if b.Ours() {
			return fmt.Errorf("%s lacks a key that pcscd needs", b.Plist)
		}
		return nil // pcscd passes over it
	}
	if len(vendors) != len(products) || len(vendors) != len(names) {
		return fmt.Errorf("%s lists %d vendors, %d products and %d names, which makes pcscd drop every USB driver",
			b.Plist, len(vendors), len(products), len(names))
	}
	b.Class = len(values["CFBundleName"]) > 0 && values["CFBundleName"][0] == "CCIDCLASSDRIVER"
	for i, name := range names {
		if id, err := ParseID(vendors[i] + ":" + products[i]); err == nil {
			b.Readers = append(b.Readers, bundle.Reader{ID: id, Name: name})
		}
	}
	return nil
}
