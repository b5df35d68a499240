package setup

import (
	"errors"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/settings/config"
)

func TestAnAdditionIsCheckedThenPreparedThenWritten(t *testing.T) {
	s := installed(t)
	t.Setenv(config.PathVariable, s.Path("/goifd.toml"))
	if path := s.Daemon().SettingsPath(); path != s.Path("/goifd.toml") {
		t.Fatalf("the settings would go to %s", path)
	}
	testutil.Must(t, add(s, Reader{"Door", "serial:/dev/ttyS0"}))
	list, prepared, silent := content(s, ListFile), 0, errors.New("silent")
	a := Addition{Name: "Door", Device: "usb:08e6:4433", Settings: [][2]string{{"model", "jinmuyu"}}}
	a.Prepare = func() error {
		prepared++
		return silent
	}
	if _, _, err := s.Install(a); err == nil || prepared != 0 {
		t.Errorf("a name that is taken: %v, prepared %d times", err, prepared)
	}
	a.Name, a.DefaultName = "", "Door"
	if _, _, err := s.Install(a); !errors.Is(err, silent) || content(s, ListFile) != list || s.Exists("/goifd.toml") {
		t.Errorf("a failed preparation left a trace: %v", err)
	}
	a.Prepare = nil
	if r, _, err := s.Install(a); err != nil || r.Name != "Door #2" || !strings.Contains(content(s, "/goifd.toml"), "jinmuyu") {
		t.Errorf("%v, %v", r, err)
	}
}

func TestAWordNamesAVirtualReaderAndAPathDoesNot(t *testing.T) {
	t.Chdir("/")
	for typed, want := range map[string][2]string{
		"école": {VirtualFolder + "/école", "École"}, "a/b/": {"/a/b", VirtualName}, "..": {"/", VirtualName}, " ": {},
	} {
		if folder, name, err := VirtualPlace(typed); [2]string{folder, name} != want || (err != nil) != (want[0] == "") {
			t.Errorf("%q: %q, %q, %v", typed, folder, name, err)
		}
	}
}
