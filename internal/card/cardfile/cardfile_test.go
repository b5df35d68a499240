package cardfile

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
)

var hex = testutil.Hex

func mustParse(t rapid.TB, s string) *File {
	t.Helper()
	f, err := Parse(s)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func newText(name string) string { return string(Format(family.ByName(name).New())) }

func updated(t rapid.TB, f *File, image *family.Image) (text string) {
	t.Helper()
	if err := f.Update(image, func(b []byte) error { text = string(b); return nil }); err != nil {
		t.Fatal(err)
	}
	return text
}

// The samples are frozen: users have such files. Never make them anew.
func TestVersion1SamplesStillRead(t *testing.T) {
	paths, _ := filepath.Glob("testdata/version1/*.card")
	families := map[*family.Family]bool{}
	for _, path := range paths {
		f, err := Read(path)
		if err != nil {
			t.Fatal(err)
		}
		chip := family.ByName(strings.TrimSuffix(filepath.Base(path), ".card"))
		if families[chip.Family] = true; f.image.Chip != chip || !f.image.Equal(chip.Unknown()) {
			t.Errorf("%s is no longer a new %s", path, chip.Name)
		}
	}
	for _, chip := range family.Chips() {
		if !families[chip.Family] {
			t.Errorf("no sample of the family %s", chip.Family.Name)
		}
	}
}

const typed = `
  Format = "1"   # the first version
TYPE=SLE-4442
[ Memory ]
# Zoë's card
0x04-0xFE = 0x5a
0 = a2:13:10:91
FFh = 01h
[protection]
0000 = FFFFFFFE
[security]
1 = ?? ??, ??
0 = 03`

func TestEveryFormOfVersion1(t *testing.T) {
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(typed)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, data := range map[string]string{
		"plain": typed, "BOM and CRLF": "\uFEFF" + strings.ReplaceAll(typed, "\n", "\r\n"), "UTF-16": string(wide),
		"tabs": strings.ReplaceAll(typed, " ", "\t"),
	} {
		path := filepath.Join(t.TempDir(), "a.card")
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
		f, err := Read(path)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		image := f.Image()
		if got := Hex(image, image.Whole(family.Memory)); got != "A2 13 10 91 "+strings.Repeat("5A ", 251)+"01" ||
			Hex(image, image.Whole(family.Security)) != "03 ?? ?? ??" || !bytes.Equal(image.Parts[family.Security], hex("03 FF FF FF")) ||
			!bytes.Equal(image.Parts[family.Protection], hex("FF FF FF FE")) {
			t.Errorf("%s: read as\n%s", name, Format(image))
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	const head, tag = "format = 1\ntype = at24c01\n[memory]\n", "format = 1\ntype = desfire\n"
	for text, want := range map[string]string{
		"":                                      "line 1: the file ends before",
		"\n00112233\n":                          "line 2: a card file starts with",
		"format = 2\n":                          `line 1: format "2" is not known`,
		"format = 1\nuid = 00\n":                `line 2: "type = ..." must follow`,
		"format = 1\ntype = sle442\n":           `line 2: unknown card type "sle442"; did you mean "sle44`,
		"format = 1\ntype = at24c01\n[memry]":   `line 3: unknown section "memry"; did you mean "memory"?`,
		"format = 1\ntype = at24c01\n00 = FF":   "line 3: type at24c01 has no key",
		head:                                    "line 3: the file ends without the bytes of [memory]",
		head + "00 FF FF":                       "line 4: expected",
		head + "00 = FF GG":                     "line 4: 'g' is not a hex digit",
		head + "00 = FF F":                      "line 4: hex group 2 has 1 digits",
		head + "00 =":                           "line 4: the row has no bytes",
		head + "uid = 00":                       `line 4: "uid" is not an address`,
		head + "7F = 00 00":                     "line 4: the row passes the end of [memory], whose last address is 007F",
		head + "00-FFFFFF = 00":                 "line 4: the row passes the end",
		head + "10-00 = 00":                     "line 4: a range goes upwards",
		head + "00-7F = 00 11":                  "line 4: a range goes upwards and takes one byte",
		head + "00-7F = 00\n\n10 = 00":          "line 6: address 0010 is given twice",
		head + "\n#\n00-0F = 00\n20-7F = 00\n":  "no row gives address 0010 of [memory], which follows the row on line 6",
		tag + "uid = 01 02":                     "line 3: the uid of type desfire has 7 bytes, not 2",
		tag + "ats = 05 75":                     "line 3: an ATS starts with its own length",
		tag + "ats = 01\nats = 01":              "line 4: ats is given twice",
		tag + "udi = 01":                        `line 3: unknown key "udi"; did you mean "uid"?`,
		tag + "ats = 01\n":                      "line 3: the file ends without the key uid",
		"format = 1\ntype = iso7816\natr = 00 ": "line 3: ",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestAFileCutShortIsNeverAnotherCard(t *testing.T) {
	for _, name := range []string{"sle4442", "at24c1024", "ultralight", "desfire", "iso7816", "iso14443b"} {
		whole := newText(name)
		for n := range len(whole) {
			if f, err := Parse(whole[:n]); err == nil && !f.image.Equal(family.ByName(name).New()) || err == nil && n < len(whole)-20 {
				t.Errorf("%s: the first %d of %d bytes are accepted", name, n, len(whole))
			}
		}
	}
}

func TestASaveChangesOnlyItsOwnLines(t *testing.T) {
	f := mustParse(t, typed)
	image := f.Image()
	image.Parts[family.Security][0] = 7
	image.Parts[family.Security][2] = 0x12
	want := strings.NewReplacer("1 = ?? ??, ??", "0001 = ?? 12 ??", "\n0 = 03", "\n0000 = 07\n").Replace(typed)
	if got := updated(t, f, image); got != want {
		t.Errorf("got %s", got)
	}

	f = mustParse(t, "format = 1\ntype = at24c1024\n[memory]\n0-1FFFF = FF # all of it\n# the end")
	image = f.Image()
	image.Parts[family.Memory][0x1001] = 0
	want = "format = 1\ntype = at24c1024\n[memory]\n0000-0FFF = FF  # all of it\n1000 = FF 00" + strings.Repeat(" FF", 14) + "\n1010-1FFFF = FF\n# the end"
	if got := updated(t, f, image); got != want {
		t.Errorf("got %s", got)
	}
}

func TestAFailedSaveIsForgotten(t *testing.T) {
	f := mustParse(t, newText("iso7816"))
	image := f.Image()
	image.Parts[family.Memory][0] = 1
	if f.Update(image, func([]byte) error { return errors.New("full") }) == nil || string(f.Text()) != newText("iso7816") {
		t.Error("the text changed")
	}
	image.Parts[family.PIN] = make([]byte, 256)
	if f.Update(image, nil) == nil {
		t.Error("a PIN that could not be read again was saved")
	}
	small := newText("at24c1024")
	f = mustParse(t, small+strings.Repeat("\n", MaxSize-len(small)))
	image = f.Image()
	image.Parts[family.Memory][0] = 1
	if err := f.Update(image, nil); err == nil || !strings.Contains(err.Error(), "4 MiB") {
		t.Errorf("a file too large to be read again: %v", err)
	}
}

func TestSavesReadBackAsTheCard(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		image := rapid.SampledFrom(family.Chips()).Draw(t, "chip").New()
		f := mustParse(t, string(Format(image)))
		for range 3 {
			if part := rapid.SampledFrom(image.Chip.Parts).Draw(t, "part"); part.Addressed() {
				at := rapid.IntRange(0, image.Chip.Size(part)-1).Draw(t, "address")
				image.Set(part, at, bytes.Repeat([]byte{rapid.Byte().Draw(t, "value")}, rapid.IntRange(1, 600).Draw(t, "length")))
			}
			if !mustParse(t, updated(t, f, image)).image.Equal(image) || !mustParse(t, string(Format(image))).image.Equal(image) {
				t.Fatal("it reads back as another card")
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"sle4442", "at24c1024", "desfire", "iso14443b", "scripted"} {
		f.Add(newText(name))
	}
	f.Add(typed)
	numbered := regexp.MustCompile(`^line \d+: `)
	f.Fuzz(func(t *testing.T, s string) {
		file, err := Parse(s)
		if err != nil {
			if !numbered.MatchString(err.Error()) {
				t.Fatal(err)
			}
			return
		}
		image := file.Image()
		if string(file.Text()) != s || len(image.ATR()) == 0 {
			t.Fatal("the text is not kept, or the card has no ATR")
		}
		if memory := image.Parts[family.Memory]; len(memory) > 0 {
			memory[len(s)%len(memory)]++
		}
		if !mustParse(t, updated(t, file, image)).image.Equal(image) {
			t.Fatal("a save reads back as another card")
		}
	})
}

func TestTheManualsExampleIsACard(t *testing.T) {
	page, err := os.ReadFile("../../../docs/card-files.md")
	if err != nil {
		t.Fatal(err)
	}
	example := regexp.MustCompile("(?s)```\n(format = .*?)```").FindSubmatch(page)
	if example == nil || !(family.State{Image: mustParse(t, string(example[1])).image}).Locked(3) {
		t.Error("the example is missing, or its header is not locked")
	}
}
