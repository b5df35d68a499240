package cardfolder

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestAFolderIsTheDefaultUntilItNamesAModel(t *testing.T) {
	dir := t.TempDir()
	if m, err := ReadModel(dir); m != Default || err != nil {
		t.Errorf("an empty folder is %v (%v)", m.Name, err)
	}
	for _, want := range Models() {
		testutil.Must(t, WriteModel(dir, want))
		if m, err := ReadModel(dir); m != want || err != nil {
			t.Errorf("%s came back as %s (%v)", want.Name, m.Name, err)
		}
	}
	path := filepath.Join(dir, modelFile)
	testutil.Must(t, os.WriteFile(path, []byte("\uFEFF ACR3901U\r\n"), 0o644))
	if m, err := ReadModel(dir); m.Name != "acr3901u-s1" {
		t.Errorf("an editor's file is %s (%v)", m.Name, err)
	}
	testutil.Must(t, os.Remove(path))
	testutil.Must(t, syscall.Mkfifo(path, 0o644))
	if _, err := ReadModel(dir); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("a pipe gave %v", err)
	}
}

func TestNoCardReplacesAnother(t *testing.T) {
	s := Default.Slots(t.TempDir())[0]
	var files []string
	for n := range 11 {
		testutil.Must(t, os.WriteFile(s.Path, []byte{byte(n)}, 0o644))
		if n > 0 && s.Insert(files[0]) == nil {
			t.Fatal("a card went into a full slot")
		}
		path, err := s.Eject()
		testutil.Must(t, err)
		if files = append(files, path); s.Full() || s.LastEjected() != path {
			t.Fatalf("after ejecting to %s, the last is %s", path, s.LastEjected())
		}
	}
	for n, path := range files {
		if content, _ := os.ReadFile(path); string(content) != string(rune(n)) {
			t.Errorf("%s holds %X", path, content)
		}
	}
}

func FuzzPull(f *testing.F) {
	for _, seed := range []string{"before 1", "after 12", "after 0", "after -1", "during 2", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		p, err := parsePull(line)
		if again, _ := parsePull(p.String()); err == nil && (p.Command < 1 || again != p) {
			t.Errorf("%q is %v, and then %v", line, p, again)
		}
	})
}
