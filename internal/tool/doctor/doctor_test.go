package doctor

import (
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
)

func TestAReaderIsNotAbsentUntilTheDriverHasHadTimeToConnect(t *testing.T) {
	door := setup.Entry{Reader: setup.Reader{Name: "Door", Device: "ble:AA:BB:CC:DD:EE:FF"}}
	for connectsAfter, absent := range map[time.Duration]bool{0: false, 12 * time.Second: false, time.Hour: true} {
		synctest.Test(t, func(t *testing.T) {
			x := &examination{Survey: &survey.Survey{}, ctx: t.Context(), started: time.Now()}
			x.describe = func() ([]slot.Slot, error) {
				return []slot.Slot{{Name: "Door 00 00", Ours: true, Identity: door.Device, Online: time.Since(x.started) >= connectsAfter}}, nil
			}
			x.Slots, _ = x.describe()
			if got, waited := x.absent(door, radioWait), time.Since(x.started); got != absent || waited != min(connectsAfter, radioWait) {
				t.Errorf("a reader that connects after %v: absent is %v after %v", connectsAfter, got, waited)
			}
		})
	}
}

func TestSELinuxIsNamedOnlyWhileItEnforces(t *testing.T) {
	for mode, want := range map[string]bool{"1": true, "0": false} {
		system := setup.System{Root: t.TempDir()}
		testutil.Must(t, os.MkdirAll(system.Path("/sys/fs/selinux"), 0o755))
		testutil.Must(t, os.WriteFile(system.Path("/sys/fs/selinux/enforce"), []byte(mode), 0o644))
		findings := Examine(t.Context(), &survey.Survey{System: system})
		if slices.ContainsFunc(findings, func(f Finding) bool { return f.ID == "selinux" }) != want {
			t.Errorf("mode %s: %v", mode, findings)
		}
	}
}
