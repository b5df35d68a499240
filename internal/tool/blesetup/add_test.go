package blesetup

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/linux/bluez"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
	"goifd/internal/tool/setup"
)

const first, second = "AA:BB:CC:DD:EE:01", "AA:BB:CC:DD:EE:02"

func newReader(t *testing.T, address string) *Reader {
	t.Setenv(blekey.FolderVariable, t.TempDir())
	r, err := NewReader(setup.System{Root: t.TempDir()}, address, "hci1", "")
	testutil.Must(t, err)
	return r
}

func TestChoosingAmongWhatAScanFound(t *testing.T) {
	one, two := bluez.Found{Address: first, Name: "ACR3901U-S1-1"}, bluez.Found{Address: second, Name: "acr3901u-s1-2"}
	lamp := bluez.Found{Address: "AA:BB:CC:DD:EE:03", Name: "Lamp"}
	for _, c := range []struct {
		typed  string
		around []bluez.Found
		want   string // the address, or part of the error
	}{
		{"", []bluez.Found{lamp, one}, first},
		{"", []bluez.Found{lamp}, "no such reader"},
		{"", []bluez.Found{one, two}, "several readers"},
		{strings.ToLower(second), []bluez.Found{one, two}, second},
		{second, []bluez.Found{one}, "no such reader"},
	} {
		found, err := newReader(t, c.typed).choose(c.around)
		if found.Address != c.want && (err == nil || !strings.HasPrefix(err.Error(), c.want)) {
			t.Errorf("%q among %v: got %v, %v", c.typed, c.around, found, err)
		}
	}
}

func TestPairingWithoutBlueZLeavesTheMarkAsItWas(t *testing.T) {
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path="+filepath.Join(t.TempDir(), "none"))
	for _, marked := range []bool{false, true} {
		for _, always := range []bool{false, true} {
			r := newReader(t, first)
			testutil.Must(t, blekey.SetWantsPairing(first, marked))
			paired, err := r.Pair(t.Context(), always, nil)
			if paired || err == nil || errors.Is(err, ErrNotAsked) == always || blekey.WantsPairing(first) != marked {
				t.Errorf("marked %t, always %t: got %t, %v", marked, always, paired, err)
			}
		}
	}
}

func TestAPasskeyIsUpToSixDigits(t *testing.T) {
	for typed, want := range map[string]int{"000000\n": 0, " 012345\r\n": 12345, "999999": 999999, "": -1, "1234567": -1, "-1": -1, "12 34": -1} {
		if got, err := parsePasskey(typed); (err != nil) != (want < 0) || err == nil && int(got) != want {
			t.Errorf("%q gives %d, %v", typed, got, err)
		}
	}
}
