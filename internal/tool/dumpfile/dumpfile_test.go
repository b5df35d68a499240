package dumpfile

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/internal/rig/testutil"
)

var hex = cardtest.Hex

func blank(name string) *family.Image { return family.ByName(name).New() }

func exported(name string, image *family.Image) string {
	return string(encode(Output{Path: name, Export: true}.format(), image))
}

func decoded(t rapid.TB, name, data string, o Options) *Card {
	t.Helper()
	card, err := Decode(name, []byte(data), o)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return card
}

func hexAt(c *Card, at, n int) string {
	return cardfile.Hex(c.Image, family.Span{Address: at, Length: n})
}

var dumpNames = []string{"a.bin", "a.MFD", "a.eml", "a.txt", "a.mct", "a.json", "a.nfc"}

func TestADumpComesBackAsItsOwnTypeOrAsksForIt(t *testing.T) {
	for _, chip := range family.Chips() {
		image := chip.New()
		copy(image.Parts[family.Protection], chip.Unknown().Parts[family.Protection]) // which no dump holds
		for _, name := range dumpNames {
			if (Output{Path: name, Export: true}).Check(chip) != nil {
				continue
			}
			data := exported(name, image)
			if !decoded(t, name, data, Options{Chip: chip}).Equal(image) {
				t.Errorf("%s as %s changes", chip.Name, name)
			}
			got, err := Decode(name, []byte(data), Options{})
			mifare := chip.Family == family.Classic || chip.Family == family.Ultralight
			if err == nil && (got.Chip.Family != chip.Family || mifare && got.Chip != chip) ||
				err != nil && (mifare || !strings.Contains(err.Error(), "--type")) {
				t.Errorf("%s as %s: %v, %v", chip.Name, name, got, err)
			}
		}
	}
}

func TestNoFormatTurnsAnUnknownKeyIntoAKnownOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		card := &Card{Image: blank("mifaremini")}
		for _, trailer := range family.Trailers(card.Chip) {
			card.Set(family.Memory, family.AccessSpan(trailer).Address, hex("78 77 88"))
			for _, key := range []family.Keys{family.WithA, family.WithB} {
				if s := family.KeySpan(trailer, key); rapid.Bool().Draw(t, "unknown") {
					card.forget(s)
				} else {
					card.Set(s.Part, s.Address, rapid.SliceOfN(rapid.ByteMin(1), s.Length, s.Length).Draw(t, "key"))
				}
			}
		}
		if rapid.Bool().Draw(t, "unread sector") {
			card.forget(family.Span{Address: 0x80, Length: 0x40})
		}
		name := rapid.SampledFrom(dumpNames).Draw(t, "name")
		if got := decoded(t, name, exported(name, card.Image), Options{}); !bytes.Equal(cardfile.Format(got.Image), cardfile.Format(card.Image)) {
			t.Fatalf("got\n%s", cardfile.Format(got.Image))
		}
	})
}

func TestDumpsAsPeopleSaveThem(t *testing.T) {
	card := blank("mifare1k")
	card.Set(family.Memory, 0x40, []byte("a ticket"))
	if err := card.SetUID(hex("04 A1 B2 C3 D4 E5 F6")); err != nil {
		t.Fatal(err)
	}
	raw, eml, nfc := exported("a.bin", card), exported("a.eml", card), exported("a.nfc", card)
	for name, data := range map[string]string{
		"raw.dump":     raw,
		"raw.eml":      raw,
		"libnfc.mfd":   raw + string(make([]byte, 3072)),
		"signed.bin":   raw + raw[64:192],
		"windows.eml":  "\uFEFF" + strings.ReplaceAll(eml, "\n", "\r\n") + "\r\n",
		"latin1.eml":   "# T\xFCr\n" + eml,
		"lower.EML":    strings.ToLower(strings.TrimSpace(eml)),
		"spaced.eml":   "# the door\n" + strings.ReplaceAll(eml, "FF07", " FF:07 "),
		"one line.txt": strings.ReplaceAll(eml, "\n", ""),
		"misnamed.bin": eml,
		"flipper.card": nfc,
		"v2.nfc":       strings.Replace(nfc, "Version: 4", "Version: 2", 1),
		"v3.json":      strings.Replace(exported("a.json", card), "mfcard", "mfc v3", 1),
	} {
		if got := decoded(t, name, data, Options{}); got.Chip != card.Chip || !got.Equal(card) {
			t.Errorf("%s is another card", name)
		}
	}
}

func TestWhatADumpHidesOrLacksIsUnknown(t *testing.T) {
	with := func(name string, at int, bytes string) *family.Image {
		image := blank(name)
		image.Set(family.Memory, at, hex(bytes))
		return image
	}
	hidden := with("mifare1k", 0x30, "00*6 78 77 88 69 00*6")
	oldFlipper := strings.Replace(exported("a.nfc", hidden), "Data format version: 2",
		"Data format version: 1\nKey A map: 000000000000FFFF\nKey B map: 000000000000FFFE", 1)
	for _, c := range []struct {
		data string
		o    Options
		at   int
		want string
	}{
		{exported("a.bin", hidden), Options{}, 0x35, "?? 78 77 88 69 ??"},
		{exported("a.json", hidden), Options{}, 0x35, "?? 78 77 88 69 ??"},
		{exported("a.bin", hidden), Options{ZeroKeys: true}, 0x35, "00 78 77 88 69 00"},
		{exported("a.nfc", hidden), Options{}, 0x35, "00 78 77 88 69 00"},
		{oldFlipper, Options{}, 0x35, "00 78 77 88 69 ??"},
		{exported("a.bin", with("mifare1k", 0x30, "00*6 FF 07 80 69 00*6")), Options{}, 0x35, "?? FF 07 80 69 00"},
		{exported("a.txt", with("sle4428", 1022, "00 00")), Options{}, 1021, "FF ?? ??"},
		{exported("a.bin", with("sle4428", 1022, "00 01")), Options{}, 1021, "FF 00 01"},
		{"+Sector: 0\n*No keys found or dead sector\n+Sector: 1\n" + strings.Repeat(strings.Repeat("11", 16)+"\n", 3) + "A0A1A2A3A4A578778800------------", Options{}, 0x3F, "?? 11"},
		{strings.Replace(exported("a.nfc", blank("ultralight")), "Pages read: 16", "Pages read: 5", 1), Options{}, 19, "00 ??"},
	} {
		if got := hexAt(decoded(t, "a", c.data, c.o), c.at, (len(c.want)+1)/3); got != c.want {
			t.Errorf("%.40q: got %s, want %s", c.data, got, c.want)
		}
	}
}

func TestMCTDumpsFindTheirSize(t *testing.T) {
	big := exported("a.mct", blank("mifare4k"))
	first16, _, _ := strings.Cut(big, "+Sector: 16")
	small := exported("a.mct", blank("mifare1k"))
	first5, _, _ := strings.Cut(small, "+Sector: 5")
	for _, c := range [][3]string{
		{first16, "", "mifare4k"}, {first16, "mifare1k", "mifare1k"}, {small, "mifare4k", "mifare4k"}, {first5, "", "mifare1k"},
		{exported("a.mct", blank("mifaremini")), "", "mifaremini"},
	} {
		if got := decoded(t, "a.mct", c[0], Options{Chip: family.ByName(c[1])}).Chip.Name; got != c[2] {
			t.Errorf("got %s, want %s", got, c[2])
		}
	}
}

func TestTagsWithAndWithoutProxmarksHeader(t *testing.T) {
	for _, chip := range family.Chips() {
		if chip.Family != family.Ultralight {
			continue
		}
		pages := chip.New().Parts[family.Memory]
		header := slices.Concat(versionOf(chip), make([]byte, tagHeader-versionSize))
		header[lastPageAt] = byte(len(pages)/family.PageSize - 1)
		for _, n := range []int{0, oldTagHeader, tagHeader} {
			if got := decoded(t, "a.bin", string(header[:n])+string(pages), Options{}); got.Chip != chip || !got.Equal(chip.New()) {
				t.Errorf("%s after %d bytes is a %s", chip.Name, n, got.Chip.Name)
			}
		}
	}
}

func TestATagsSecretsAndCounters(t *testing.T) {
	tag := blank("ntag215")
	tag.Set(family.Counters, 6, hex("01 02 03"))
	tag.Set(family.Memory, 532, hex("00*8"))
	for _, name := range []string{"a.json", "a.nfc"} {
		if got := decoded(t, name, exported(name, tag), Options{}); hexAt(got, 531, 2) != "00 ??" || !bytes.Equal(got.Parts[family.Counters], tag.Parts[family.Counters]) {
			t.Errorf("%s:\n%s", name, cardfile.Format(got.Image))
		}
	}
	raw := exported("a.bin", tag)
	for data, want := range map[string]string{
		raw[:532]: "FF 00 05 00 00 ??", raw + strings.Repeat("S", 32): "FF 00 05 00 00 ??", raw[:400] + string(make([]byte, 140)): "?? ?? ?? ?? ?? ??",
	} {
		if got := decoded(t, "a.bin", data, Options{}); got.Chip != tag.Chip || hexAt(got, 527, 6) != want {
			t.Errorf("%d bytes: a %s with %s", len(data), got.Chip.Name, hexAt(got, 527, 6))
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	row := strings.Repeat("00", 16) + "\n"
	mct, nfc := exported("a.mct", blank("mifare1k")), exported("a.nfc", blank("mifare1k"))
	flipper := "Filetype: Flipper NFC device\nVersion: 4\nDevice type: "
	for _, c := range []struct{ data, chip, want string }{
		{strings.Repeat("\xFF", 1024), "", "--type (that is the size of at24c08, sle4418"},
		{"", "", "it is empty"},
		{strings.Repeat("\xFF", 1000), "", "no type has that size"},
		{strings.Repeat("\xFF", 255), "sle4442", "it has 255 bytes, but the memory of type sle4442 has 256"},
		{strings.Repeat("\xFF", 4096), "mifare1k", "it has 4096 bytes"},
		{row + "0011\n" + row, "", "line 2 has 2 bytes"},
		{row + "From: somebody\n", "", "line 2: "},
		{strings.Replace(mct, row, "", 1), "", "line 1: sector 0 has 3 lines, not 4"},
		{mct[:len(mct)-33], "", "line 76: sector 15 has 3 lines"},
		{strings.Replace(mct, row, row+row, 1), "", "line 6: sector 0 has a line too many"},
		{mct + mct, "", "line 81: sector 0 is given twice"},
		{mct, "sle4428", "family MIFARE Classic"},
		{nfc[:strings.Index(nfc, "Block 60")], "", `"Block 60: ..." is missing`},
		{strings.Replace(nfc, "Version: 4", "Version: 5", 1), "", "version 5"},
		{flipper + "FeliCa\n", "", `"FeliCa", which goifd lacks`},
		{flipper + "NTAG/Ultralight\nNTAG/Ultralight type: NTAG I2C 1K\n", "", `"NTAG I2C 1K", which goifd lacks`},
		{"Filetype: Flipper RFID key\nVersion: 1\n", "", `"Flipper RFID key", a format that goifd lacks`},
		{`{"FileType": "iclass", "blocks": 3}`, "", "an iCLASS card"},
		{`{"FileType": "mfu", "Card": {"Version": "0004040101000B03"}, "blocks": {"0": "00000000"}}`, "", "an NTAG210"},
		{"{\n\"FileType\": \"mfu\",\n\"blo", "", "line 3: broken JSON"},
		{`{"uid": "01"}`, "", "lacks this format"},
		{":10010000214601360121470136007EFE09D2190140\n", "", "Intel HEX"},
		{"PK\x03\x04\x00\x00", "", "ZIP"},
		{"FFFFFFFFFFFF\nA0A1A2A3A4A5\n", "", "--keys"},
		{strings.Repeat("\xFF", 192), "", "--keys"},
	} {
		if _, err := Decode("a", []byte(c.data), Options{Chip: family.ByName(c.chip)}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

var keyFiles = map[string]string{
	"sec;key A;res\n0;\"040404040404\";1\n":                                                         "[040404040404]",
	"|000| 04040404040 | 1 |":                                                                       "line 1: hex group 1 has 11 digits",
	"\uFEFF# the door\r\nffffffffffff\r\n\r\nA0:A1:A2:A3:A4:A5 # directory":                         "[FFFFFFFFFFFF A0A1A2A3A4A5]",
	"|sec|key A |res|key B |res|\n|---|---|\n|000|  010101010101  | 1 |  ffffffffffff  | 0 |\n":     "[010101010101]",
	"[+]  Sec | Blk | key A |res| key B |res\n[+]  000 | 003 | ------------ | 0 | 020202020202 | D": "[020202020202]",
	"Filetype: Flipper NFC keys\nVersion: 1\nKey A sector 0: 03 03 03 03 03 03\n":                   "[030303030303]",
	strings.Repeat("\xFF", 186) + "\x00\x00\x00\x00\x00\x01":                                        "[FFFFFFFFFFFF 000000000001]",
	string(cardfile.Format(blank("mifare1k"))):                                                      "[FFFFFFFFFFFF]",
	string(blank("mifare1k").Parts[family.Memory]):                                                  "[FFFFFFFFFFFF]",
	string(cardfile.Format(blank("sle4442"))):                                                       "has no MIFARE key",
	"FFFFFFFFFFFF\nFFFF\n":                                                                          "line 2: a MIFARE key has 6 bytes",
}

func TestKeyFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	for content, want := range keyFiles {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		keys, err := LoadKeys(path)
		if got := fmt.Sprintf("%X %v", keys, err); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestPublicSamples(t *testing.T) {
	folder := testutil.Sample(t, "dumps")
	for name, want := range map[string]string{
		"cham-EM4233_example.dmp": "EM4233.*lacks", "cham-MifareClassic1K.mfd": "^mifare1k 9A51B639$", "cham-MifareUltralight.mfd": "^ultralight 041A74D9A12581$",
		"cham-NTAG215_blank.bin": "^ntag215 04231552043F81$", "flipper-Ntag216.nfc": "^ntag216 04D9650A325E80$",
		"mct-example-dump-file.*": "^mifare1k 00000000$", "mct-example-key-dump.txt": "--keys 16$", "mct-std.keys": "--keys 3$",
		"pm3-ntag216-empty.*": "^ntag216 045869D29C3980$", "pm3-s20-empty.*": "^mifaremini 1D357AE9$", "pm3-s50-empty.bin": "^mifare1k 01A062BD$",
		"pm3-s20-empty-key.bin": "--keys 3$", "pm3-s50-empty-key.bin": "--keys 1$",
	} {
		paths, _ := filepath.Glob(filepath.Join(folder, name))
		var first *Card
		for _, path := range paths {
			card, err := Load(path, Options{})
			keys, _ := LoadKeys(path)
			got := fmt.Sprint(err, " ", len(keys))
			if err == nil {
				if got = fmt.Sprintf("%s %X", card.Chip.Name, card.UID()); first == nil {
					first = card
				} else if !first.Equal(card.Image) {
					t.Errorf("%s differs from its siblings", path)
				}
			}
			if !regexp.MustCompile(want).MatchString(got) {
				t.Errorf("%s: got %s, want %s", path, got, want)
			}
		}
		if paths == nil {
			t.Errorf("no %s", name)
		}
	}
}

// fuzzFormat starts from the dumps that a name gets, and demands that what loads can be saved in every format.
func fuzzFormat(f *testing.F, name string) {
	for _, chip := range family.Chips() {
		if n := chip.Size(family.Memory); n <= sizeMini && (Output{Path: name, Export: true}).Check(chip) == nil {
			f.Add([]byte(exported(name, chip.New())), "")
			f.Add([]byte(exported(name, chip.New())), chip.Name)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, chip string) {
		card, err := Decode(name, data, Options{Chip: family.ByName(chip)})
		if err != nil {
			return
		}
		if !decoded(t, "a.card", string(cardfile.Format(card.Image)), Options{}).Equal(card.Image) {
			t.Fatal("the card file is another card")
		}
		for _, other := range dumpNames {
			if (Output{Path: other, Export: true}).Check(card.Chip) == nil {
				exported(other, card.Image)
			}
		}
	})
}

func FuzzRaw(f *testing.F)      { fuzzFormat(f, "a.bin") }
func FuzzHexLines(f *testing.F) { fuzzFormat(f, "a.eml") }
func FuzzMCT(f *testing.F)      { fuzzFormat(f, "a.mct") }
func FuzzProxmark(f *testing.F) { fuzzFormat(f, "a.json") }
func FuzzFlipper(f *testing.F)  { fuzzFormat(f, "a.nfc") }

func FuzzKeys(f *testing.F) {
	for content := range keyFiles {
		f.Add([]byte(content))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		keys, _ := decodeKeys("keys", data)
		if slices.ContainsFunc(keys, func(key []byte) bool { return len(key) != family.KeySize }) {
			t.Fatalf("keys %X", keys)
		}
	})
}

func TestAControlCharacterInACardFileIsNamed(t *testing.T) {
	const head, rows = "format = 1\ntype = at24c01\n", "[memory]\n00-7F = FF\n"
	long := "# " + strings.Repeat("-", 300) + "\n"
	for _, c := range []struct{ text, want string }{
		{"\x1b[200~" + head + rows, "line 1: the control character U+001B"},
		{"\x1b" + long + head + rows, "line 1: the control character U+001B"},
		{"format = 1\x1b\n", "line 1: the control character U+001B"},
		{head + "\x1b[1m[memory]\x1b[0m\n", "line 3: the control character U+001B"},
		{head + "[memory]\n\x1b00-7F = FF\n" + long, "line 4: the control character U+001B"},
		{head + rows + "\x1a", "line 5: the control character U+001A"},
		{"format = 1\ntype = scripted\natr = 3B 00\n[script]\n\x1b\n" + long, "line 5: the control character U+001B"},
		{head + "# \x1b[0m\n[memry]\n", "line 4: unknown section"},
	} {
		if _, err := Decode("a.card", []byte(c.text), Options{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %s", c.text, err, c.want)
		}
	}
	if _, err := Decode("a.card", []byte(head+"# \x1b[0m\n"+rows), Options{}); err != nil {
		t.Errorf("in a comment: %v", err)
	}
}
