package ifd

import "testing"

func TestTheTraceMasksRepliesThatMayRepeatACode(t *testing.T) {
	for _, c := range []struct {
		command string
		clients bool
		want    string
	}{
		{"FF B0 00 20 02", true, "C0 DE 90 00"},
		{"FF B0 00 20 02", false, "(masked) 90 00"},
		{"FF B0 03 FD 02", true, "(masked) 90 00"},
		{"FF B1 00 00 03", true, "(masked) 90 00"},
		{"00 B0 03 FE 02", true, "C0 DE 90 00"},
	} {
		if got := showReply(hex(c.command), hex("C0 DE 90 00"), c.clients); got != c.want {
			t.Errorf("%+v: %q", c, got)
		}
	}
}
