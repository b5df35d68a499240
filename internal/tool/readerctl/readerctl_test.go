package readerctl

import (
	"bytes"
	"errors"
	"image"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/slot"
	"goifd/readers"
	"goifd/usb"
)

// scripted returns a reader that must get exactly the commands of a script of "COMMAND > REPLY" lines.
func scripted(t *testing.T, model *readers.Model, script ...string) *Reader {
	t.Cleanup(func() {
		if len(script) > 0 {
			t.Errorf("never sent: %q", script)
		}
	})
	return &Reader{Model: model, Exchange: func(command []byte) ([]byte, error) {
		if len(script) == 0 {
			t.Fatalf("unexpected % X", command)
		}
		want, reply, _ := strings.Cut(script[0], ">")
		if script = script[1:]; !bytes.Equal(command, testutil.Hex(want)) {
			t.Fatalf("sent % X, want %s", command, want)
		}
		return testutil.Hex(reply), nil
	}}
}

func TestVersionsAndNumbersAsTheManualsPrintThem(t *testing.T) {
	for _, c := range []struct {
		model          *readers.Model
		ask            func(*Reader) (string, error)
		exchange, want string
	}{
		{readers.ACR1281U, (*Reader).Version, "E0 00 00 18 00 > E1 00 00 00 0F 41 43 52 31 32 38 31 55 5F 56 35 30 33 2E 31", "ACR1281U_V503.1"},
		{readers.ACR1281S, (*Reader).Version, "E0 00 00 18 00 > E0 00 00 00 00 41 43 52 31 32 38 31 53 20 56 31 30 33", "ACR1281S V103"},
		{readers.ACR3901U, (*Reader).Version, "04 00 > 84 05 56 31 2E 31 34", "V1.14"},
		{readers.Jinmuyu, (*Reader).Version, "FF 00 FF 01 04 > 01 00 02 10 90 00", "software 0210, hardware 0100"},
		{readers.ACR1281U, (*Reader).SerialNumber, "E0 00 00 33 00 > E1 00 00 00 03 52 31 00", "R1"},
		{readers.ACR3901U, (*Reader).SerialNumber, "02 00 > 82 0A FF FF FF FF FF FF FF FF FF FF", "FFFFFFFFFFFFFFFFFFFF"},
		{readers.Jinmuyu, (*Reader).SerialNumber, "FF 00 FF 00 0A > 01 05 07 09 09 04 03 08 06 09 90 00", "01050709090403080609"},
		{readers.ACR3901U, (*Reader).BluetoothAddress, "0E 00 > 8E 06 AA BB CC DD EE FF", "AA:BB:CC:DD:EE:FF"},
	} {
		if got, err := c.ask(scripted(t, c.model, c.exchange)); got != c.want || err != nil {
			t.Errorf("%s: %q, %v", c.exchange, got, err)
		}
	}
}

func TestSetChangesOnlyItsOwnBits(t *testing.T) {
	const e1 = " > E1 00 00 00 "
	for _, c := range []struct {
		model       *readers.Model
		assignments string
		script      []string
	}{
		{readers.ACR1281U, "beep-on-card=off Light_On_Access=NO", []string{"E0 00 00 21 00" + e1 + "01 FB", "E0 00 00 21 01 6B" + e1 + "01 6B", "E0 00 00 21 00" + e1 + "01 6B"}},
		{readers.ACM1281U, "polling-interval=1000ms", []string{"E0 00 00 23 00" + e1 + "01 8F", "E0 00 00 23 01 AF" + e1 + "01 AF", "E0 00 00 23 00" + e1 + "01 AF"}},
		{readers.ACR1281U, "type-a=on", []string{"E0 00 00 20 00" + e1 + "01 03"}},
		{readers.ACR1281U, "max-speed=424", []string{"E0 00 00 24 00" + e1 + "02 00 00", "E0 00 00 24 01 02" + e1 + "02 02 00", "E0 00 00 24 00" + e1 + "02 02 00"}},
		{readers.ACR1281U, "contactless-count=258", []string{"E0 00 00 09 00" + e1 + "04 07 00 00 00", "E0 00 00 09 04 07 00 02 01" + e1 + "00", "E0 00 00 09 00" + e1 + "04 07 00 02 01"}},
		{readers.ACR1281U, "led-green=on", []string{"E0 00 00 29 00" + e1 + "01 01", "E0 00 00 29 01 03" + e1 + "01 03"}},
		{readers.ACR1281S, "sam-get-response=on", []string{"E0 00 00 32 00" + e1 + "02 00 00", "E0 00 00 32 02 00 FF" + e1 + "02 00 FF", "E0 00 00 32 00" + e1 + "02 00 FF"}},
		{readers.ACR3901U, "sleep-after=90s transmit-power=0", []string{"0D 01 01 > 8D 01 00", "09 00 > 89 01 00", "08 01 03 > 88 01 00", "09 00 > 89 01 03"}},
		{readers.Jinmuyu, "dual-cards=mifare led-red=off led-green=on", []string{"FF 00 FF 10 01 01 > 90 00", "FF 00 FF 02 05 02 03 00 00 00 > 90 00"}},
		{readers.Jinmuyu, "font=traditional", []string{"FF 00 FC 01 01 > 01 90 00", "FF 00 FC 00 01 02 > 90 00", "FF 00 FC 01 01 > 02 90 00"}},
	} {
		if err := scripted(t, c.model, c.script...).Set(strings.Fields(c.assignments)); err != nil {
			t.Errorf("%s: %v", c.assignments, err)
		}
	}
}

func TestOneWrongAssignmentSendsNothing(t *testing.T) {
	for wrong, want := range map[string]string{
		"poling=on":           `did you mean "polling"?`,
		"polling":             "polling=on|off",
		"polling=2":           "it takes on|off",
		"contact-count=65536": "it takes 0..65535",
		"speed=106":           "can only be read",
		"antenna=off":         "ACR1281U-C1 has no command for antenna",
	} {
		if err := scripted(t, readers.ACR1281U).Set([]string{"type-b=off", wrong}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", wrong, err, want)
		}
	}
}

func TestAValueThatDoesNotStickIsAnError(t *testing.T) {
	const read = "E0 00 00 25 00 > E1 00 00 00 01 01"
	err := scripted(t, readers.ACR1281S, read, "E0 00 00 25 01 00 > E1 00 00 00 01 00", read).Set([]string{"antenna=off"})
	if err == nil || !strings.Contains(err.Error(), "did not keep") {
		t.Error(err)
	}
	if err := scripted(t, readers.ACR3901U, "0D 01 04 > 8D 01 01").Set([]string{"sleep-after=never"}); err == nil {
		t.Error("a refusal passed for success")
	}
}

func TestCommandsAsTheManualsPrintThem(t *testing.T) {
	arrow := image.NewNRGBA(image.Rect(0, 0, 2, 9)) // transparent
	arrow.Set(0, 0, color.Black)
	arrow.Set(1, 1, color.White)
	arrow.Set(1, 8, color.Black)
	picture, err := NewPicture(arrow)
	if err != nil {
		t.Fatal(err)
	}
	for script, do := range map[string]func(*Reader) error{
		"FF 00 FB 00 08 07 DA 04 0C 0C 01 00 01 > 90 00": func(r *Reader) error { return r.SetClock(time.Date(2010, 4, 12, 12, 1, 0, 0, time.UTC)) },
		"FF 00 FB 02 03 01 03 05 > 90 00":                func(r *Reader) error { return r.ShowTime(true, Place{3, 5}) },
		"FF 00 FB 03 03 00 00 00 > 90 00":                func(r *Reader) error { return r.ShowDate(false, Place{}) },
		"FF 00 FC 07 02 02 0F > 90 00":                   func(r *Reader) error { return r.Backlight(true, 15) },
		"FF 00 FC 04 02 FF FF > 90 00":                   func(r *Reader) error { return r.ClearDisplay(true) },
		"FF 00 FF 03 05 10 01 02 00 01 > 90 00":          func(r *Reader) error { return r.Beep(150 * time.Millisecond) },
		"FF 00 FC 01 01 > 01 90 00; FF 00 FC 02 09 00 00 00 BD F0 C4 BE D3 EA > 90 00": func(r *Reader) error {
			return r.ShowText("金木雨", Place{}, Style{})
		},
		"FF 00 FD 01 05 06 16 00 02 01 > 90 00; FF 00 FD 00 06 06 16 00 02 00 01 > 01 90 00": func(r *Reader) error {
			return r.Flash(false).Write(0x616, 2, []byte{1})
		},
		"FF 00 FD 00 06 00 02 01 FF 00 01 > 18 90 00; FF 00 FD 00 06 00 03 00 00 00 01 > 08 90 00": func(r *Reader) error {
			_, err := r.Flash(false).Read(2, 511, 2)
			return err
		},
		"FF 00 FC 03 07 04 01 00 02 01 80 00 > 90 00; FF 00 FC 03 07 00 02 00 02 01 00 80 > 90 00": func(r *Reader) error {
			return r.ShowPicture(picture, Place{Row: 1}, Style{ClearFirst: true})
		},
		"FF 00 FD 01 08 05 17 00 00 80 00 00 80 > 90 00; FF 00 FD 00 06 05 17 00 00 00 04 > 80 00 00 80 90 00;" +
			"FF 00 FC 05 08 01 17 05 02 02 00 00 05 > 90 00": func(r *Reader) error {
			return r.Flash(false).SetScreen(PowerOnScreen, picture, 1303, Place{}, Style{}, 5)
		},
	} {
		if err := do(scripted(t, readers.Jinmuyu, strings.Split(script, ";")...)); err != nil {
			t.Errorf("%s: %v", script, err)
		}
	}
}

func TestFlashWritesStayOutOfTheFontsAndInsideTheChip(t *testing.T) {
	r := scripted(t, readers.Jinmuyu)
	for i, err := range []error{
		r.Flash(false).Write(1302, 0, []byte{1}),
		r.Flash(true).Write(1303, 0, []byte{1}),
		r.Flash(false).Write(1303, -1, []byte{1}),
		r.Flash(false).Write(8191, 511, []byte{1, 2}),
	} {
		if err == nil {
			t.Errorf("write %d was allowed", i)
		}
	}
}

func TestNoCommandGoesToAModelThatLacksIt(t *testing.T) {
	_, noSerial := scripted(t, readers.ACR1281S).SerialNumber()
	_, noVersion := scripted(t, readers.Unknown).Version()
	for i, err := range []error{noSerial, noVersion, scripted(t, readers.ACR3901U).Beep(time.Second), scripted(t, readers.ACR1281U).Reboot()} {
		if !errors.Is(err, ErrUnsupported) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func FuzzReplies(f *testing.F) {
	f.Add([]byte{0xE1, 0, 0, 0, 1, 0x8F})
	f.Add([]byte{0x89, 1, 0x90, 0})
	f.Fuzz(func(t *testing.T, reply []byte) {
		for _, model := range readers.All() {
			r := &Reader{Model: model, Exchange: func([]byte) ([]byte, error) { return reply, nil }}
			for _, ask := range []func() (string, error){r.Version, r.SerialNumber, r.BluetoothAddress} {
				if s, err := ask(); err == nil && printable([]byte(s)) != s {
					t.Errorf("unprintable %q", s)
				}
			}
			_, _ = r.GetAll("")
			_, _ = r.Poll()
			_, _ = r.Clock()
			_, _, _ = r.UpdateCounters()
			_, _ = r.Flash(false).Read(0, 0, 3)
		}
	})
}

func TestLinesGoDownwardsAndClearOnce(t *testing.T) {
	r := scripted(t, readers.Jinmuyu, "FF 00 FC 02 04 04 01 00 41 > 90 00", "FF 00 FC 02 04 00 02 00 20 > 90 00")
	testutil.Must(t, r.ShowLines([]string{"A", ""}, Place{Row: 1}, Style{ClearFirst: true}))
}

func TestAPicturesSizeIsCheckedBeforeItsPixels(t *testing.T) {
	var file bytes.Buffer
	testutil.Must(t, png.Encode(&file, image.NewGray(image.Rect(0, 0, 241, 8))))
	path := filepath.Join(t.TempDir(), "wide.png")
	testutil.Must(t, os.WriteFile(path, file.Bytes()[:33], 0o644)) // the header alone
	if _, err := LoadPicture(path); err == nil || !strings.Contains(err.Error(), "wide.png: the picture has 241 by 8 dots") {
		t.Error(err)
	}
}

func TestAnMR881IsKnownByItsOwnUSBStrings(t *testing.T) {
	attached := []*usb.Interface{{Node: "a", Product: "MR801"}, {Node: "b", Product: "mr881 reader"}}
	for node, want := range map[string]bool{"a": false, "b": true} {
		if s := (Session{Slot: slot.Slot{Node: node}}); s.IsMR881(attached) != want {
			t.Errorf("%s is not %v", node, want)
		}
	}
}
