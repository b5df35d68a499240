package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/cards/chips"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/cardfolder"
	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/check"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

type outcomes = map[check.Outcome][]string

// startGate starts pcscd with an ACR1281S-C1 whose name and port hold a serial number.
func startGate(t *testing.T, shared bool, others ...pcscd.Entry) (*pcscd.Daemon, *serialport.Port, suite.Reader) {
	profile := virtual.ACR1281S()
	profile.SharedMode = shared
	firmware := virtual.New(profile)
	port, err := serialport.New(filepath.Join(t.TempDir(), "usb-FTDI_QZ7WX9KV"), firmware.Interface(0), serialport.Options{})
	noError(t, err)
	t.Cleanup(port.Close)
	d := pcscd.Start(t, pcscd.Options{Readers: append(others, pcscd.Entry{Name: "Gate QZ7WX9KV", Device: "serial:" + port.Path()})})
	return d, port, suite.Find(t, "Gate", firmware)
}

// replayReport gives a report to the replay test, and returns what that prints.
func replayReport(t *testing.T, report string) string {
	t.Helper()
	folder := t.TempDir()
	writeText(t, filepath.Join(folder, "report.txt"), report)
	out, err := exec.Command("go", "-C", pcscd.Root(), "test", "-count=1", "-vet=off", "-v", "./ifd", "-run", "TestReplay$", "-args", "-traces", folder).CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("PASS: TestReplay/report.txt")) {
		t.Fatalf("%v\n%s\n%s", err, out, report)
	}
	return string(out)
}

func TestCheckOnASerialReader(t *testing.T) {
	_, port, r := startGate(t, true)
	suite.Check(t).Has(t, outcomes{
		check.Passed:   {"link", "slots", "firmware", "read polling", "read antenna", "sam/status"},
		check.NotTried: {"descriptor", "contact/power", "contact/removal", "contactless/insertion", "apdu-level", "line-speed"},
	})
	r.Insert(t, 0)
	r.Insert(t, 1)
	noError(t, r.Firmware.Insert(2, isocard.New(nil)))
	sam := pcscd.Direct(t, r.Slots[2])
	_, err := sam.Control(codes.SAMState, []byte{1})
	noError(t, errors.Join(err, sam.Disconnect(pcsc.Leave)))
	pcscd.WaitCard(t, r.Slots[2])
	suite.Check(t).Has(t, outcomes{
		check.Passed:    {"contact/power", "contact/reset", "contactless/read", "sam/read"},
		check.Confirmed: {"apdu-level", "contact-chains", "contactless-chains", "sam-short"},
	})
	toolSays(t, []string{"check", "-r", "sam"}, "ACS ACR1281S-C1 (serial)", "ACR1281S_V303.0", " ms  ", "confirmed  The reader takes whole APDUs")

	port.Faults().Script(fault.Fault{Kind: fault.Fail, Code: 8, On: fwmsg.XfrBlock, Times: fault.Always, Match: func(m []byte) bool {
		return fwmsg.Message(m).Slot() == 1 && fwmsg.Message(m).Level() != fwmsg.Whole
	}})
	suite.Check(t).Has(t, outcomes{check.Failed: {"contact/long command"}, check.Refuted: {"contact-chains"}, check.Confirmed: {"contactless-chains"}})

	port.Unplug()
	pcscd.WaitEmpty(t, r.Slots[1])
	suite.Check(t).Has(t, outcomes{check.Failed: {"link"}, check.NotTried: {"firmware", "contact/power"}})
	if report := suite.Report(t); !strings.Contains(report, "(serial-missing): the port of a serial reader does not exist") || !strings.Contains(report, "00 A4 04 00 00 01 2C ??") {
		t.Errorf("the report of a reader that has gone:\n%s", report)
	}
}

// onlyAsks reports whether a message is one of the few that change nothing.
func onlyAsks(m fwmsg.Message) bool {
	switch data := m.Data(); m.Type() {
	case fwmsg.Escape:
		return len(data) == 5 && data[4] == 0 && data[3] != 0x0A // which updates the counters
	case fwmsg.XfrBlock:
		return m.Level() != fwmsg.Whole && m.Level() != fwmsg.First || data[1] == family.InsSelect ||
			len(data) == 5 && data[0] == family.Class && (data[1] == family.InsGetData || data[1]&0xFC == family.InsRead)
	}
	return m.Type() != fwmsg.Secure
}

func TestCheckWritesNothingAndSpendsNoTryInAnyFamily(t *testing.T) {
	_, port, r := startGate(t, true)
	opening := len(port.Faults().Commands()) // in which the driver sets the line's speed
	state, unread := r.Firmware.State(), []string{}
	var families []*family.Family
	for _, chip := range family.Chips() {
		if slices.Contains(families, chip.Family) && chip.Family != family.AT88SC10x && chip.Name != "at24c16" && chip.Name != "at24c1024" && chip.Family != family.Ultralight {
			continue
		}
		families = append(families, chip.Family)
		image, slot, role := chip.New(), 1, "contact"
		if chip.Family.Contactless {
			slot, role = 0, "contactless"
		}
		if chip.Family.IsI2C() { // so that a stray write of any value shows
			copy(image.Parts[family.Memory], isocard.Pattern(len(image.Parts[family.Memory])))
		}
		before := image.Clone()
		noError(t, r.Firmware.Insert(slot, chips.New(image, nil)))
		pcscd.WaitCard(t, r.Slots[slot])
		result := suite.Check(t)
		result.Has(t, outcomes{check.Passed: {role + "/power", role + "/reset"}})
		if !slices.ContainsFunc(result.Steps, func(s check.Step) bool { return s.Name == "read" && s.Outcome == check.Passed }) {
			unread = append(unread, chip.Family.Name)
		}
		if r.Remove(t, slot); !image.Equal(before) {
			t.Errorf("%s has changed:\n%s", chip.Name, cardfile.Format(image))
		}
		for _, m := range port.Faults().Commands()[opening:] {
			if !onlyAsks(m) {
				t.Fatalf("%s: the reader got % X", chip.Name, m)
			}
		}
	}
	if want := []string{family.SLE4436.Name, family.SLE4404.Name, family.AT88SC10x.Name}; !slices.Equal(slices.Compact(unread), want) {
		t.Errorf("not read: %q; want only those whose ATR tells nothing, %q", unread, want)
	}
	now := r.Firmware.State()
	if now.Beeps, now.BeepLength, now.Blinks = state.Beeps, state.BeepLength, state.Blinks; !reflect.DeepEqual(now, state) { // it beeps for each card
		t.Errorf("the reader was %+v, and is %+v", state, now)
	}
}

func TestCheckAndReportLeaveACardInUseAlone(t *testing.T) {
	_, port, r := startGate(t, true)
	r.Insert(t, 0)
	r.Insert(t, 1)
	for _, hold := range []string{"shared", "in a transaction", "exclusive"} {
		card := pcscd.Connect(t, r.Slots[1])
		if hold == "exclusive" {
			noError(t, card.Reconnect(pcsc.Exclusive, pcsc.AnyProtocol, pcsc.Leave))
		} else if hold != "shared" {
			noError(t, card.BeginTransaction())
		}
		from := len(port.Faults().Commands())
		suite.Check(t).Has(t, outcomes{check.Passed: {"firmware", "contactless/read"}})
		suite.Report(t)
		if hold == "in a transaction" {
			noError(t, card.EndTransaction(pcsc.Leave))
		}
		for _, m := range port.Faults().Commands()[from:] {
			if m := fwmsg.Message(m); m.Slot() == 1 && m.Type() != fwmsg.GetSlotStatus {
				t.Errorf("%s: the card's slot got % X", hold, []byte(m))
			}
		}
		pcscd.Expect(t, card, "80 D2 00 00 01 2A", "2A 90 00")
		noError(t, card.Disconnect(pcsc.Leave))
		pcscd.WaitState(t, r.Slots[1], "is free", func(s pcsc.State) bool { return !s.Has(pcsc.StateInUse) && !s.Has(pcsc.StateExclusive) })
	}
	pcscd.Connect(t, r.Slots[0])
	suite.Check(t).Has(t, outcomes{check.NotTried: {"contactless/power", "contact/power"}})
}

func TestCheckOnATerminalAsksForCardsToBeMoved(t *testing.T) {
	_, _, r := startGate(t, false)
	r.Insert(t, 1)
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	noError(t, err)
	defer terminal.Close()
	number, err := unix.IoctlGetUint32(int(terminal.Fd()), unix.TIOCGPTN)
	noError(t, errors.Join(err, unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPTLCK, 0)))
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	noError(t, err)
	var out bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "goifd", "check")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, &out, tty
	noError(t, errors.Join(cmd.Start(), tty.Close()))

	var asked []string
	for lines := bufio.NewScanner(terminal); lines.Scan(); {
		request, _, isRequest := strings.Cut(lines.Text(), " slot. Enter skips")
		if !isRequest {
			continue
		}
		switch asked = append(asked, request); request {
		case "Take the card out of the contact":
			r.Firmware.Remove(1)
		case "Put a card into the contactless":
			noError(t, r.Firmware.Insert(0, isocard.NewContactless(testutil.Hex(suite.UID))))
		case "Take the card out of the contactless":
			r.Firmware.Remove(0)
		default:
			_, err := terminal.WriteString("\n")
			noError(t, err)
		}
	}
	if err := cmd.Wait(); err != nil || len(asked) != 4 {
		t.Fatalf("%v; it asked %q\n%s", err, asked, &out)
	}
	text := strings.Join(strings.Fields(out.String()), " ")
	for part, count := range map[string]int{"passed removal": 2, "passed insertion": 1, "not tried insertion skipped": 1, "passed power": 2, "a UID of 7 bytes": 1} {
		if strings.Count(text, part) != count {
			t.Errorf("want %d of %q:\n%s", count, part, &out)
		}
	}
}

func TestReportHoldsNoSecretAndNeedsNoRoot(t *testing.T) {
	const serial = "QZ7WX9KV"
	uid, key, data, history := testutil.Hex("04 A7 D3 E9 B5 C2 F8"), testutil.Hex("B3 C7 D9 E4 A8 F2"), testutil.Hex("D1 E8 B7 C4 F9 A3 96 9C"), testutil.Hex("C9 B8 E7 D6 A5")
	folder := filepath.Join(t.TempDir(), "desk-"+serial)
	noError(t, os.Mkdir(folder, 0o755))
	writeText(t, filepath.Join(folder, "contact.card"), fmt.Sprintf("%X\n", key))
	writeText(t, filepath.Join(folder, fmt.Sprintf("%X.card", uid)), "")
	ticket := family.Classic.Chips()[0].New()
	noError(t, ticket.SetUID(uid[:4]))
	writeText(t, filepath.Join(folder, "contactless.card"), string(cardfile.Format(ticket)))
	_, _, r := startGate(t, true, pcscd.Entry{Name: "Desk " + serial, Device: "virtual:" + folder}, pcscd.Entry{Name: serial, Device: "serial:/dev/serial/by-id/" + serial})

	desk := pcscd.WaitReaders(t, "Desk", 3)
	classic := pcscd.Connect(t, desk[1])
	pcscd.Expect(t, classic, fmt.Sprintf("FF 82 00 20 06 %X", key), "90 00")
	pcscd.ExpectBytes(t, classic, testutil.Hex("FF CA 00 00 00"), slices.Concat(uid[:4], []byte{0x90, 0}))
	noError(t, classic.Disconnect(pcsc.Leave))
	version, err := pcscd.Direct(t, desk[2]).Control(codes.Escape, testutil.Hex("E0 00 00 18 00"))
	noError(t, err)

	atr := append(testutil.Hex("3B 85 81 31 FE 45"), history...)
	card, tag := isocard.New(append(atr, fwmsg.XOR(atr[1:]))), isocard.NewContactless(uid)
	card.PIN, tag.B, tag.ATR = []byte("73914682"), true, family.ContactlessATR(slices.Concat(uid[:4], data[:4]))
	noError(t, errors.Join(r.Firmware.Insert(1, card), r.Firmware.Insert(0, tag)))
	session := pcscd.Connect(t, r.Slots[1])
	pcscd.Expect(t, session, fmt.Sprintf("00 20 00 01 08 %X", card.PIN), "90 00")
	pcscd.Transmit(t, session, append(testutil.Hex("80 D2 00 00 00 02 58"), bytes.Repeat(data, 75)...))
	noError(t, session.Disconnect(pcsc.Leave))
	pcscd.WaitCard(t, r.Slots[0])

	user, path := pcscd.Unprivileged[1:], filepath.Join(t.TempDir(), "report.txt")
	if pcscd.UID() != 0 { // else the rig has no second user, and a root without capabilities must do
		user = []string{"--reuid=65534", "--regid=65534", "--clear-groups"}
		noError(t, os.Chmod(filepath.Dir(path), 0o777))
	}
	pcscd.Run(t, "setpriv", slices.Concat(user, []string{"goifd", "report", path})...)
	report, err := os.ReadFile(path)
	noError(t, err)
	suite.Lacks(t, string(report), []byte(serial), uid, key, data, history, card.PIN, []byte(filepath.Dir(folder)))
	for _, part := range []string{
		"(card-file)", "(card-misnamed)", "(serial-missing)", "== Check of reader 3", string(version[5:]),
		"00 20 00 01 08 ??*8", "FF 82 00 20 06 ??*6", "??*4 90 00", "3B 85 81 31 FE 45 ??*5", "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03",
	} {
		if !bytes.Contains(report, []byte(part)) {
			t.Errorf("the report lacks %q:\n%s", part, report)
		}
	}
	replayReport(t, string(report))

	toolRefuses(t, []string{"check"}, "several readers")
	toolRefuses(t, []string{"report", "-r", "nobody", path}, `"nobody"`)
	toolRefuses(t, []string{"report", filepath.Join(folder, "contactless.card")}, "is no report")
	suite.Check(t, "-r", "Desk").Has(t, outcomes{check.Passed: {"descriptor", "slots", "contactless/read"}, check.Failed: {"contact/power"}})
	if text := suite.Report(t, "-r", "Desk"); strings.Contains(text, "reader 2") {
		t.Errorf("a report on one reader:\n%s", text)
	}
}

func TestAFailureOnAnOddReaderComesBackInTheReplayOfItsReport(t *testing.T) {
	d, port, r := startGate(t, true)
	r.Insert(t, 1)
	card := pcscd.Connect(t, r.Slots[1])
	causes := map[string]fault.Fault{
		"a response of 1 bytes has no status word": {Kind: fault.ShortData, N: 1, On: fwmsg.XfrBlock},
		"(bError FB, card active)":                 {Kind: fault.Fail, Code: 0xFB, On: fwmsg.XfrBlock},
	}
	for cause, odd := range causes {
		port.Faults().Script(odd)
		if reply, err := card.Transmit(testutil.Hex("80 D2 00 00 02 61 62")); !errors.Is(err, pcsc.ErrNotTransacted) {
			t.Fatalf("% X, %v", reply, err)
		}
		d.WaitLog(t, cause)
	}
	noError(t, card.Disconnect(pcsc.Leave))

	replayed := replayReport(t, suite.Report(t))
	for cause := range causes {
		_, logged, _ := strings.Cut(strings.TrimSpace(d.LogLines(cause)[0]), "slot 1: ")
		if logged = strings.TrimSuffix(logged, "\x1b[0m"); logged == "" || strings.Count(replayed, "transmit: fails as in the log: "+logged) != 1 {
			t.Errorf("pcscd logged %q, and the replay says:\n%s", d.LogLines(cause), replayed)
		}
	}
}

func TestReportWithoutPCSCD(t *testing.T) {
	pcscd.Prepare(t, pcscd.Options{})
	t.Chdir(t.TempDir())
	toolSays(t, []string{"report"}, "Wrote goifd-report-")
	names, _ := filepath.Glob("goifd-report-*.txt")
	if text, err := os.ReadFile(names[0]); err != nil || !bytes.Contains(text, []byte("problem (pcscd-stopped)")) {
		t.Errorf("%v\n%s", err, text)
	}
	toolRefuses(t, []string{"check"}, "goifd doctor")
}

func TestCheckAndReportOnEachModelOfTheVirtualReader(t *testing.T) {
	for _, model := range cardfolder.Models() {
		t.Run(model.Name, func(t *testing.T) {
			folder, want := t.TempDir(), outcomes{check.Passed: {"slots", "firmware"}}
			noError(t, cardfolder.WriteModel(folder, model))
			first, chip := model.Slots(folder)[0], family.SLE4442.Chips()[0]
			if first.Role == readers.Contactless {
				chip = family.Classic.Chips()[0]
			}
			writeText(t, first.Path, string(cardfile.Format(chip.New())))
			pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Desk", Device: "virtual:" + folder}}})
			pcscd.WaitCard(t, pcscd.Readers(t, "Desk")[0])
			want[check.Passed] = append(want[check.Passed], first.Role.String()+"/read")
			suite.Check(t).Has(t, want)
			suite.Report(t)
		})
	}
}
