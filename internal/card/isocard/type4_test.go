package isocard

import (
	"bytes"
	"testing"

	"goifd/internal/rig/testutil"
)

func FuzzType4(f *testing.F) {
	f.Add(testutil.Hex("000F 20 003B 0034 04 06 E104 0400 00 00"), testutil.Hex("00 A4 00 0C 02 E1 04"), testutil.Hex("00 D6 00 0F 02 01 02"))
	f.Fuzz(func(t *testing.T, container, first, second []byte) {
		c := Type4{Container: bytes.Clone(container), File: make([]byte, 16)}
		c.Transmit(testutil.Hex("00 A4 04 00 07 D2 76 00 00 85 01 01 00"), nil)
		if len(c.Transmit(first, nil)) < 2 || len(c.Transmit(second, nil)) < 2 || !bytes.Equal(c.Container, container) {
			t.Fatal("no status word, or the container has changed")
		}
	})
}
