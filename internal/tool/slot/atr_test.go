package slot

import (
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestATRsInWords(t *testing.T) {
	for atr, want := range map[string]string{
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A": "MIFARE Classic 1K",
		"3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 03 00 00 00 00 68": "MIFARE Ultralight",
		"3B 04 A2 13 10 91": "SLE4432 or SLE4442 memory card",
		"3B 04 1B F4 3F 54": "memory card",
		"3B 81 80 01 80 80": "processor card; T=0, T=1; F=372, D=1; historical bytes 80",
		"3B 6E 00 00 45 73 74 45 49 44 20 76 65 72 20 31 2E 30": `processor card; T=0; F=372, D=1; historical bytes "EstEID ver 1.0"`,
		"3B 90 96 81 1F 03 9B": "processor card; T=1; F=512, D=32; 5 V, 3 V",
	} {
		card := DescribeATR(testutil.Hex(atr))
		if got := strings.Join(append([]string{card.Kind}, card.Details()...), "; "); got != want {
			t.Errorf("%s: %q, want %q", atr, got, want)
		}
	}
}

func FuzzATRsInWords(f *testing.F) {
	f.Add(testutil.Hex("3B 88 80 01 80 4F 0C A0 00 00 03 06"))
	f.Fuzz(func(t *testing.T, atr []byte) {
		if card := DescribeATR(atr); card.Kind == "" || strings.ContainsAny(strings.Join(card.Details(), ""), "\x1b\n") {
			t.Errorf("%+v", card)
		}
	})
}
