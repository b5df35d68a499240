package survey

import (
	"testing"

	"goifd/internal/tool/setup"
	"goifd/readers"
	"goifd/usb"
)

func FuzzAnyDeviceStringsMakeAValidName(f *testing.F) {
	f.Add("ACS", "ACS <Reader>\n\"1\"\\")
	f.Fuzz(func(t *testing.T, maker, product string) {
		r := setup.Reader{Name: USBName(&usb.Interface{Maker: maker, Product: product, Model: readers.Unknown}), Device: "usb:1:2"}
		if err := r.Check(); err != nil {
			t.Error(err)
		}
	})
}
