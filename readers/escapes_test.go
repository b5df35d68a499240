package readers

import (
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestEachModelAllowsItsOwnManual(t *testing.T) {
	for _, c := range []struct {
		model         *Model
		command, want string
	}{
		{ACR1281U, "E0 00 00 18 00", ""},
		{ACR1281U, "E0 00 00 33 00", ""},
		{ACR1281U, "E0 00 00 09 04 01 00 02 00", ""},
		{ACR1281U, "E0 00 00 25 01 00", "not in the manual"},
		{ACR1281U, "E0 00 00 29 01", "length"},
		{ACR1281U, "E0 00 00 29 02 00 00", "length"},
		{ACR1281U, "44 80", "not in the manual"},
		{ACR1281U, "", "not in the manual"},
		{ACR1281S, "E0 00 00 25 01 00", ""},
		{ACR1281S, "E0 00 00 2E 02 01 01", ""},
		{ACR1281S, "44 84", ""},
		{ACM1281U, "E0 00 00 22 01 0A", ""},
		{ACM1281U, "E0 00 00 2B 00", "not in the manual"},
		{ACR3901U, "0D 01 01", ""},
		{ACR3901U, "07 20 00", "changes a key"},
		{Jinmuyu, "02 00", "not in the manual"},
		{Unknown, "E0 00 00 18 00", "not in the manual"},
	} {
		err := c.model.CheckEscape(testutil.Hex(c.command))
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s, %s: %v", c.model.Name, c.command, err)
		}
	}
}

func FuzzCheckEscape(f *testing.F) {
	f.Add(testutil.Hex("E0 00 00 29 01 03"))
	f.Add(testutil.Hex("07 00"))
	f.Fuzz(func(t *testing.T, command []byte) {
		for _, m := range table {
			if m.CheckEscape(command) == nil && (len(command) > 9 || command[0] == 0x07) {
				t.Fatalf("%s allows %X", m.Name, command)
			}
		}
	})
}
