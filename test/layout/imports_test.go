// Package layout checks the shape of the repository: who imports whom, and what it exports.
package layout

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

// floors lists the parts from the top down. A part imports its own packages and those of lower floors only.
var floors = [][]string{
	{"test", "examples"},
	{"internal/rig"},
	{"cmd/goifd", "cmd/ifdhandler"},
	{"internal/tool"},
	{"ifd", "packaging"},
	{"usb", "serialframe", "ble", "virtual"},
	{"cards", "ccid"},
	{"internal/card"},
	{"internal/wire"},
	{"internal/settings"},
	{"internal/linux"},
	{"internal/base"},
	{"iso7816", "readers", "."},
}

// barred lists what a folder must not import although it lies lower, or in the same part.
var barred = map[string][]string{
	"cmd/ifdhandler": {"internal/tool"},
	// The firmware and the driver each have a codec, so that they cannot share a mistake.
	"virtual":             {"internal/wire/ccidmsg"},
	"internal/card":       {"internal/wire/ccidmsg"},
	"internal/wire/fwmsg": {"internal/wire/ccidmsg"},
	"internal/wire":       {"internal/wire/fwmsg"},
	"ifd":                 {"internal/wire/fwmsg"},
	"ccid":                {"internal/wire/fwmsg"},
	"cards":               {"internal/wire/fwmsg"},
	"usb":                 {"internal/wire/fwmsg"},
	"serialframe":         {"internal/wire/fwmsg"},
	"ble":                 {"internal/wire/fwmsg"},
}

// checkByte imports nothing, so any floor may use it.
const checkByte = "internal/wire/lrc"

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	// go test knows only what this process has looked at, and would else reuse a result after the code has changed.
	testutil.Must(t, filepath.WalkDir("../..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return nil // a folder that cannot be read holds no code of ours
	}))
	cmd := exec.Command("go", append([]string{"-C", "../..", "list"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	testutil.Must(t, err)
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

// folder returns where an import path lies in this module.
func folder(path string) (string, bool) {
	if path == "goifd" {
		return ".", true
	}
	return strings.CutPrefix(path, "goifd/")
}

func within(folder, part string) bool { return folder == part || strings.HasPrefix(folder, part+"/") }

func place(folder string) (part string, floor int) {
	for floor, parts := range floors {
		if i := slices.IndexFunc(parts, func(part string) bool { return within(folder, part) }); i >= 0 {
			return parts[i], floor
		}
	}
	return "", -1
}

func isBarred(from, to string) bool {
	for importer, list := range barred {
		if within(from, importer) && slices.ContainsFunc(list, func(b string) bool { return within(to, b) }) {
			return true
		}
	}
	return false
}

func TestImportsGoDownwards(t *testing.T) {
	for _, line := range goList(t, "-tags", "vm,bench,arm_packages", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		paths := strings.Fields(line)
		from, _ := folder(paths[0])
		part, floor := place(from)
		if floor < 0 {
			t.Errorf("%s belongs to no part", from)
			continue
		}
		for _, path := range paths[1:] {
			to, ours := folder(path)
			if !ours || to == checkByte && from != checkByte {
				continue
			}
			toPart, toFloor := place(to)
			if toPart != part && toFloor <= floor || isBarred(from, to) {
				t.Errorf("%s must not import %s", from, to)
			}
		}
	}
}
