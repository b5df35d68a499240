package send

import (
	"fmt"
	"strings"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
)

func TestAnAPDUInPiecesIsNeverSentAsSeveral(t *testing.T) {
	for typed, want := range map[string]string{
		"FF|CA|00|00|00":            "[FFCA000000]",
		"ffca000000|00 84 00 00 08": "[FFCA000000 0084000008]",
		"60":                        "[60]",
		"00A40400|02|3F00":          "argument 2 is too short",
		"FF|CA|00":                  "argument 1 is too short",
		"FFCA000000|":               "argument 2: an APDU cannot have 0 bytes",
		"FFCA00000":                 "argument 1: hex group 1 has 9 digits",
	} {
		if commands, err := ParseArguments(strings.Split(typed, "|")); !strings.Contains(fmt.Sprintf("%X %v", commands, err), want) {
			t.Errorf("%q: %X, %v", typed, commands, err)
		}
	}
}

func TestAScriptIsReadWholeOrNotAtAll(t *testing.T) {
	for script, want := range map[string]string{
		"\uFEFF# T\xFCr\r\n\r\nFF:CA:00:00:00 // UID\r\n0xFF, 0xB0 \\\r\n 00 04 10\r\n60": "[FFCA000000 FFB0000410 60]",
		"FFCA000000\nreset\n": "[] line 2: 'r' is not a hex digit",
		"FFCA000000 \\\n":     "[] the last line ends in a backslash",
		"# nothing\n":         "[] there is no APDU",
	} {
		if commands, err := Read(strings.NewReader(script)); !strings.HasPrefix(fmt.Sprintf("%X %v", commands, err), want) {
			t.Errorf("%q: %X, %v", script, commands, err)
		}
	}
}

func TestStatusesInWords(t *testing.T) {
	const present = "FF 20 00 00 03 FF FF FF"
	for _, c := range []struct {
		glossary
		command string
		status  family.Status
		want    string
	}{
		{glossary{family.SLE4442, native}, present, 0x9007, "the code is right"},
		{glossary{family.SLE4442, native}, present, 0x9006, "wrong code; tries left: 2"},
		{glossary{family.SLE4442, native}, present, 0x9000, "the card is locked"},
		{glossary{family.SLE4442, portable}, present, 0x9000, "the code is right"},
		{glossary{family.SLE4442, unknown}, present, 0x9000, "locked or"},
		{glossary{family.SLE4428, native}, present, 0x9007, "wrong code; tries left: 3"},
		{glossary{family.SLE4428, native}, present, 0x90FF, "the code is right"},
		{glossary{family.SLE4436, native}, present, 0x9000, "does not tell"},
		{glossary{}, "FF B0 00 04 10", 0x6300, "the operation failed"},
		{glossary{}, "00 20 00 80", 0x63C2, "tries left: 2"},
		{glossary{}, "00 A4 04 00", 0x6100, "256 more bytes"},
		{glossary{}, "00 A4 04 00", 0x6A82, "no such file"},
		{glossary{}, "00 A4 04 00", 0x69F0, "not allowed"},
	} {
		if got := c.explain(testutil.Hex(c.command), c.status); !strings.Contains(got, c.want) {
			t.Errorf("%s, %v: %q, want %q", c.command, c.status, got, c.want)
		}
	}
	var g glossary
	g.explain(testutil.Hex("FF A4 00 00 01 06"), family.OK)
	if g.family != family.SLE4442 {
		t.Errorf("Select Card Type gave %v", g.family)
	}
}

func FuzzScripts(f *testing.F) {
	f.Add("FF A4 00 00 01 06 # a\nFF 20 \\\n00 00\n60", uint16(0x9000))
	f.Fuzz(func(t *testing.T, script string, status uint16) {
		commands, _ := Read(strings.NewReader(script))
		var g glossary
		for _, command := range commands {
			if len(command) == 0 || g.explain(command, family.Status(status)) == "" {
				t.Errorf("%X", commands)
			}
		}
	})
}
