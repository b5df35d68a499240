package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestReplaceTakesOnlyTheVersionThatItKnows(t *testing.T) {
	for name, c := range map[string]struct {
		meddle func(path string) error
		want   string
	}{
		"untouched": {func(string) error { return nil }, "new"},
		"rewritten": {func(path string) error { return os.WriteFile(path, []byte("theirs"), 0o600) }, "theirs"},
		"replaced":  {func(path string) error { return Write(path, []byte("own"), 0o600) }, "own"},
		"removed":   {os.Remove, ""},
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, "a")
		err := os.WriteFile(path, []byte("old"), 0o640)
		old, statErr := os.Stat(path)
		if err := errors.Join(err, statErr, c.meddle(path)); err != nil {
			t.Fatal(err)
		}
		version, err := Replace(path, []byte("new"), old)
		got, _ := os.ReadFile(path)
		now, _ := os.Stat(path)
		litter, _ := filepath.Glob(filepath.Join(dir, ".*"))
		if replaced := c.want == "new"; string(got) != c.want || errors.Is(err, ErrChanged) == replaced || Same(version, now) != replaced ||
			replaced && now.Mode() != old.Mode() || litter != nil {
			t.Errorf("%s: the file has %q, the error is %v, and %q is left", name, got, err, litter)
		}
	}
}
