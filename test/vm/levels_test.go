//go:build vm

package vm

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/rig/vm"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

var anyReader = bundle.Reader{ID: readers.ID{Vendor: 0x1209, Product: 0x0001}, Name: "Any CCID"}

type levelCase struct {
	name     string
	features ccid.Features
	token    usbdev.Protocol
	atr      string
	longest  int // bytes of data to echo
	pinPad   bool
}

const (
	fastT0 = "3B 10 96"
	fastT1 = "3B 90 96 81 31 40 45 B3"
)

// PIN entry is left out where libccid 1.5.2 fails it: with a CRC, and under T=1 at character level.
var levelCases = []levelCase{
	{"character T=0", 0x00000030, usbdev.Bulk, fastT0, 0, true},
	{"character T=1", 0x00000030, usbdev.Bulk, fastT1, 600, false},
	{"TPDU T=0", 0x00010030, usbdev.Bulk, fastT0, 0, true},
	{"TPDU T=1", 0x00010030, usbdev.Bulk, fastT1, 600, true},
	{"TPDU T=1 with CRC", 0x000100BA, usbdev.Bulk, "3B 90 96 81 71 FE 45 01 4C", 600, false},
	{"short APDU", 0x000204BA, usbdev.Bulk, fastT1, 255, true},
	{"extended APDU", 0x000404BA, usbdev.Bulk, fastT1, 3000, true},
	{"ICCD A", 0x00000840, usbdev.ICCDA, "3B 00", 0, false},
	{"ICCD B", 0x00020840, usbdev.ICCDB, fastT1, 255, false},
}

func TestLibccidGetsWhatGoifdGetsAtEachLevel(t *testing.T) {
	transcripts := map[pcscd.Bundle][]string{}
	for _, driver := range []pcscd.Bundle{pcscd.Libccid, pcscd.Goifd} {
		t.Run(string(driver), func(t *testing.T) {
			for _, c := range levelCases {
				t.Run(c.name, func(t *testing.T) { transcripts[driver] = append(transcripts[driver], c.run(t, driver)...) })
			}
		})
	}
	theirs, ours := transcripts[pcscd.Libccid], transcripts[pcscd.Goifd]
	if len(theirs) != len(ours) {
		t.Fatalf("libccid gave %d answers, goifd %d", len(theirs), len(ours))
	}
	for i := range theirs {
		if theirs[i] != ours[i] {
			t.Errorf("libccid: %.200s\n  goifd: %.200s", theirs[i], ours[i])
		}
	}
	t.Logf("compared %d answers", len(ours))
}

// run returns every answer that a client gets, and how the card's line was set.
func (c levelCase) run(t *testing.T, driver pcscd.Bundle) (transcript []string) {
	note := func(what string, answer []byte, err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("%.40s: %v", what, err)
		}
		transcript = append(transcript, fmt.Sprintf("%s, %.40s: % X", c.name, what, answer))
	}
	profile := generic.Profile(ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752, MaxDataRate: 344086,
		MaxIFSD: 254, Features: c.features, MaxCCIDMessageLength: 271, PINSupport: 3, MaxCCIDBusySlots: 1,
	})
	profile.ID, profile.Interfaces[0].Events = anyReader.ID, c.token == usbdev.Bulk
	reader := generic.New(profile, generic.Options{Token: c.token != usbdev.Bulk})
	if err := reader.Firmware().Insert(0, isocard.New(testutil.Hex(c.atr))); err != nil {
		t.Fatal(err)
	}
	usbip.Plug(t, usbdev.New(usbdev.Options{Protocol: c.token}, reader))
	// A pcscd for each reader, since under libccid it can hang when one is unplugged.
	pcscd.Start(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}, USB: []bundle.Reader{anyReader}})
	card := pcscd.Connect(t, pcscd.WaitReaders(t, anyReader.Name, 1)[0])
	status, err := card.Status()
	note("protocol and ATR", slices.Insert(status.ATR, 0, byte(status.Protocol)), err)

	script := []string{
		"80 30 00 00", "00 84 00 00 08", "00 D6 00 00 02 AA BB", "00 B0 00 00 00", "00 FE 00 00",
		"00 A4 00 00 02 3F 00", "00 C0 00 00 06", "80 42 00 00 09",
	}
	if c.longest > 0 {
		script = append(script, fmt.Sprintf("80 D2 00 00 FF %X 00", isocard.Pattern(255)))
	}
	if c.longest > 255 {
		script = append(script, fmt.Sprintf("80 D2 00 00 00 %04X %X 00 00", c.longest, isocard.Pattern(c.longest)))
	}
	for _, command := range script {
		answer, err := card.Transmit(testutil.Hex(command))
		note(command, answer, err)
	}
	if c.pinPad {
		usePINPad(t, reader, card)
	}
	note("reset", nil, card.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset))
	pcscd.Expect(t, card, "00 B0 00 00 02", "AA BB 90 00")
	line := reader.Line(0)
	return append(transcript, fmt.Sprintf("%s: T=%d at %d bit/s, violations %q", c.name, line.Protocol, line.Rate, reader.Violations()))
}

func usePINPad(t *testing.T, reader *generic.Reader, card *pcsc.Card) {
	t.Helper()
	structures := map[codes.Control]string{
		codes.VerifyPIN: "00 00 82 04 00 0404 02 01 0904 00 000000 09000000 0020000104 FFFFFFFF",
		codes.ModifyPIN: "00 00 82 04 00 00 04 0404 03 02 03 0904 000102 000000 0D000000 0024000108 FFFFFFFF FFFFFFFF",
	}
	for _, step := range []struct {
		code       codes.Control
		keys, want string
	}{
		{codes.VerifyPIN, "0000", "63 C2"},
		{codes.VerifyPIN, generic.Cancel, "64 01"},
		{codes.VerifyPIN, generic.Timeout, "64 00"},
		{codes.VerifyPIN, "1234", "90 00"},
		{codes.ModifyPIN, "1234 5678 5678", "90 00"},
		{codes.VerifyPIN, "5678", "90 00"},
	} {
		reader.Type(strings.Fields(step.keys)...)
		if got, err := card.Control(step.code, testutil.Hex(structures[step.code])); err != nil || fmt.Sprintf("% X", got) != step.want {
			t.Errorf("typing %s gave % X, %v; want %s", step.keys, got, err, step.want)
		}
		pcscd.Expect(t, card, "80 30 00 00", "90 00")
	}
}

func TestOpenSCProbesQEMUsCardAndTheDriverKeepsStep(t *testing.T) {
	daemon := pcscd.Start(t, pcscd.Options{USB: []bundle.Reader{vm.QEMUReader}, Settings: "trace = true"})
	card := pcscd.Connect(t, pcscd.WaitReaders(t, "", 1)[0])
	if out := pcscd.Run(t, "opensc-tool", "--name"); !strings.Contains(out, "(CAC)") {
		t.Errorf("opensc-tool printed %s", out)
	}
	if out := pcscd.Run(t, "pkcs15-tool", "--list-certificates"); !strings.Contains(out, "X.509 Certificate") {
		t.Errorf("pkcs15-tool printed %s", out)
	}

	// Probing ends at the driver that knows the card, so put that one last.
	var drivers []string
	for _, match := range regexp.MustCompile(`(?m)^  (\S+) `).FindAllStringSubmatch(pcscd.Run(t, "opensc-tool", "--list-drivers"), -1) {
		if !strings.HasPrefix(match[1], "cac") && match[1] != "default" {
			drivers = append(drivers, match[1])
		}
	}
	conf := filepath.Join(t.TempDir(), "opensc.conf")
	if err := os.WriteFile(conf, fmt.Appendf(nil, "app default { card_drivers = %s, cac; }\n", strings.Join(drivers, ", ")), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("OPENSC_CONF", conf)
	if out := pcscd.Run(t, "opensc-tool", "--name"); len(drivers) < 30 || !strings.Contains(out, "(CAC)") {
		t.Errorf("after %d other drivers, opensc-tool printed %s", len(drivers), out)
	}

	commands, responses := daemon.LogLines("trace: > "), daemon.LogLines("trace: < ")
	t.Logf("OpenSC sent %d APDUs", len(commands))
	if len(commands) < 40 || len(responses) != len(commands) {
		t.Errorf("%d commands got %d responses", len(commands), len(responses))
	}
	for line := range strings.Lines(daemon.Log()) {
		if !strings.Contains(line, "trace: ") {
			t.Errorf("pcscd logged %s", line)
		}
	}
	pcscd.Expect(t, card, "00 A4 04 00 07 A0 00 00 00 79 01 00", "61 0D")
	pcscd.Expect(t, card, "00 C0 00 00 0D", "6F 0B 84 07 A0 00 00 00 79 01 00 A5 00 90 00")
}
