package virtual

import (
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

func tag() *isocard.Card { return isocard.NewContactless(testutil.Hex("01 02 03 04")) }

func TestACR1281VersionsAsPrinted(t *testing.T) {
	newTestHost(t, ACR1281U("503.1")).escape("E0 00 00 18 00", "E1 00 00 00 0F 41 43 52 31 32 38 31 55 5F 56 35 30 33 2E 31")
	newTestHost(t, ACR1281S()).escape("E0 00 00 18 00", "E1 00 00 00 0F 41 43 52 31 32 38 31 53 5F 56 33 30 33 2E 30")
}

func TestACR1281DefaultsByModel(t *testing.T) {
	// The answers of the ACR1281U-C1, the ACR1281S-C1 and the ACM1281U-C7, after E1 00 00 00.
	for command, answers := range map[string][3]string{
		"09 00": {"04 00000000", "04 00000000", ""},
		"19 00": {},
		"20 00": {"01 03", "01 03", "01 03"},
		"21 00": {"01 FB", "01 FB", "01 FB"},
		"23 00": {"01 8F", "01 8F", "01 FB"},
		"24 00": {"02 0000", "02 0000", ""},
		"25 00": {"", "01 01", ""},
		"28 00": {},
		"29 00": {"01 00", "01 00", "01 00"},
		"29 01": {},
		"2B 00": {"02 0100", "01 01", ""},
		"2E 00": {"", "02 0000", ""},
		"32 00": {"", "02 0000", ""},
		"33 00": {},
	} {
		for i, p := range []Profile{ACR1281U("532.02"), ACR1281S(), ACM1281U()} {
			want := answers[i]
			if want != "" {
				want = "E1 00 00 00" + want
			}
			newTestHost(t, p).escape("E0 00 00"+command, want)
		}
	}
}

func TestSerialNumberComesWithFirmware533(t *testing.T) {
	p := ACR1281U("533.00")
	p.Serial = "R1"
	newTestHost(t, p).escape("E0 00 00 33 00", "E1 00 00 00 02 52 31")
}

func TestSettingsOutliveALossOfPowerAndLEDsDoNot(t *testing.T) {
	h := newTestHost(t, ACR1281S())
	h.escape("E0 00 00 29 01 03", "E1 00 00 00 01 03")
	h.escape("E0 00 00 2E 02 05 06", "E1 00 00 00 02 05 06")
	h.escape("44 86", "90 86")
	h.escape("44 07", "")
	if s := h.State(); s.LEDs != 3 || s.LineMode != 0x86 {
		t.Errorf("before: %+v", s)
	}
	h.Restart()
	h.escape("E0 00 00 2E 00", "E1 00 00 00 02 05 06")
	if s := h.State(); s.LEDs != 0 || s.LineMode != 0 {
		t.Errorf("after: %+v", s)
	}
}

func TestBuzzerSoundsOnCommandAndForCards(t *testing.T) {
	h := newTestHost(t, ACM1281U())
	h.escape("E0 00 00 28 01 05", "E1 00 00 00 01 00")
	if s := h.State(); s.Beeps != 1 || s.BeepLength != 50*time.Millisecond {
		t.Errorf("on command: %+v", s)
	}
	h.insert(0, tag())
	h.escape("E0 00 00 21 01 EB", "E1 00 00 00 01 EB")
	h.Remove(0)
	if beeps := h.State().Beeps; beeps != 2 {
		t.Errorf("%d beeps", beeps)
	}
}

func TestInsertionCountersKeepOnlyWhatWasSaved(t *testing.T) {
	h := newTestHost(t, ACR1281U("532.02"))
	h.escape("E0 00 00 09 04 FF 00 02 00", "E1 00 00 00 00")
	h.insert(1, tag())
	h.insert(0, isocard.New(nil))
	h.escape("E0 00 00 0A 00", "E1 00 00 00 04 00 01 03 00")
	h.insert(0, isocard.New(nil))
	h.escape("E0 00 00 09 00", "E1 00 00 00 04 01 01 03 00")
	h.Restart()
	h.escape("E0 00 00 09 00", "E1 00 00 00 04 00 01 03 00")
}

func TestExclusiveModeHidesTheTagBehindAContactCard(t *testing.T) {
	h := newTestHost(t, ACR1281U("532.02"))
	h.poweredCard(1)
	h.told("50 1C")
	h.insert(0, isocard.New(nil))
	h.told("50 1B")
	h.message("6F 04000000 01 00 000000 80300000", "80 00000000 01 00 42 FE 00")
	h.escape("E0 00 00 2B 00", "E1 00 00 00 02 01 01")
	h.escape("E0 00 00 2B 01 00", "E1 00 00 00 02 00 00")
	h.told("50 1D")
}

func TestPollingFindsOnlyWhatItIsToldTo(t *testing.T) {
	h := newTestHost(t, ACR1281S())
	h.escape("E0 00 00 23 01 8E", "E1 00 00 00 01 8E")
	h.escape("E0 00 00 22 01 0A", "E1 00 00 00 01 FF")
	card := tag()
	card.B = true
	h.insert(0, card)
	h.told("")
	h.escape("E0 00 00 22 01 0A", "E1 00 00 00 01 00")
	h.told("50 03")
	h.escape("E0 00 00 20 01 01", "E1 00 00 00 01 01")
	h.told("50 02")
	h.escape("E0 00 00 23 01 8F", "E1 00 00 00 01 8F")
	h.insert(0, tag())
	h.told("50 03")
	h.escape("E0 00 00 25 01 00", "E1 00 00 00 01 00")
	h.told("50 02")
}

func TestAutoPPSStopsAtTheLowerLimit(t *testing.T) {
	h := newTestHost(t, ACR1281U("532.02"))
	h.escape("E0 00 00 24 01 02", "E1 00 00 00 02 02 00")
	h.insert(1, tag())
	h.escape("E0 00 00 24 00", "E1 00 00 00 02 02 02")
	h.escape("E0 00 00 24 01 04", "")
}

func TestReaderFetchesT0AnswersWhenToldTo(t *testing.T) {
	h := newTestHost(t, ACR1281S())
	card := isocard.New([]byte(isocard.ATRT0))
	card.T0 = true
	h.insert(1, card)
	h.power(1)
	h.apdu(1, "80 D2 00 00 01 AA", "61 01")
	h.escape("E0 00 00 32 02 FF 00", "E1 00 00 00 02 FF 00")
	h.apdu(1, "80 D2 00 00 01 AA", "AA 90 00")
	h.apdu(1, "80 40 00 00 00", "00 00 00 01 90 00")
}

func FuzzCommands(f *testing.F) {
	f.Add(byte(0), testutil.Hex("09 6B 00 00 E0 00 00 28 01 05  03 62 00 00  08 6F 00 00 FF CA 00 00 00"))
	f.Add(byte(3), testutil.Hex("05 6B 00 00 0F 00  08 61 00 00 11 00 00 0A 00"))
	f.Add(byte(5), testutil.Hex("0F 6F 00 00 FF 00 FC 03 07 00 00 00 01 02 AA BB  10 6F 00 00 FF 00 FC 06 08 01 17 05 80 08 00 00 00"))
	f.Fuzz(func(t *testing.T, model byte, script []byte) {
		profiles := []Profile{ACR1281U("533.00"), ACR1281S(), ACM1281U(), ACR3901U(), Jinmuyu("MR801"), Jinmuyu("MR881")}
		h := newTestHost(t, profiles[int(model)%len(profiles)])
		h.poweredCard(0)
		for len(script) > 0 && script[0] >= 3 && int(script[0]) < len(script) {
			c := script[1 : 1+int(script[0])]
			r := h.send(c[0], c[1], c[2], c[3:])
			if len(r) < wire.HeaderLength || r.Slot() != c[1] || r.Length() != int64(len(r.Data())) {
				t.Fatalf("% X got % X", c, r)
			}
			h.State()
			script = script[1+len(c):]
		}
	})
}
