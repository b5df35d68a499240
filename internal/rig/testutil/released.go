package testutil

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// Released compares what the product offers with the committed list at path. With GOIFD_RELEASE set,
// it adds what is new to the list. Nothing takes a line out: programs depend on each.
func Released(t testing.TB, path string, offered []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	Must(t, err)
	listed := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	if os.Getenv("GOIFD_RELEASE") != "" {
		listed = slices.Compact(slices.Sorted(slices.Values(append(listed, offered...))))
		Must(t, os.WriteFile(path, []byte(strings.Join(listed, "\n")+"\n"), 0o644))
	}
	for _, line := range listed {
		if !slices.Contains(offered, line) {
			t.Errorf("released, and now gone or changed: %s", line)
		}
	}
	for _, line := range offered {
		if !slices.Contains(listed, line) {
			t.Errorf("new, and a promise once it is on main; GOIFD_RELEASE=1 adds it to %s: %s", path, line)
		}
	}
}
