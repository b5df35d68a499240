package cardfile

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"goifd/internal/card/family"
)

func exported(t testing.TB, name string, image *family.Image) []byte {
	t.Helper()
	data, err := Export(name, image)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestDumpsGoRound(t *testing.T) {
	for _, chip := range family.Chips() {
		if chip.Size(family.Memory) == 0 {
			continue
		}
		image := chip.New()
		image.Parts[family.Memory][chip.Size(family.Memory)-1] = 0x5A
		for _, name := range []string{"a.bin", "a.MFD", "a.eml", "a.mct"} {
			got, err := Import(name, exported(t, name, image), chip)
			if err != nil || !got.Equal(image) {
				t.Errorf("%s as %s: %v", chip.Name, name, err)
			}
		}
	}
}

func TestDumpsAsPeopleSaveThem(t *testing.T) {
	card := family.ByName("mifare1k").New()
	card.Set(family.Memory, 0x40, []byte("a ticket"))
	if err := card.SetUID(hex("04 A1 B2 C3 D4 E5 F6")); err != nil {
		t.Fatal(err)
	}
	raw, eml := exported(t, "a.bin", card), string(exported(t, "a.eml", card))
	for name, data := range map[string]string{
		"raw.bin":      string(raw),
		"raw.dump":     string(raw),
		"libnfc.mfd":   string(raw) + string(make([]byte, 3072)),
		"windows.eml":  "\uFEFF" + strings.ReplaceAll(eml, "\n", "\r\n") + "\r\n",
		"lower.EML":    strings.ToLower(strings.TrimSpace(eml)),
		"spaced.eml":   "# the door\n" + strings.ReplaceAll(eml, "FF07", " FF:07 "),
		"one line.txt": strings.ReplaceAll(eml, "\n", ""),
		"misnamed.bin": eml,
		"phone.mct":    string(exported(t, "a.mct", card)),
	} {
		if got, err := Import(name, []byte(data), nil); err != nil || got.Chip != card.Chip || !got.Equal(card) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestADumpShowsItsTypeOrIsRefused(t *testing.T) {
	for _, name := range []string{"sle4442", "sle4428", "at88sc102", "mifaremini", "mifare4k", "ultralight"} {
		if got, err := Import("a.bin", family.ByName(name).New().Parts[family.Memory], nil); err != nil || got.Chip.Name != name {
			t.Errorf("%s: %v", name, err)
		}
	}
	header := make([]byte, 56)
	header[11] = 15
	want := family.ByName("ultralight").New()
	if got, err := Import("proxmark.bin", slices.Concat(header, want.Parts[family.Memory]), nil); err != nil || !got.Equal(want) {
		t.Errorf("Proxmark3's Ultralight: %v", err)
	}
	row := strings.Repeat("00", 16) + "\n"
	for _, c := range []struct{ name, data, chip, want string }{
		{"a.bin", strings.Repeat("\xFF", 1024), "", "--type (that is the size of at24c08, sle4418"},
		{"a.bin", "", "", "it is empty"},
		{"a.mfd", strings.Repeat("\xFF", 1000), "", "no type has that size"},
		{"a.bin", strings.Repeat("\xFF", 255), "sle4442", "it has 255 bytes, but the memory of type sle4442 has 256"},
		{"a.mfd", strings.Repeat("\xFF", 4096), "mifare1k", "it has 4096 bytes"},
		{"a.eml", row + "0011\n" + row, "", "line 2 has 2 bytes"},
		{"a.eml", row + "From: somebody\n", "", "line 2: "},
		{"a.mct", "+Sector: 1\n" + row + "+Sector: 0\n", "", "line 3: the sector is out of order"},
	} {
		if _, err := Import(c.name, []byte(c.data), family.ByName(c.chip)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", c.name, err, c.want)
		}
	}
}

func TestWhatADumpLacksStaysUnknown(t *testing.T) {
	sle, err := Import("a.bin", family.ByName("sle4442").New().Parts[family.Memory], nil)
	if err != nil || Hex(sle, sle.Whole(family.Security)) != "?? ?? ?? ??" {
		t.Errorf("an SLE4442's code: %v", err)
	}
	const trailer = "A0A1A2A3A4A578778800------------\n"
	mct, err := Import("a.mct", []byte("+Sector: 1\n"+strings.Repeat(strings.Repeat("11", 16)+"\n", 3)+trailer), nil)
	if err != nil {
		t.Fatal(err)
	}
	if eml := exported(t, "a.eml", mct); mct.Chip.Name != "mifare1k" || !bytes.Equal(eml[7*33:8*33], []byte(trailer)) || bytes.Count(eml, []byte("--")) != 1024-58 {
		t.Errorf("got\n%s", eml)
	}
}

func FuzzImport(f *testing.F) {
	for _, name := range []string{"a.bin", "a.eml", "a.mct"} {
		f.Add(name, exported(f, name, family.ByName("mifaremini").New()), "")
		f.Add(name, exported(f, name, family.ByName("sle4404").New()), "sle4404")
	}
	f.Fuzz(func(t *testing.T, name string, data []byte, chip string) {
		if image, err := Import(name, data, family.ByName(chip)); err == nil && !mustParse(t, string(Format(image))).image.Equal(image) {
			t.Fatal("the card file is another card")
		}
	})
}
