package iso7816

import (
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
)

var hex = testutil.Hex

func mustATR(t testing.TB, text string) *ATR {
	t.Helper()
	atr, err := ParseATR(hex(text))
	if err != nil {
		t.Fatal(err)
	}
	return &atr
}

func TestATRParameters(t *testing.T) {
	for text, differences := range map[string]func(*ATR){
		"3B 00":             func(a *ATR) { a.bare = true },
		"3F 60 25 08":       func(a *ATR) { a.Inverse, a.GuardTime = true, 8 },
		"3B 90 95 40 FF":    func(a *ATR) { a.Rate, a.WI = 0x95, 255 },
		"3B 80 80 01 01":    func(a *ATR) { a.Protocols = []Protocol{T0, T1} },
		"3B 80 80 1F C6 D9": func(a *ATR) { a.ClockStop, a.Classes = 3, ClassB|ClassC },
		"3B 80 10 10":       func(a *ATR) { a.Specific, a.Implicit = true, true },
		"3B 80 11 81 10": func(a *ATR) {
			a.Protocols, a.Specific, a.SpecificProtocol, a.ModeFixed = []Protocol{T1}, true, T1, true
		},
		// Only the first TA for T=1 is the IFSC.
		"3B 80 81 F1 FE 45 01 11 20 7B": func(a *ATR) {
			a.Protocols, a.IFSC, a.BWI, a.CWI, a.CRC = []Protocol{T1}, 254, 4, 5, true
		},
	} {
		want := DefaultATR()
		want.Historical = []byte{}
		differences(&want)
		if got := mustATR(t, text); !reflect.DeepEqual(*got, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", text, *got, want)
		}
	}
}

func TestBadATRsAreExplained(t *testing.T) {
	for text, want := range map[string]string{
		"3B":                            "refused: an ATR has at least 2 bytes, not 1",
		"03 00":                         "refused: an ATR starts with 3B or 3F, not 03",
		"3B 80 21":                      "refused: the ATR ends before the TB2 that it announces",
		"3B" + strings.Repeat("80", 33): "refused: an ATR has at most 33 bytes, not 34",
		"3B 03 01":                      "2 of the historical bytes are missing",
		"3B 80 01":                      "the check byte TCK is missing",
		"3B 80 01 80":                   "the check byte TCK is 80, not 81",
		"3B 00 90 00":                   "2 bytes follow the end of the ATR",
	} {
		atr, err := ParseATR(hex(text))
		got := fmt.Sprint(atr.Flaw)
		if err != nil {
			got = "refused: " + err.Error()
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
}

func TestWaitingTimes(t *testing.T) {
	// At 3571 kHz a default etu is 1/9600 s: WT is 9600 etu, and BWT 11 + 15360 etu.
	atr := DefaultATR()
	for p, want := range map[Protocol]time.Duration{T0: time.Second, T1: 1601 * time.Millisecond} {
		if got := atr.WaitingTime(p, 3571).Round(time.Millisecond); got != want {
			t.Errorf("%v waits %v, want %v", p, got, want)
		}
	}
}

// describeATRs prints what pyscard makes of each ATR, in the form of describe.
const describeATRs = `
import sys
from smartcard.ATR import ATR
for line in sys.stdin:
    raw = list(bytes.fromhex(line))
    try:
        a = ATR(raw)
    except Exception:
        print("refused")
        continue
    def first(values, t, default):
        found = [v for v, td in zip(values[2:], a.TD[1:]) if v is not None and td & 15 == t]
        return (found + [default])[0]
    def second(values, default):
        return values[1] if len(values) > 1 and values[1] is not None else default
    offered = [p for p in a.getSupportedProtocols() if p != "T=15"] or ["T=0"]
    d = 64 if a.DI == 7 else a.getBitRateFactor()  # reserved until the edition of 2006
    ta2 = second(a.TA, None)
    print(str(a.getClockRateConversion()).replace("RFU", "0"), str(d).replace("RFU", "0"), a.N or 0,
          "[" + " ".join(offered) + "]", -1 if ta2 is None else ta2 & 0x9F, second(a.TC, 10),
          first(a.TA, 1, 32), first(a.TB, 1, 0x4D), first(a.TC, 1, 0) & 1, first(a.TA, 15, 0) & 0xC7,
          "<" + bytes(a.getHistoricalBytes()).hex() + ">",
          "bad" if a.hasChecksum and not a.checksumOK and set(a.getSupportedProtocols()) != {"T=0"} else "-")
`

func describe(a ATR) string {
	bit := func(set bool, v int) int {
		if set {
			return v
		}
		return 0
	}
	ta2, tck := -1, "-"
	if a.Specific {
		ta2 = int(a.SpecificProtocol) | bit(a.Implicit, 0x10) | bit(a.ModeFixed, 0x80)
	}
	if a.Flaw != nil && strings.Contains(a.Flaw.Error(), ", not ") {
		tck = "bad"
	}
	return fmt.Sprintf("%d %d %d %v %d %d %d %d %d %d <%x> %s", a.Rate.F(), a.Rate.D(), a.GuardTime, a.Protocols, ta2, a.WI,
		a.IFSC, a.BWI<<4|a.CWI, bit(a.CRC, 1), a.ClockStop<<6|byte(a.Classes), a.Historical, tck)
}

func TestKnownATRsAgreeWithPyscard(t *testing.T) {
	list, err := os.ReadFile("/usr/share/pcsc/smartcard_list.txt")
	if err != nil {
		t.Fatalf("this test needs pcsc-tools: %v", err)
	}
	atrs := regexp.MustCompile(`(?m)^[0-9A-F]{2}( [0-9A-F]{2})*$`).FindAllString(string(list), -1)
	python := exec.CommandContext(t.Context(), "/usr/bin/python3", "-c", describeATRs)
	python.Stdin, python.Stderr = strings.NewReader(strings.Join(atrs, "\n")), t.Output()
	out, err := python.Output()
	if err != nil {
		t.Fatalf("this test needs python3-pyscard: %v", err)
	}
	theirs := strings.Split(strings.TrimSpace(string(out)), "\n")
	if len(atrs) < 1000 || len(theirs) != len(atrs) {
		t.Fatalf("%d ATRs gave %d lines", len(atrs), len(theirs))
	}
	var refused, flawed int
	for i, text := range atrs {
		atr, err := ParseATR(hex(text))
		ours := "refused"
		if err != nil {
			refused++
			t.Logf("%s: %v", text, err)
		} else if ours = describe(atr); atr.Flaw != nil {
			flawed++
		}
		if ours != theirs[i] {
			t.Errorf("%s:\n  goifd %s\npyscard %s", text, ours, theirs[i])
		}
	}
	t.Logf("%d ATRs: %d refused, %d accepted with a flaw", len(atrs), refused, flawed)
}

func FuzzParseATR(f *testing.F) {
	f.Add(hex("3B DF 96 FF 91 01 31 FE 46 80 31 90 52 41 02 64 05 02 00 AC 73 D6 22 C0 17"))
	f.Add(hex("3B 04 A2 13 10 91"))
	f.Fuzz(func(t *testing.T, b []byte) {
		atr, err := ParseATR(b)
		if err != nil {
			return
		}
		if !atr.Offers(atr.InitialProtocol()) || len(atr.Historical) > 15 || atr.WaitingTime(T1, 1) <= 0 {
			t.Fatalf("% X gave %+v", b, atr)
		}
	})
}
