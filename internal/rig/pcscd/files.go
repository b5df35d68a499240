package pcscd

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/bundle"
)

// Where pcscd looks. Both folders are private to the test.
const (
	DriversDir = "/usr/lib/pcsc/drivers"
	ConfDir    = "/etc/reader.conf.d"
	Library    = DriversDir + "/" + bundle.Folder + "/" + bundle.Library

	systemDrivers = "/run/system-drivers"
	socketDir     = "/run/pcscd"
)

// Bundle is a USB driver.
type Bundle string

// The bundles: ours and the system's two.
const (
	Goifd   Bundle = "goifd"
	Libccid Bundle = "libccid"
	Acsccid Bundle = "acsccid"
)

var bundleFolders = map[Bundle]string{Goifd: bundle.Folder, Libccid: "ifd-ccid.bundle", Acsccid: "ifd-acsccid.bundle"}

// Entry is a goifd reader in reader.conf.
type Entry struct {
	Name   string // FRIENDLYNAME
	Device string // DEVICENAME
}

func layOut(t testing.TB, o Options) {
	t.Helper()
	for _, dir := range []string{DriversDir, ConfDir} {
		testutil.Must(t, unix.Mount("private", dir, "tmpfs", 0, "mode=755"))
		t.Cleanup(func() { testutil.Must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	}
	if o.Bundles == nil {
		o.Bundles = []Bundle{Goifd}
	}
	for _, b := range o.Bundles {
		install(t, b, o.USB)
	}
	var conf strings.Builder
	for _, e := range o.Readers {
		fmt.Fprintf(&conf, "FRIENDLYNAME \"%s\"\nDEVICENAME %s\nLIBPATH %s\n\n", e.Name, e.Device, Library)
	}
	if conf.Len() > 0 {
		testutil.Must(t, os.WriteFile(filepath.Join(ConfDir, "test-readers"), []byte(conf.String()), 0o644))
	}
}

func install(t testing.TB, b Bundle, extra []bundle.Reader) {
	t.Helper()
	from := systemDrivers
	if b == Goifd {
		from = filepath.Join(Root(), "build")
	}
	to := filepath.Join(DriversDir, bundleFolders[b])
	testutil.Must(t, os.CopyFS(to, os.DirFS(filepath.Join(from, bundleFolders[b]))))

	path := filepath.Join(to, bundle.Plist)
	plist, err := os.ReadFile(path)
	testutil.Must(t, err)
	for _, r := range extra {
		plist = prepend(plist, "ifdVendorID", fmt.Sprintf("0x%04X", r.ID.Vendor))
		plist = prepend(plist, "ifdProductID", fmt.Sprintf("0x%04X", r.ID.Product))
		plist = prepend(plist, "ifdFriendlyName", r.Name)
	}
	testutil.Must(t, os.Remove(path)) // libccid's is a link to the machine's /etc
	testutil.Must(t, os.WriteFile(path, plist, 0o644))
}

// prepend edits rather than renders, because the peers keep their options in the same file.
func prepend(plist []byte, key, value string) []byte {
	array := regexp.MustCompile(`<key>` + key + `</key>\s*<array>`)
	return array.ReplaceAllFunc(plist, func(head []byte) []byte {
		return fmt.Appendf(nil, "%s\n\t\t<string>%s</string>", head, value)
	})
}
