package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"goifd/internal/tool/readerctl"
	"goifd/readers"
)

func filesText(t *testing.T, patterns ...string) string {
	t.Helper()
	var all strings.Builder
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			content, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			all.Write(content)
		}
	}
	return all.String()
}

func TestEveryFindingIsInTheManualAndIsProvokedByATest(t *testing.T) {
	manual, tests := filesText(t, "../../docs/troubleshooting.md"), filesText(t, "../../test/*/*_test.go", "../../internal/tool/doctor/*_test.go")
	findings := regexp.MustCompile(`(?:x\.problem|x\.note|report)\("([a-z-]+)"`).FindAllStringSubmatch(filesText(t, "../../internal/tool/doctor/*.go"), -1)
	if len(findings) == 0 {
		t.Fatal("no findings in the source")
	}
	for _, f := range findings {
		if !strings.Contains(manual, "| `"+f[1]+"`") || !regexp.MustCompile(`["(\x60]`+f[1]+`[":)]`).MatchString(tests) {
			t.Errorf("%s lacks its row in the manual, or its test", f[1])
		}
	}
}

func TestEveryReaderSettingIsInTheManual(t *testing.T) {
	manual := filesText(t, "../../docs/tool.md")
	for _, model := range readers.All() {
		for _, s := range (&readerctl.Reader{Model: model}).Settings() {
			if !strings.HasPrefix(s.Name, readerctl.LEDPrefix) && !strings.Contains(manual, "`"+s.Name+"`") {
				t.Errorf("%s is missing", s.Name)
			}
		}
	}
}
