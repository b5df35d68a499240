package bundle

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"

	"goifd/readers"
)

// arrays reads the vendor IDs, product IDs and names with a real XML parser.
func arrays(t *testing.T, list []Reader) [][]string {
	t.Helper()
	text, err := InfoPlist(list)
	if err != nil {
		t.Fatal(err)
	}
	var plist struct {
		Arrays []struct {
			Strings []string `xml:"string"`
		} `xml:"dict>array"`
	}
	if err := xml.Unmarshal(text, &plist); err != nil || len(plist.Arrays) != 3 {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return [][]string{plist.Arrays[0].Strings, plist.Arrays[1].Strings, plist.Arrays[2].Strings}
}

func TestBundleTakesOnlyTheReadersOfTheManuals(t *testing.T) {
	want := [][]string{
		{"0x072F", "0x072F", "0x072F", "0x03EB"},
		{"0x2224", "0x2220", "0xB000", "0x6120"},
		{"ACS ACR1281U-C1", "ACS ACM1281U-C7", "ACS ACR3901U-S1", "Jinmuyu MR8xx"},
	}
	if got := arrays(t, Shipped()); !slices.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOddNamesSurvive(t *testing.T) {
	for _, name := range []string{`G&D "Star" #1`, "a > b", "&amp;", "读卡器"} {
		if got := arrays(t, []Reader{{Name: name}})[2]; !slices.Equal(got, []string{name}) {
			t.Errorf("%q came back as %q", name, got)
		}
	}
}

func TestNamesThatWouldBreakTheFilesAreRefused(t *testing.T) {
	for _, name := range []string{"", " ", "a<b", "a\nb", "a\rb", "a\x00", "\xff", `a\`, strings.Repeat("x", 122)} {
		if _, err := InfoPlist([]Reader{{Name: name}}); err == nil {
			t.Errorf("Info.plist took %q", name)
		}
		if _, err := USBRules([]Reader{{Name: name}}); err == nil {
			t.Errorf("the rules took %q", name)
		}
	}
}

func TestRulesMatchLowerCaseIDs(t *testing.T) {
	rules, err := USBRules([]Reader{{readers.ID{Vendor: 0x072F, Product: 0xB000}, "Reader"}})
	if want := `ATTR{idVendor}=="072f", ATTR{idProduct}=="b000"`; err != nil || !strings.Contains(string(rules), want) {
		t.Errorf("%v; want %s in:\n%s", err, want, rules)
	}
}
