package script

import (
	"bytes"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

const sample = `00 A4 00 0C 02 2F E2 = 90 00 (ICCID)   # a remark
(iccid) 00b0???? ?? = 98 10 90 00
00 B0 * = 69 86

80 CA * 00 = 01 90 00
80 CA * = 02 90 00
`

func TestTheFirstRowThatFitsAnswers(t *testing.T) {
	card, err := Parse(sample, 1)
	testutil.Must(t, err)
	for _, exchange := range []string{
		"00 B0 00 00 02 > 69 86", "00 A4 00 0C 02 2F E2 00 > 6D 00", "00 A4 00 0C 02 2F E2 > 90 00",
		"00 B0 12 34 02 > 98 10 90 00", "00 B0 12 34 > 69 86", "00 B0 00 00 02 > 98 10 90 00",
		"80 CA 00 > 01 90 00", "80 CA 01 02 00 > 01 90 00", "80 CA > 02 90 00", "80 > 6D 00", "off", "00 B0 00 00 02 > 69 86",
	} {
		if command, want, ok := strings.Cut(exchange, ">"); !ok {
			card.PowerOff()
		} else if got := card.Transmit(testutil.Hex(command), nil); !bytes.Equal(got, testutil.Hex(want)) {
			t.Errorf("%s: got % X", exchange, got)
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	for row, want := range map[string]string{
		"00 A4 > 90 00": "command = reply", "00 A = 90 00": "in the command", "0? = 90 00": "in the command", "00 = ?? 90 00": "in the reply",
		"00 = 90": "ends with a status", "= 90 00": "no bytes", "* 00 * = 90 00": "one *", "(a 00 = 90 00": "round brackets",
		"00 = 90 00 (a) 00": "round brackets", "(a) 00 = 90 00 (b)": "leads to the state (a)", "# only this": "no row",
	} {
		if _, err := Parse("\n"+row, 6); err == nil || !strings.HasPrefix(err.Error(), "line 7: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", row, err)
		}
	}
}

func FuzzScript(f *testing.F) {
	f.Add(sample, []byte{0x80, 0xCA, 0})
	f.Fuzz(func(t *testing.T, s string, command []byte) {
		card, _ := Parse(s, 1)
		if reply := card.Transmit(command, nil); len(reply) < 2 {
			t.Fatalf("the reply % X has no status", reply)
		}
	})
}
