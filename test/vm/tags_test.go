//go:build vm

package vm

import (
	"testing"

	"goifd/cards/chips"
	"goifd/internal/rig/cardtest"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/usbdev"
	"goifd/internal/tool/pcsc"
	"goifd/virtual"
)

// scriptedTag is a cardtest.Target.
type scriptedTag struct {
	*pcsc.Card
	t *testing.T
}

func (c scriptedTag) Reset() []byte {
	if err := c.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset); err != nil {
		c.t.Fatal(err)
	}
	status, err := c.Status()
	if err != nil {
		c.t.Fatal(err)
	}
	return status.ATR
}

func TestTagsTakeRadioFramesOnAJinmuyuReader(t *testing.T) {
	pcscd.Start(t, pcscd.Options{})
	r := plugReader(t, virtual.Jinmuyu("MR801"), usbdev.Options{})
	for _, script := range cardtest.Scripts("radio") {
		t.Run(script.Name, func(t *testing.T) {
			r.Firmware.Remove(0)
			pcscd.WaitEmpty(t, r.Slots[0])
			if err := r.Firmware.Insert(0, chips.New(script.Chip.New(), nil)); err != nil {
				t.Fatal(err)
			}
			script.Run(t, scriptedTag{pcscd.Connect(t, r.Slots[0]), t})
		})
	}
}
