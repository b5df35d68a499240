//go:build vm

package vm

import (
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/vm"
	"goifd/internal/tool/bundle"
)

// Neither this reader nor its card is our work. libccid shows that the expected bytes are not ours either.
func TestSelectsAnAppletOnQEMUsReader(t *testing.T) {
	for _, driver := range []pcscd.Bundle{pcscd.Libccid, pcscd.Goifd} {
		t.Run(string(driver), func(t *testing.T) {
			pcscd.Start(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}, USB: []bundle.Reader{vm.QEMUReader}})
			card := pcscd.Connect(t, pcscd.WaitReaders(t, "", 1)[0])
			pcscd.Expect(t, card, "00 A4 04 00 07 A0 00 00 00 79 01 00", "61 0D")
			pcscd.Expect(t, card, "00 C0 00 00 0D", "6F 0B 84 07 A0 00 00 00 79 01 00 A5 00 90 00")
		})
	}
}
