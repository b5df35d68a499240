package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/tool/cardview"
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
		var view cardview.View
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
	cardTool(t, 0, "show a.eml", "mifare1k")
	cardTool(t, 1, "import a.card b.card", "is a card file already")
	cardTool(t, 1, "restore --key FFFF a.card", "6 bytes, not 2")
	cardTool(t, 1, "restore --code 12345 a.card", "--code")
	if left, _ := filepath.Glob("b.card"); left != nil {
		t.Error("a command that failed left a file")
	}
}

func TestAPartOfATypesNameBringsUpEveryTypeThatItFits(t *testing.T) {
	t.Chdir(t.TempDir())
	const classics = `did you mean "mifaremini", "mifare1k", "mifareplus2k" or "mifare4k"?`
	cardTool(t, 1, "new mifare x", classics)
	cardTool(t, 1, "new MIFARE-Classic x", classics)
	cardTool(t, 1, "show --type ntag x", `did you mean "ntag213", "ntag215" or "ntag216"?`)
	cardTool(t, 1, "new 1 x", `unknown card type "1". The types are`)
}

func TestCardExportAndImportGoRound(t *testing.T) {
	t.Chdir(t.TempDir())
	cardTool(t, 0, "new mifare4k a.card")
	for _, dump := range []string{"a.mfd", "a.bin", "a.eml", "a.mct", "a.json", "a.nfc"} {
		cardTool(t, 0, "export a.card "+dump)
		cardTool(t, 0, "import -f "+dump+" b.card", "as type mifare4k")
		if cardTool(t, 0, "show a.card") != cardTool(t, 0, "show b.card") {
			t.Errorf("%s changes the card", dump)
		}
	}
	cardTool(t, 0, "import --type at24c32 a.bin c.card")
	cardTool(t, 0, "show c.card", "at24c32", "0030  FF FF FF FF FF FF FF 07 80 69")
}

func TestCardFilesAreNoMoreReadableThanUmaskAndSource(t *testing.T) {
	t.Chdir(t.TempDir())
	defer syscall.Umask(syscall.Umask(0))
	for _, c := range []struct {
		umask int
		line  string
		want  os.FileMode
	}{
		{0o077, "new mifare1k private.card", 0o600},
		{0o002, "new mifare1k open.card", 0o664},
		{0o002, "export private.card private.mfd", 0o600},
		{0o002, "import private.mfd a.card", 0o600},
		{0o027, "export open.card a.json", 0o640},
		{0o002, "import a.json b.card", 0o660},
		{0o002, "import -f private.mfd open.card", 0o600},
	} {
		syscall.Umask(c.umask)
		cardTool(t, 0, c.line)
		if info, err := os.Stat(c.line[strings.LastIndex(c.line, " ")+1:]); err != nil || info.Mode() != c.want {
			t.Errorf("%s: %v, %v", c.line, info.Mode(), err)
		}
	}
}

func TestNoFormatGoesUnderAnothersExtension(t *testing.T) {
	t.Chdir(t.TempDir())
	cardTool(t, 0, "new sle4428 a.card")
	for _, name := range []string{"a.json", "a.nfc", "a.mct"} {
		cardTool(t, 1, "export a.card "+name, "cannot hold a card of type sle4428")
	}
	cardTool(t, 1, "export a.card a.keys", "writes no .keys files")
	cardTool(t, 1, "new sle4442 b.bin", "only the main memory")
	cardTool(t, 1, "dump --type sle4442 b.eml", "only the main memory")
	cardTool(t, 0, "new mifare1k b.nfc")
	cardTool(t, 0, "import b.nfc b.json", "Flipper")
	cardTool(t, 0, "import b.json b.card", "Proxmark3")
}
