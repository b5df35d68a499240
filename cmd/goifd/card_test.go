package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// cardTool runs "goifd card" and checks its status and that it prints every one of the parts.
func cardTool(t *testing.T, status int, line string, parts ...string) string {
	t.Helper()
	var out bytes.Buffer
	if got := run(append([]string{"card"}, strings.Fields(line)...), strings.NewReader(""), &out, &out); got != status {
		t.Fatalf("%s: status %d\n%s", line, got, &out)
	}
	for _, part := range parts {
		if !strings.Contains(out.String(), part) {
			t.Errorf("%s: no %q in\n%s", line, part, &out)
		}
	}
	return out.String()
}

func TestCardNewAndShowKnowEveryType(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range family.Names() {
		cardTool(t, 0, "new "+strings.ToUpper(name)+" "+name)
		cardTool(t, 0, "show "+name, "type     "+name)
		var view cardView
		if err := json.Unmarshal([]byte(cardTool(t, 0, "show --json "+name)), &view); err != nil || len(view.Zones) != len(family.ByName(name).Zones) {
			t.Errorf("%s: %d zones, %v", name, len(view.Zones), err)
		}
	}
	cardTool(t, 0, "show sle4428", "try counter (8 of 8 left)\n  03FD", "(locked: 00-07, 15-1A)", "ATR header\n  0000  92 23 10 91")
	cardTool(t, 0, "show mifare4k", "trailer 39 (key A, access bits, key B)\n  0FF0  FF FF FF FF FF FF FF 07 80 69")
	cardTool(t, 0, "show sle4404", "inferred")
}

func TestCardNewGivesEachCardItsOwnUID(t *testing.T) {
	t.Chdir(t.TempDir())
	cardTool(t, 0, "new ultralight a")
	cardTool(t, 0, "new ultralight b")
	if cardTool(t, 0, "show a") == cardTool(t, 0, "show b") {
		t.Error("two cards have one UID")
	}
	cardTool(t, 0, "new mifare1k --uid 01:02:04:08 c")
	cardTool(t, 0, "show c", "uid      01 02 04 08", "0000  01 02 04 08 0F 08 04 00")
}

func TestCardCommandsLoseNothingAndSayWhatToDo(t *testing.T) {
	t.Chdir(t.TempDir())
	cardTool(t, 0, "new sle4442 a.card")
	cardTool(t, 1, "new mifare1k a.card", "a.card exists; --force")
	cardTool(t, 1, "dump a.card", "a.card exists; --force")
	cardTool(t, 0, "show a.card", "sle4442")
	cardTool(t, 0, "new --force mifare1k a.card")
	cardTool(t, 1, "new mifare1 b.card", `did you mean "mifare1k"?`, "at24c1024")
	cardTool(t, 1, "new mifare1k --uid 0102 b.card", "4 or 7 bytes, not 2")
	cardTool(t, 1, "new sle4442 --uid 01020304 b.card", "has no UID")
	cardTool(t, 1, "new sle4442 nowhere/b.card", "nowhere/b.card", "no such file")
	cardTool(t, 1, "export a.eml a.card", "the card file comes first")
	cardTool(t, 0, "export a.card a.eml")
	cardTool(t, 1, "show a.eml", "a.eml: line 1", "goifd card import")
	cardTool(t, 1, "import a.card b.card", "is a card file already")
	cardTool(t, 1, "restore --key FFFF a.card", "6 bytes, not 2")
	cardTool(t, 1, "restore --code 12345 a.card", "--code")
	if left, _ := filepath.Glob("b.card"); left != nil {
		t.Error("a command that failed left a file")
	}
}

func TestCardExportAndImportGoRound(t *testing.T) {
	t.Chdir(t.TempDir())
	cardTool(t, 0, "new mifare4k a.card")
	for _, dump := range []string{"a.mfd", "a.bin", "a.eml"} {
		cardTool(t, 0, "export a.card "+dump)
		cardTool(t, 0, "import -f "+dump+" b.card")
		if cardTool(t, 0, "show a.card") != cardTool(t, 0, "show b.card") {
			t.Errorf("%s changes the card", dump)
		}
	}
	cardTool(t, 0, "import --type at24c32 a.bin c.card")
	cardTool(t, 0, "show c.card", "at24c32", "0030  FF FF FF FF FF FF FF 07 80 69")
}

func TestKeyFilesAsPeopleSaveThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	for content, want := range map[string]string{
		"\uFEFF# the door\r\nffffffffffff\r\n\r\nA0:A1:A2:A3:A4:A5 # directory": "2 keys",
		string(cardfile.Format(family.ByName("mifare1k").New())):                "1 keys",
		string(cardfile.Format(family.ByName("sle4442").New())):                 "has no MIFARE key",
		"FFFFFFFFFFFF\nFFFF\n": "line 2: a MIFARE key has 6 bytes",
	} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		keys, err := readMifareKeys(path)
		got := string(rune('0'+len(keys))) + " keys"
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
