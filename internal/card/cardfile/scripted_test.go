package cardfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/readers"
)

const scriptedHead, scriptedRows = "format = 1\ntype = scripted\n", "[ Script ]  # rows\n00 A4 * = 90 00"

func TestAScriptedCardFitsTheSlotsThatItHasAnAnswerFor(t *testing.T) {
	const contact, contactless = "3B 02 14 50", "3B 81 80 01 80 80"
	for keys, want := range map[string][3]string{
		"atr = " + contact:                              {contact, contact, "needs an ats"},
		"ats = 06 75 77 81 02 80\nuid = 08 01 02 03":    {"needs an atr", "needs an atr", contactless},
		"ats = 06 75 77 81 02 80\natr = " + contact:     {contact, contact, contactless},
		"atr = " + contactless + "\nuid = 08 01 02 03 ": {contactless, contactless, contactless},
	} {
		path := filepath.Join(t.TempDir(), "a.card")
		again := Format(mustParse(t, scriptedHead+keys+"\n"+scriptedRows).Image())
		testutil.Must(t, os.WriteFile(path, again, 0o600))
		for i, role := range []readers.Role{readers.Contact, readers.SAM, readers.Contactless} {
			f, err := ReadFor(role, path)
			got := fmt.Sprint(err)
			if err == nil && f.Image().Script == "00 A4 * = 90 00" {
				got = fmt.Sprintf("% X", f.Image().ATR())
			}
			if !strings.Contains(got, want[i]) {
				t.Errorf("%q in the %v slot: %s", keys, role, got)
			}
		}
	}
}

func TestErrorsInAScriptedCard(t *testing.T) {
	for rest, want := range map[string]string{
		scriptedRows:                                "line 3: a scripted card needs an atr or an ats",
		"atr = 3B 00\n":                             "line 3: the rows of a scripted card go under [script]",
		"atr = 3B 00\n00 A4 = 90 00\n":              "go under [script]",
		"atr = 3B 00\n[memory]\n":                   "go under [script]",
		"atr = 3B 00\n[script]\n":                   "line 4: the script has no row",
		"ats = 05 00\n" + scriptedRows:              "line 3: an ATS starts",
		"atr = 3B 00\n" + scriptedRows + "\n00 = 9": "line 6: in the reply",
	} {
		if _, err := Parse(scriptedHead + rest); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", rest, err)
		}
	}
}
