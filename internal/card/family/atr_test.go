package family

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

// The list comes with pcsc-tools. An entry is an ATR, in which ".." is any byte, and lines that describe it.
func TestEveryStorageCardInTheListOfPcscTools(t *testing.T) {
	list, err := os.ReadFile("/usr/share/pcsc/smartcard_list.txt")
	if err != nil {
		t.Fatal(err)
	}
	entries := regexp.MustCompile(`(?m)^(3B 8F 80 01 80 4F 0C A0 00 00 03 06(?: [0-9A-F.]{2}){8})\n((?:\t.*\n)+)`).FindAllStringSubmatch(string(list), -1)
	if len(entries) < 50 {
		t.Fatalf("only %d entries", len(entries))
	}
	for _, entry := range entries {
		var want *Family
		switch text := strings.ToLower(entry[2]); {
		case strings.HasPrefix(entry[1][3*13:], "00 00"): // no name: cards of every kind have this ATR
		case strings.Contains(text, "ultralight"), strings.Contains(text, "smart tags"):
			want = Ultralight
		case strings.Contains(text, "mifare"):
			want = Classic
		}
		for _, anyByte := range []string{"00", "03"} {
			atr := strings.ReplaceAll(strings.Replace(entry[1], ".. .. 00", "00 00 00", 1), "..", anyByte)
			if got := FromATR(testutil.Hex(atr)); got.Family != want || want != nil && got.Chip == "" && !strings.Contains(entry[2], "SL2") {
				t.Errorf("%s is taken for %+v:\n%s", atr, got, entry[2])
			}
		}
	}
}
