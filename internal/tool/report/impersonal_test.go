package report

import (
	"testing"

	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
	"goifd/readers"
	"goifd/usb"
)

func TestAFindingEndsBeforeAnythingPersonal(t *testing.T) {
	v := &survey.Survey{
		Configured: []setup.Entry{{Reader: setup.Reader{Name: "Hand 77", Device: "ble:00:11:22:33:44:55"}}},
		Attached:   []*usb.Interface{{ID: readers.ID{Vendor: 0x072F, Product: 0x2224}, Maker: "ACS", Product: "R", Serial: "RR171-77"}},
	}
	for text, want := range map[string]string{
		`"Hand 77" (ble:00:11:22:33:44:55): line 1 of the key, 0011, is short`: "a ble reader ...",
		`no driver lists "ACS R" (usb:072f:2224:RR171-77)`:                     "no driver lists the USB reader 072F:2224",
		`pcscd cannot use the settings (/home/my 77/goifd.toml): denied`:       "pcscd cannot use the settings ...",
		`the table [reader."tcp:gate77:4001"] in /etc/goifd.toml fits none`:    "the table ...",
		`cards77/04A1B2C3.card is in no slot`:                                  "...",
		"pcscd is not installed":                                               "pcscd is not installed",
	} {
		if got := impersonal(v, text); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
