package report

import (
	"os"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestAReportReplacesOnlyAReport(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{"old": title + "more", "empty": "", "a.card": "format = 1\n"} {
		testutil.Must(t, os.WriteFile(name, []byte(content), 0o644))
	}
	for path, allowed := range map[string]bool{"-": true, "new": true, "old": true, "empty": true, "a.card": false, ".": false, "nowhere/new": false} {
		if err := CheckPath(path); (err == nil) != allowed {
			t.Errorf("%s: %v", path, err)
		}
	}
}
