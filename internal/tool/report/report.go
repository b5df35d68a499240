// Package report writes the text of a bug report. It is meant to be published, so it is built only from
// parts that tell no reader, card or machine from another. docs/traces.md has its format.
package report

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/tool/check"
	"goifd/internal/tool/doctor"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
	"goifd/internal/wire/trace"
	"goifd/usb"
)

// title is a report's first line.
const title = "goifd report\n"

// Options say what goes into a report.
type Options struct {
	Version string      // of the tool
	Choice  slot.Choice // empty is every reader
	Person  check.Person
}

// writer keeps prose from being read as a trace, and serial numbers out of both.
type writer struct {
	strings.Builder
	serials *strings.Replacer
}

func (w *writer) printf(format string, args ...any) {
	w.WriteString(trace.Prose(w.serials.Replace(fmt.Sprintf(format, args...))))
}

// CheckPath refuses a path that must not or cannot take a report. It comes before Make,
// whose messages would push the failure out of the recorder.
func CheckPath(path string) error {
	if path == "-" {
		return nil
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf(`%s is no plain file; name one, or "-" for standard output`, path)
	} else if old, _ := os.ReadFile(path); err == nil && info.Size() > 0 && !bytes.HasPrefix(old, []byte(title)) {
		return fmt.Errorf("%s exists and is no report; name another file", path)
	}
	if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return nil
}

// Make checks the readers and returns the report.
func Make(ctx context.Context, v *survey.Survey, o Options) string {
	// The recorders come first: the check's own messages push older ones out.
	before := map[string]recording{}
	for _, u := range check.Units(v.Slots, o.Choice) {
		before[u[0].Name] = record(u)
	}
	findings := doctor.Examine(ctx, v) // it waits for readers that are still connecting

	w := &writer{serials: serialHider(v)}
	w.printf("%s\nIt holds no UID, key, PIN, card data or serial number: ?? is a byte that is left out.\n", title)
	w.printf("\n== Versions\n\n%s", versions(ctx, v, o.Version))
	w.printf("\n== The doctor's findings\n\n")
	for _, f := range findings {
		w.printf("%s (%s): %s\n", f.Severity, f.ID, impersonal(v, f.What))
	}
	if len(findings) == 0 {
		w.printf("None.\n")
	}
	if len(v.Attached) > 0 {
		w.printf("\n== USB descriptors\n")
	}
	for _, device := range v.Devices() {
		w.describeUSB(v, device)
	}
	units := check.Units(v.Slots, o.Choice)
	if busy := slices.DeleteFunc(slices.Clone(v.Slots), func(s slot.Slot) bool { return !s.Busy }); len(busy) > 0 {
		w.printf("\nSlots that another program holds: %d. If a reader is missing below, close that program and report again.\n", len(busy))
	}
	for n, u := range units {
		result, earlier := check.Run(u, o.Person), before[u[0].Name]
		w.printf("\n== Check of reader %d\n\n%s", n+1, result)
		w.printf("\n== Flight recorder of reader %d, before the check\n", n+1)
		w.traces(earlier, result.Firmware)
		w.printf("\n== Flight recorder of reader %d, during the check\n", n+1)
		w.traces(record(u).after(earlier), result.Firmware)
	}
	return w.String()
}

type recording struct {
	traces []*trace.Trace
	err    error
}

func record(u check.Unit) recording {
	traces, err := u.Recording()
	return recording{traces, err}
}

// after drops the messages that an earlier recording has.
func (r recording) after(earlier recording) recording {
	seen := map[int]time.Duration{}
	for _, t := range earlier.traces {
		seen[t.Interface] = t.Messages[len(t.Messages)-1].At
	}
	for _, t := range r.traces {
		last, known := seen[t.Interface]
		for len(t.Messages) > 0 && (known && t.Messages[0].At <= last || t.Messages[0].Direction == trace.Reply) {
			t.Messages = t.Messages[1:]
		}
	}
	r.traces = slices.DeleteFunc(r.traces, func(t *trace.Trace) bool { return len(t.Messages) == 0 })
	return r
}

func (w *writer) traces(r recording, firmware string) {
	if r.err != nil {
		w.printf("\nIt could not be read: %v\n", r.err)
	} else if len(r.traces) == 0 {
		w.printf("\nIt is empty.\n")
	}
	for _, t := range r.traces {
		t.Name, t.Firmware = w.serials.Replace(t.Name), w.serials.Replace(firmware)
		w.WriteString("\n" + t.String())
	}
}

// describeUSB gives the descriptors as the kernel read them. They hold no string, only the strings' indexes.
func (w *writer) describeUSB(v *survey.Survey, device *usb.Interface) {
	w.printf("\n%04X:%04X %s, driven by %s\n", device.ID.Vendor, device.ID.Product, survey.USBName(device), driverOf(v, device))
	for _, in := range v.Attached {
		if in.Node == device.Node {
			w.printf("  interface %d %q\n", in.Number, in.Name)
		}
	}
	raw, err := os.ReadFile(v.System.Path("/sys/bus/usb/devices/" + device.Port + "/descriptors"))
	if err != nil {
		w.printf("  its descriptors could not be read\n")
	}
	for len(raw) > 0 {
		n := min(max(int(raw[0]), 1), len(raw))
		w.printf("  % X\n", raw[:n])
		raw = raw[n:]
	}
}

func driverOf(v *survey.Survey, device *usb.Interface) string {
	if slots := v.SlotsOn(device); len(slots) > 0 {
		return v.USBDriver(device, slots)
	}
	return "nothing"
}

var (
	systemName   = regexp.MustCompile(`(?m)^PRETTY_NAME="?([^"\n]*)`)
	pcscdVersion = regexp.MustCompile(`pcsc-lite version (\d+(?:\.\d+)*)`)
)

func versions(ctx context.Context, v *survey.Survey, tool string) string {
	found := func(pattern *regexp.Regexp, text []byte) string {
		if match := pattern.FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return "unknown"
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	var pcscd []byte
	for _, program := range []string{"pcscd", "/usr/local/sbin/pcscd", "/usr/sbin/pcscd"} { // a user's PATH lacks sbin
		if len(pcscd) == 0 {
			pcscd, _ = exec.CommandContext(ctx, program, "--version").Output()
		}
	}
	release, _ := os.ReadFile(v.System.Path("/etc/os-release"))
	var kernel unix.Utsname
	_ = unix.Uname(&kernel) // it cannot fail
	return fmt.Sprintf("goifd %s (%s, %s)\npcscd %s\nLinux %s\n%s\n", tool, runtime.Version(), runtime.GOARCH,
		found(pcscdVersion, pcscd), unix.ByteSliceToString(kernel.Release[:]), found(systemName, release))
}
