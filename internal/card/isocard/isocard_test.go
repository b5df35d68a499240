package isocard

import (
	"bytes"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestCommands(t *testing.T) {
	c := New(nil)
	for _, step := range [][2]string{
		{"00 A4 04 00 06 F0 67 6F 69 66 64 00", "6F 08 84 06 F0 67 6F 69 66 64 9000"},
		{"00 A4 00 0C 02 3F 00", "9000"},
		{"00 A4 00 0C 02 3F 01", "6A82"},
		{"00 A4 08 00 02 01 01 00", "6F 0B 83 02 01 01 82 01 01 80 02 7F FF 9000"},
		{"00 A4 08 0C 04 3F 00 01 01", "9000"},
		{"00 A4 09 0C 02 01 01", "9000"},
		{"00 A4 08 0C 04 01 01 01 01", "6A82"},
		{"00 D6 01 00 00 00 02 AA BB", "9000"},
		{"00 B0 00 FF 00 00 03", "00 AA BB 9000"},
		{"00 D6 01 00 03 AA BB", "6700"},
		{"80 D2 00 00 00 00 01 AA 00 00", "AA 9000"},
		{"80 E0 00 03", "00 01 02 9000"},
		{"80 40 00 00 01 AA", "00000001 AA 9000"},
		{"00 20 00 00 01 00", "63C2"},
		{"00 24 00 00 05 31 32 33 34 39", "9000"},
		{"00 20 00 00 04 31 32 33 34", "63C2"},
		{"00 20 00 00", "63C2"},
		{"00 20 00 00 01 00", "63C1"},
		{"00 20 00 00 01 00", "63C0"},
		{"00 20 00 00 01 39", "6983"},
		{"00 10 00 00", "6D00"},
		{"A0 A4 00 00", "6E00"},
	} {
		if got := c.Transmit(testutil.Hex(step[0]), nil); !bytes.Equal(got, testutil.Hex(step[1])) {
			t.Errorf("%s: got % X, want %s", step[0], got, step[1])
		}
	}
	if got := c.Transmit(testutil.Hex("00 B0 00 00 00 00 00"), nil); len(got) != 65538 {
		t.Errorf("the longest read gave %d bytes", len(got))
	}
}

func TestLongT0AnswerComesInPieces(t *testing.T) {
	c := New(nil)
	c.T0 = true
	got := c.Transmit(testutil.Hex("80 E0 02 58"), nil)
	for n := len(got) - 2; got[n] == 0x61; n = len(got) - 2 {
		got = c.Transmit([]byte{0, 0xC0, 0, 0, got[n+1]}, got[:n])
	}
	if !bytes.Equal(got, append(Pattern(600), 0x90, 0)) || c.Runs() != 1 {
		t.Errorf("%d bytes from %d runs", len(got), c.Runs())
	}
}

func FuzzTransmit(f *testing.F) {
	f.Add(true, testutil.Hex("80 D2 00 00 01 AA"), testutil.Hex("00 C0 00 00 01"))
	f.Fuzz(func(t *testing.T, t0 bool, first, second []byte) {
		c := New(nil)
		c.T0 = t0
		if len(c.Transmit(first, nil)) < 2 || len(c.Transmit(second, nil)) < 2 {
			t.Fatal("no status word")
		}
	})
}
