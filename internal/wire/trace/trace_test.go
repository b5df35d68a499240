package trace

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"goifd/readers"
)

const (
	status = "> 65 00 00 00 00 00 04 00 00 00\n"
	report = `A report, with prose: any line that is no field and no message.
> a quotation
reader: one that was never used
reader: ACS ACR122U bcdDevice 2.14 072F:2200 interface 1
notices: no
1.5 > 6F 09 00 00 00 00 0F 00 00 00 00 20 00 01 04 ??*3 ??  # a PIN
1.563 < 80020000 00000f000000 63c2
2 <

reader: Gate
model: acr1281s-c1
firmware: ACR1281S_V303.0
! 50 03
`
)

func TestAReportHoldsATraceForEachReader(t *testing.T) {
	verify := Message{6, 1500 * time.Millisecond, Command, []byte{0x6F, 9, 6: 0x0F, 11: 0x20, 13: 1, 4, 18: 0}, []bool{15: true, true, true, true}}
	want := []*Trace{
		{Name: "ACS ACR122U", ID: readers.ID{Vendor: 0x072F, Product: 0x2200}, BCDDevice: 0x0214, Interface: 1, NoNotices: true, Timed: true, Messages: []Message{
			verify,
			{7, 1563 * time.Millisecond, Reply, []byte{0x80, 2, 6: 0x0F, 10: 0x63, 0xC2}, nil},
			{8, 2 * time.Second, Reply, nil, nil},
		}},
		{Name: "Gate", Model: "acr1281s-c1", Firmware: "ACR1281S_V303.0", Messages: []Message{{13, 0, Notice, []byte{0x50, 3}, nil}}},
	}
	for _, text := range []string{
		report, "\uFEFF" + report, strings.ReplaceAll(report, "\n", " \r\n\t"), strings.ReplaceAll(report, "\n", "\r"), strings.ReplaceAll(report, " ", "\u00A0"),
	} {
		if got, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	if got := verify.String(); got != "> 6F 09 00 00 00 00 0F 00 00 00 00 20 00 01 04 ??*4" {
		t.Errorf("written as %s", got)
	}
}

func TestAFaultIsNamedWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"reader: idle\nprose":                "no line holds a message",
		"\xFF\xFE>\x00":                      "UTF-16",
		status + "< 81 00 0G":                `line 2: "0G" is neither hex`,
		status + "< 81 00 000":               `line 2: "000" is neither hex`,
		status + "< 81 00 ??*999999":         `line 2: "??*999999" is neither hex`,
		"< 81 00 ??*131071":                  "line 1: the message has over",
		"! 50 03 ??":                         "line 1: a header or a notice cannot be masked",
		"> 65 00":                            "line 1: a command has at least 10 bytes, not 2",
		"> 6F 02 00 00 00 00 00 00 00 00 AA": "line 1: the command's dwLength is 2, and 1 bytes",
		status + "1.0 " + status:             "line 2: either all",
		"2.0 " + status + "1.9 " + status:    "line 2: the time 1.9 is before that of line 1",
		"1,5 " + status:                      `line 1: "1,5" is no time`,
		"descriptor: 36 21":                  "line 1: a descriptor is 54 bytes",
		"model: acr9":                        `line 1: no model is called "acr9"`,
		"notices: maybe":                     "not yes or no",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", text, err, want)
		}
	}
}

func FuzzWhatIsParsedIsWrittenAndParsedAgain(f *testing.F) {
	f.Add(report)
	f.Add("descriptor: " + strings.Repeat("36", descriptorLength) + "\n" + status + "< 81\n")
	f.Fuzz(func(t *testing.T, text string) {
		traces, _ := Parse([]byte(text)) // most are refused
		for _, first := range traces {
			again, err := Parse([]byte(first.String()))
			if err != nil || len(again) != 1 || again[0].String() != first.String() {
				t.Errorf("%v came back as %v, %v", first, again, err)
			}
		}
	})
}
