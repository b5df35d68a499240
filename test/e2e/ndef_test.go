package e2e

import (
	"strings"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/pcscd"
)

// ndefCommand runs "goifd ndef" with an answer to its question, and checks that it prints each part.
func ndefCommand(t *testing.T, succeeds bool, answer, line string, parts ...string) {
	t.Helper()
	out, err := pcscd.Try(t, answer, pcscd.Tool(), append([]string{"ndef"}, strings.Fields(line)...)...)
	for _, part := range append(parts, "") {
		if (err == nil) != succeeds || !strings.Contains(out, part) {
			t.Fatalf("%s: %v, want %q in\n%s", line, err, part, out)
		}
	}
}

func TestNDEFOnMemoryCards(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	d.insert(t, 0, family.ByName("sle4442"))
	ndefCommand(t, false, "", "read", "contact memory card")
	ndefCommand(t, false, "", "write", "either --url or --text")
	ndefCommand(t, false, "", "write --url example.com", "scheme")

	d.insert(t, 1, family.ByName("ntag213"))
	ndefCommand(t, true, "", "read", "The message is empty.")
	ndefCommand(t, true, "", "write -r contactless --url https://example.com/a", "Wrote 18 of the card's 137 bytes")
	ndefCommand(t, false, "", "write --text "+strings.Repeat("x", 131), "takes 138 bytes, and the card has room for 137", "nothing was written")
	ndefCommand(t, true, "", "read", "url: https://example.com/a\n")
	connectScripted(t, d.slots[1]).play("FF B0 00 04 10 > 01 03 A0 0C 34 03 12 D1 01 0E 55 04 65 78 61 6D 90 00")

	d.insert(t, 1, family.ByName("mifare1k"))
	ndefCommand(t, false, "", "write --text Zoë", "format the card", "--yes", "nothing was written")
	ndefCommand(t, false, "", "read", "not formatted")
	ndefCommand(t, true, "y\n", "write --lang nl --text Zoë\x1b[2J")
	ndefCommand(t, true, "", "read", `text (nl): Zoë\x1b[2J`)
	ndefCommand(t, true, "", "read --json", `"tag": "classic"`, `"text": "Zoë\u001b[2J"`, `"language": "nl"`)

	d.insert(t, 1, family.ByName("ultralight"))
	ndefCommand(t, true, "", "write --yes --url tel:+15550100", "format the tag")
	ndefCommand(t, true, "", "read", "url: tel:+15550100")
}

func TestOpenSCExplorerReadsTheTestApplication(t *testing.T) {
	d := startCardDesk(t, t.TempDir(), pcscd.Options{})
	d.insert(t, 0, family.ByName("iso7816")).play("00 D6 00 00 05 68 65 6C 6C 6F > 90 00")
	out, err := pcscd.Try(t, "info 0101\ncat 0101\n", "opensc-explorer", "--reader", "0", "--card-driver", "default")
	if err != nil || !strings.Contains(out, "32767 bytes") || !strings.Contains(out, "00000000: 68 65 6C 6C 6F") || !strings.Contains(out, "00007FF0:") {
		t.Errorf("%v\n%.900s", err, out)
	}
}
