// Package layout checks the shape of the repository: who imports whom, and what it exports.
package layout

import (
	"os"
	"os/exec"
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

// barred lists what a part must not import although it lies lower.
var barred = map[string][]string{
	"cmd/ifdhandler": {"internal/tool"},
	// The firmware and the driver each have a codec, so that they cannot share a mistake.
	"virtual":     {"internal/wire/ccidmsg"},
	"ifd":         {"internal/wire/fwmsg"},
	"ccid":        {"internal/wire/fwmsg"},
	"cards":       {"internal/wire/fwmsg"},
	"usb":         {"internal/wire/fwmsg"},
	"serialframe": {"internal/wire/fwmsg"},
	"ble":         {"internal/wire/fwmsg"},
}

// checkByte imports nothing, so any floor may use it.
const checkByte = "internal/wire/lrc"

func goList(t *testing.T, args ...string) []string {
	t.Helper()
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

func TestImportsGoDownwards(t *testing.T) {
	for _, line := range goList(t, "-tags", "vm,bench", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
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
			if toPart != part && toFloor <= floor || slices.ContainsFunc(barred[part], func(b string) bool { return within(to, b) }) {
				t.Errorf("%s must not import %s", from, to)
			}
		}
	}
}
