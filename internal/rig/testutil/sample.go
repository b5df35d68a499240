package testutil

import (
	"os"
	"path/filepath"
	"testing"
)

// Sample returns the path of other people's data, which the repository may not hold, or skips the test.
func Sample(t testing.TB, name string) string {
	t.Helper()
	folder := os.Getenv("GOIFD_SAMPLES")
	if folder == "" {
		t.Skip("GOIFD_SAMPLES names no folder with " + name)
	}
	return filepath.Join(folder, name)
}
