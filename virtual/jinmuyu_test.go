package virtual

import (
	"slices"
	"testing"
	"time"

	"goifd/internal/card/isocard"
)

// controllerHost connects to the device controller of a reader whose time passes only through wait.
func controllerHost(t *testing.T, name string) (h *testHost, wait func(seconds time.Duration)) {
	f, now := New(Jinmuyu(name)), time.Now()
	f.vendor.(*jinmuyu).now = func() time.Time { return now }
	h = connectTestHost(t, f, 3)
	h.power(0)
	return h, func(seconds time.Duration) { now = now.Add(seconds * time.Second) }
}

func (h *testHost) shows(want ...Text) {
	h.Helper()
	if got := h.State().Texts; !slices.Equal(got, want) {
		h.Errorf("the display shows %+v, not %+v", got, want)
	}
}

func TestJinmuyuClockAsPrinted(t *testing.T) {
	h, wait := controllerHost(t, "MR801")
	h.apdu(0, "FF 00 FB 00 08 07 DA 04 0C 0C 01 00 01", "90 00")
	wait(141)
	h.apdu(0, "FF 00 FB 01 08", "07 DA 04 0C 0C 03 15 01 90 00")
	h.apdu(0, "FF 00 FB 00 08 07 DA 02 1E 0C 01 00 01", "63 00")
	h.apdu(0, "FF 00 FB 02 03 01 03 05", "90 00")
	h.apdu(0, "FF 00 FB 03 03 01 05 05", "90 00")
	h.shows(Text{X: 5, Y: 24, Height: 16, Bytes: "12:03:21"}, Text{X: 5, Y: 40, Height: 16, Bytes: "10/04/12"})
	h.apdu(0, "FF 00 FB 02 03 00 00 00", "90 00")
	wait(24 * 3600)
	h.shows(Text{X: 5, Y: 40, Height: 16, Bytes: "10/04/13"})
}

func TestJinmuyuTextAsPrinted(t *testing.T) {
	const name = "\xBD\xF0\xC4\xBE\xD3\xEA"
	h, wait := controllerHost(t, "MR881")
	h.apdu(0, "FF 00 FC 00 01 02", "90 00")
	h.apdu(0, "FF 00 FC 01 01", "02 90 00")
	h.apdu(0, "FF 00 FC 0A 01 00", "90 00")
	h.apdu(0, "FF 00 FC 02 09 00 00 00 BD F0 C4 BE D3 EA", "90 00")
	h.apdu(0, "FF 00 FC 09 09 28 03 04 BD F0 C4 BE D3 EA", "90 00")
	h.shows(Text{Height: 16, Bytes: name}, Text{X: 4, Y: 3, Height: 24, Bytes: name})
	h.apdu(0, "FF 00 FC 04 02 FF FF", "90 00")
	h.shows()
	h.apdu(0, "FF 00 FC 07 02 02 0F", "90 00")
	wait(14)
	lit := h.State().Backlight
	if wait(1); !lit || h.State().Backlight {
		t.Error("the backlight did not stay on for 15 s")
	}
}

func TestJinmuyuPicturesComeFromCommandsAndFlash(t *testing.T) {
	h, wait := controllerHost(t, "MR801")
	corner := func(want string) { t.Helper(); h.equal("pixels", h.State().Pixels[:3], want) }
	h.apdu(0, "FF 00 FC 03 07 01 00 01 02 01 0F F0", "90 00")
	corner("00 F0 0F")
	h.apdu(0, "FF 00 FC 03 07 01 00 7F 02 01 0F F0", "63 00")
	h.apdu(0, "FF 00 FD 01 06 05 17 00 00 AA BB", "90 00")
	h.apdu(0, "FF 00 FC 08 09 0C 17 05 80 08 00 00", "90 00")
	corner("AA BB FF")
	h.apdu(0, "FF 00 FC 04 01 FF", "90 00")
	h.apdu(0, "FF 00 FC 06 08 01 17 05 01 01 00 02 09", "90 00")
	corner("00 00 00")
	wait(9)
	corner("00 00 AA")
	h.apdu(0, "FF 00 FC 05 08 01 17 05 80 08 00 00 05", "90 00")
	h.apdu(0, "FF 00 FF 07 00", "90 00")
	corner("AA BB FF")
	wait(5)
	corner("00 00 00")
}

func TestJinmuyuFlashGuardsItsFonts(t *testing.T) {
	h, _ := controllerHost(t, "MR801")
	h.apdu(0, "FF 00 FD 01 05 06 16 00 02 01", "90 00")
	h.apdu(0, "FF 00 FD 00 06 06 16 00 01 00 03", "FF 01 FF 90 00")
	h.apdu(0, "FF 00 FD 01 05 05 16 00 00 01", "63 00")
	h.apdu(0, "FF 00 FD 00 06 1F FF 01 FF 00 02", "63 00")
}

func TestJinmuyuSettingsAreSharedAndReset(t *testing.T) {
	h, _ := controllerHost(t, "MR801")
	contactless := connectTestHost(t, h.Firmware, 0)
	h.apdu(0, "FF 00 FF 00 0A", "01 05 07 09 09 04 03 08 06 09 90 00")
	h.apdu(0, "FF 00 FF 01 04", "01 00 01 00 90 00")
	h.apdu(0, "FF 00 FF 21 00", "03 90 00")
	h.apdu(0, "FF 00 FF 08 01 01", "90 00")
	contactless.poweredCard(0)
	contactless.apdu(0, "FF 00 FF 08 00", "01 90 00")
	contactless.apdu(0, "FF 00 FF 06 00", "90 00")
	h.apdu(0, "FF 00 FF 08 00", "") // the reader has restarted
	h.power(0)
	h.apdu(0, "FF 00 FF 08 00", "00 90 00")
	contactless.insert(0, tag())
	if s := h.State(); s.Beeps != 1 || s.Blinks != 2 {
		t.Errorf("%d beeps and %d blinks", s.Beeps, s.Blinks)
	}
}

func TestJinmuyuLEDsAndBuzzer(t *testing.T) {
	h, _ := controllerHost(t, "MR881")
	h.apdu(0, "FF 00 FF 02 05 0F 05 01 01 02", "90 00")
	h.apdu(0, "FF 00 FF 03 05 10 01 03 01 02", "90 00")
	if s := h.State(); s.LEDs != 5 || s.Blinks != 2 || s.Beeps != 2 || s.BeepLength != 300*time.Millisecond || s.Buzzer {
		t.Errorf("got LEDs %X, %d blinks, %d beeps of %v", s.LEDs, s.Blinks, s.Beeps, s.BeepLength)
	}
}

func TestJinmuyuModelsLackWhatTheManualSays(t *testing.T) {
	h, _ := controllerHost(t, "MR811")
	for _, command := range []string{"FF 00 FA 00 01 02", "FF 00 FB 01 08", "FF 00 FC 01 01", "FF 00 FF 02 05 0F 0F 00 00 00", "00 A4 00 00"} {
		h.apdu(0, command, "6A 81")
	}
}

func TestMR881SwitchesAmongFourSAMs(t *testing.T) {
	h, _ := controllerHost(t, "MR881")
	sam, first, third := connectTestHost(t, h.Firmware, 1), isocard.New(nil), isocard.New(nil)
	h.insert(1, first)
	h.insert(4, third)
	sam.power(0)
	h.apdu(0, "FF 00 FA 00 01 04", "63 00")
	h.apdu(0, "FF 00 FA 00 01 03", "90 00")
	sam.apdu(0, "80 30 00 00", "90 00")
	if first.Runs() != 0 || third.Runs() != 1 {
		t.Errorf("SAM 1 ran %d commands and SAM 3 ran %d", first.Runs(), third.Runs())
	}
}
