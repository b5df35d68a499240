package ndeftag

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"

	"goifd/cards"
	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
	"goifd/internal/rig/cardtest"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/cardcopy"
	"goifd/virtual"
)

var (
	hex        = cardtest.Hex
	errPulled  = errors.New("pulled")
	errRefused = errors.New("the user says no")
)

// desk is a card on a reader, with a user who always gives one answer.
type desk struct {
	cardcopy.Copier
	slot     *cardtest.Slot
	answer   error
	question string
}

func deskOn(p virtual.Profile, card *family.Image, o cards.Options) *desk {
	d := &desk{slot: cardtest.NewSlot(p, card, o)}
	d.Copier = cardcopy.Copier{Card: d.slot, ATR: d.slot.ATR, Ask: func(_ cardcopy.Risk, q string) error { d.question = q; return d.answer }}
	return d
}

// newDesk has no guards, so that the driver hides no harm.
func newDesk(card *family.Image) *desk {
	return deskOn(virtual.ACR1281U("532.02"), card, cards.Options{})
}

// edits are bytes of the main memory by their address.
type edits map[int]string

func cardWith(name string, e edits) *family.Image {
	image := family.ByName(name).New()
	for at, b := range e {
		image.Set(family.Memory, at, hex(b))
	}
	return image
}

// messageOf returns a message of n bytes, or one more, whose bytes would also pass for blocks.
func messageOf(n int, fill byte) []byte {
	if n > 3+0xFF {
		n = max(n-3, 3+0x100)
	}
	return ndef.Encode(ndef.Record{TNF: ndef.Unknown, Payload: bytes.Repeat([]byte{fill}, n-3)})
}

func write(t testutil.TB, card *family.Image, message []byte) Content {
	t.Helper()
	content, err := Write(&newDesk(card).Copier, message)
	testutil.Must(t, err)
	return content
}

func url(t *testing.T, s string) []byte {
	r, err := ndef.NewURI(s)
	testutil.Must(t, err)
	return ndef.Encode(r)
}

func wantBytes(t *testing.T, card *family.Image, e edits) {
	t.Helper()
	for at, b := range e {
		if got := card.Parts[family.Memory][at:]; !bytes.HasPrefix(got, hex(b)) {
			t.Errorf("%s at %X: % X, want %s", card.Chip.Name, at, got[:len(hex(b))], b)
		}
	}
}

var capacities = map[string]int{
	"ultralight": 46, "ultralightc": 137, "ultralightev1": 46, "ultralightev1128": 126, "ntag213": 137, "ntag215": 492, "ntag216": 868,
	"mifaremini": 190, "mifare1k": 716, "mifareplus2k": 1436, "mifare4k": 3356, "type4": 8190,
}

func TestEveryTagTakesItsLongestMessageOnEveryReader(t *testing.T) {
	for name, capacity := range capacities {
		chip := family.ByName(name)
		for i, p := range cardtest.Models(chip.Family) {
			card := chip.New()
			d := deskOn(p, card, cards.Options{Guards: true, Portable: i%2 == 1})
			if _, err := Write(&d.Copier, messageOf(capacity+1, 1)); err == nil || !strings.Contains(err.Error(), "does not fit") || !card.Equal(chip.New()) || d.question != "" {
				t.Errorf("%s, too long: %v, asked %q", name, err, d.question)
			}
			if got, err := Write(&d.Copier, messageOf(capacity, 1)); err != nil || got.Capacity != capacity {
				t.Errorf("%s on %s: room for %d, %v", name, p.Model.Key, got.Capacity, err)
			}
			d.answer = errRefused
			if _, err := Write(&d.Copier, messageOf(9, 2)); err != nil {
				t.Errorf("%s, again: %v", name, err)
			}
			if tag := chip.Tag; tag != nil {
				wantBytes(t, card, edits{family.LockBytes: "00 00"})
				if end := tag.UserEnd() * family.PageSize; !bytes.Equal(card.Parts[family.Memory][end:], chip.New().Parts[family.Memory][end:]) {
					t.Errorf("%s: the configuration has changed", name)
				}
			}
		}
	}
}

// The Classic's bytes are those of NXP's reader library, and of the dump in Adafruit's PN532 guide.
func TestFormatsAreThoseOfOtherWriters(t *testing.T) {
	const block = "03 11 D1 01 0D 55 01 61 64 61 66 72 75 69 74 2E 63 6F 6D FE 00"
	const nfc = "D3 F7 D3 F7 D3 F7 7F 07 88 40 FF*6"
	for name, want := range map[string]edits{
		"ultralight":  {12: "E1 10 06 00 " + block},
		"ultralightc": {12: "E1 10 12 00 01 03 A0 10 44 " + block},
		"ntag213":     {12: "E1 10 12 00 01 03 A0 0C 34 " + block},
		"ntag216":     {12: "E1 10 6D 00 " + block},
		"mifare1k":    {0x10: "14 01 03E1*15 A0 A1 A2 A3 A4 A5 78 77 88 C1 FF*6 " + block, 0x70: nfc, 0x3F0: nfc},
		"mifare4k":    {0x39: "C2", 0x400: "E8 01 03E1*23 A0 A1 A2 A3 A4 A5 78 77 88 C2 FF*6", 0xFF0: nfc},
	} {
		card := cardWith(name, nil)
		write(t, card, url(t, "http://www.adafruit.com"))
		wantBytes(t, card, want)
	}
}

func TestAPulledTagHoldsAWholeMessageOrNone(t *testing.T) {
	names := []string{"ultralight", "ultralightc", "ntag213", "ntag215", "mifaremini", "mifare1k", "type4"}
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.SampledFrom(names).Draw(t, "type")
		card, padding := cardWith(name, nil), rapid.IntRange(0, 16).Draw(t, "padding")
		draw := func(label string) []byte {
			n := rapid.OneOf(rapid.IntRange(3, 40), rapid.IntRange(252, 258)).Draw(t, label)
			return messageOf(min(n, capacities[name]-padding), rapid.SampledFrom([]byte{0, 3, 0x41, 0xFD, 0xFE}).Draw(t, "fill"))
		}
		var old []byte
		if rapid.Bool().Draw(t, "used") {
			write(t, card, nil)
			if at := bytes.Index(card.Parts[family.Memory], []byte(ndef.EmptyArea)); at >= 0 {
				card.Set(family.Memory, at, append(make([]byte, padding), ndef.EmptyArea...)) // moves the length through its unit
			}
			old = write(t, card, draw("old")).Message
		}
		pullEverywhere(t, card, old, draw("new"))
	})
}

func TestAPulledFormatOfALargeCardIsTakenUp(t *testing.T) {
	pullEverywhere(t, cardWith("mifareplus2k", nil), nil, messageOf(800, 3))
}

// pullEverywhere looks at the card as each command of a write leaves it, which is what a pull then would.
func pullEverywhere(t interface {
	testutil.TB
	Fatalf(string, ...any)
}, card *family.Image, old, next []byte,
) {
	states, d := []*family.Image{card.Clone()}, newDesk(card)
	d.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
		reply := reader(command)
		if !card.Equal(states[len(states)-1]) {
			states = append(states, card.Clone())
		}
		return reply, nil
	}
	_, err := Write(&d.Copier, next)
	testutil.Must(t, err)
	for i, state := range states {
		var want []byte
		if i == len(states)-1 {
			want = next
		} else if i == 0 {
			want = old
		}
		again := newDesk(state)
		got, err := Read(&again.Copier)
		if blank := old == nil && errors.Is(err, errBlank); err != nil && !blank || !bytes.Equal(got.Message, want) {
			t.Fatalf("after %d of %d writes: % X, %v", i, len(states)-1, got.Message, err)
		} else if !blank {
			again.answer = errRefused // so a second try must need no question
		}
		if _, err := Write(&again.Copier, next); err != nil || !state.Equal(card) {
			t.Fatalf("the second try after %d writes: %v, asked %q", i, err, again.question)
		}
	}
}

func TestNothingFollowsALostCommand(t *testing.T) {
	for _, name := range []string{"ultralight", "mifaremini", "type4"} {
		whole := newDesk(cardWith(name, nil))
		_, err := Write(&whole.Copier, messageOf(30, 1))
		testutil.Must(t, err)
		for n := 1; n <= len(whole.slot.Sent); n++ {
			if n == len(whole.slot.Sent) && whole.slot.Sent[n-1][1] == family.InsLoadKey {
				break // the work is done by then
			}
			d := newDesk(cardWith(name, nil))
			d.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
				if len(d.slot.Sent) == n {
					return nil, errPulled
				} else if len(d.slot.Sent) > n && command[1] != family.InsLoadKey {
					t.Errorf("%s: % X follows the loss of command %d", name, command, n)
				}
				return reader(command), nil
			}
			if _, err := Write(&d.Copier, messageOf(30, 1)); !errors.Is(err, errPulled) {
				t.Errorf("%s, command %d: %v", name, n, err)
			}
		}
	}
}

func TestAWriteThatTheCardDropsIsNoticed(t *testing.T) {
	d := newDesk(cardWith("ntag215", nil))
	d.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
		if command[1] == family.InsUpdate && command[3] == 6 {
			return hex("90 00"), nil
		}
		return reader(command), nil
	}
	if _, err := Write(&d.Copier, messageOf(30, 1)); err == nil || !strings.Contains(err.Error(), "does not read back") {
		t.Error(err)
	}
}

func TestWhatIsNotOursStaysUnlessTheUserAgrees(t *testing.T) {
	const directory = "14 01 03E1*15 A0 A1 A2 A3 A4 A5 78 77 88 C1 FF*6"
	for _, c := range []struct {
		name  string
		edits edits
		want  string // in the question or the error
	}{
		{"ultralight", nil, "format the tag (ultralight, 48 bytes)"},
		{"ultralight", edits{60: "01"}, "no NDEF message"},
		{"ultralight", edits{12: "00 00 00 01"}, "one-time bits are in use"},
		{"ultralight", edits{10: "08 00"}, "page 3 read-only"},
		{"ntag213", edits{16: "48 65 6C 6C 6F 00 00 00"}, "no NDEF message"},
		{"ntag213", edits{21: "03 00 FD 01 AA FE"}, "no NDEF message"},
		{"ntag213", edits{21: "03 02 41 42"}, "no NDEF message"},
		{"ntag213", edits{21: "03 F0"}, "no NDEF message"},
		{"ntag213", edits{15: "0F"}, "marked read-only"},
		{"ntag213", edits{13: "20"}, "version 2.0"},
		{"ntag213", edits{10: "00 01"}, "page 8 read-only"},
		{"ntag213", edits{0xA0: "01"}, "page 16 read-only"},
		{"ntag213", edits{0xA7: "0A"}, "password or key protects the tag from page 10"},
		{"ntag213", edits{0xA7: "0A 80"}, "password"},
		{"ntag213", edits{0xA4: "44 00 0A"}, "mirrors"},
		{"ultralightev1", edits{12: "E1 10 12 00 03 00 FE"}, "smaller than it claims"},
		{"ultralightev1", edits{12: "E1 10 10 00 03 00 FE"}, "room for 46"},
		{"type4", edits{0: "FF FF"}, "no NDEF message"},
		{"type4", edits{0: "00 02 41 42"}, "no NDEF message"},
		{"desfire", nil, "no NDEF application"},
		{"mifare1k", nil, "sectors 1 to 15"},
		{"mifare1k", edits{0x10: "55"}, "overwrite the data in sector 0"},
		{"mifare1k", edits{0x30: "01*6"}, "is not blank"},
		{"mifare1k", edits{0x36: "78 77 88"}, "is not blank"},
		{"mifare1k", edits{0x10: directory}, "no NDEF sector"},
		{"mifare1k", edits{0x10: "15" + directory[2:]}, "checksum"},
		{"mifare1k", edits{0x10: directory, 0x70: "D3F7*3 07 8F 0F 43", 0xB0: "D3F7*3 07 8F 0F 43"}, "sector 1 of the card is read-only"},
		{"mifare1k", edits{0x10: directory, 0x70: "D3F7*3 7F 07 88 40", 0xB0: "D3F7*3 78 77 88 40"}, "sector 2 of the card is read-only"},
	} {
		card := cardWith(c.name, c.edits)
		d := newDesk(card)
		d.answer = errRefused
		message := messageOf(60, 1)
		if c.name == "ultralight" {
			message = messageOf(9, 1)
		}
		_, err := Write(&d.Copier, message)
		if err == nil || !strings.Contains(d.question+err.Error(), c.want) || !strings.HasSuffix(err.Error(), "nothing was written") || !card.Equal(cardWith(c.name, c.edits)) {
			t.Errorf("%s %v: asked %q, %v", c.name, c.edits, d.question, err)
		}
	}
}

func TestAReadThatRollsOverIsNotTakenForTheMessage(t *testing.T) {
	card := cardWith("ntag213", nil)
	write(t, card, messageOf(20, 1))
	card.Set(family.Memory, 0xA7, hex("0A 80")) // a password hides the pages from 10 on
	if got, err := Read(&newDesk(card).Copier); err == nil || !strings.Contains(err.Error(), "wants its password") {
		t.Errorf("% X, %v", got.Message, err)
	}
}

func TestFormattingLeavesUsedSectorsAndKeysB(t *testing.T) {
	kept := edits{0x80: "AA 00*47 FF*6 FF 07 80 69 FF*6", 0x3B0: "01*6 FF 07 80 69", 0x13A: "02*6", 0x430: "03*6"}
	card := cardWith("mifare4k", kept)
	card.Set(family.Memory, 0x176, hex("7F 07 88")) // as Infineon delivers it
	d := newDesk(card)
	got, err := Write(&d.Copier, messageOf(500, 1))
	if err != nil || got.Capacity != 11*48-4 || !strings.Contains(d.question, "sectors 3 to 13") {
		t.Fatalf("%d, %v, asked %q", got.Capacity, err, d.question)
	}
	wantBytes(t, card, kept)
	wantBytes(t, card, edits{0x12: "0200*2 03E1*11 0200*2", 0x39: "C1", 0x170: "D3F7*3 7F 07 88 40 FF*6"})
	cardtest.Play(t, d.slot, "FF 88 00 0B 60 20 > 90 00") // the reader has the factory's key again
}

func TestReservedBytesAndProprietaryBlocksStay(t *testing.T) {
	card := cardWith("ntag215", edits{16: "02 03 1E 04 04 FD 01 AA 03 00 FE", 0x1E: "EE*4"})
	write(t, card, messageOf(9, 1))
	wantBytes(t, card, edits{16: "02 03 1E 04 04 FD 01 AA 03 09 D5 00 06 01 EE*4 01*5 FE"})
}

func TestAType4TagsContainerIsObeyed(t *testing.T) {
	for container, want := range map[string]string{
		"000F 20 000F 0002 04 06 0001 0020 00 00": "",
		"000F 20 FFFF FFFF 04 06 E104 001F 00 00": "room for 29",
		"000F 20 003B 0001 04 06 E104 0020 00 00": "in one write",
		"000F 20 003B 0034 04 06 E104 0020 00 FF": "read-only",
		"000F 20 003B 0034 04 06 E104 0020 80 00": "not for everyone",
	} {
		card := cardWith("type4", nil)
		card.Set(family.Config, 0, hex(container))
		if _, err := Write(&newDesk(card).Copier, messageOf(30, 1)); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", container, err)
		}
	}
}

func TestOtherType4MappingsAreRead(t *testing.T) {
	for _, rows := range []string{
		`00 A4 04 00 07 D2 76 00 00 85 01 00 = 90 00
		00 A4 00 00 02 E1 03 = 90 00 (cc)
		00 A4 00 00 02 E1 04 = 90 00 (file)
		(cc) 00 B0 00 00 0F = 000F 10 003B 0034 04 06 E104 0EE0 00 00 90 00
		00 B0 00 00 02 = 00 03 90 00
		00 B0 00 02 03 = D0 00 00 90 00`,
		`00 A4 04 00 07 D2 76 00 00 85 01 01 00 = 90 00
		00 A4 00 0C 02 E1 03 = 90 00 (cc)
		00 A4 00 0C 02 E1 04 = 90 00 (file)
		(cc) 00 B0 00 00 0F = 0011 30 003B 0034 06 08 E104 00010000 90 00
		(cc) 00 B0 00 0F 02 = 00 00 90 00
		00 B0 00 00 04 = 00 00 00 03 90 00
		00 B0 00 04 03 = D0 00 00 90 00`,
	} {
		card := family.ByName("scripted").New().Contactless()
		card.Script = rows
		if got, err := Read(&newDesk(card).Copier); err != nil || !bytes.Equal(got.Message, hex("D0 00 00")) {
			t.Errorf("% X, %v", got.Message, err)
		}
	}
}

func TestNoControlCharacterLeavesACard(t *testing.T) {
	const hostile = "a\x1b[2J\x07\r\n\x7f\u009b\u202e\U000e0001\\\"é"
	text := ndef.Record{TNF: ndef.WellKnown, Type: "T", ID: hostile, Payload: []byte("\x02\x1bc" + hostile)}
	view, err := Content{Message: ndef.Encode(text)}.View()
	testutil.Must(t, err)
	if want := `text (\x1bc): a\x1b[2J\a\r\n\x7f\u009b\u202e\U000e0001\\"é` + "\n"; view.Text() != want {
		t.Errorf("%q", view.Text())
	}
	var back View
	encoded, err := json.Marshal(view)
	if err = errors.Join(err, json.Unmarshal(encoded, &back)); err != nil || *back.Records[0].Text != hostile || back.Records[0].ID != hostile {
		t.Errorf("%s, %v", encoded, err)
	}
}

func FuzzView(f *testing.F) {
	f.Add(hex("D1 02 09 53 70 D1 01 05 55 00 1B C2 9B 9B"))
	f.Add(hex("9A 01 00 01 1B 7F 51 01 03 54 01 1B 0A"))
	f.Fuzz(func(t *testing.T, message []byte) {
		view, _ := Content{Message: message}.View()
		encoded, err := json.Marshal(view)
		shown := strings.ReplaceAll(view.Text(), "\n", "") + string(encoded)
		if err != nil || strings.ToValidUTF8(shown, "") != shown || strings.ContainsFunc(shown, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Bidi_Control) }) {
			t.Fatalf("%q, %v", shown, err)
		}
	})
}

// replies is a card that answers from a string of lengths and bytes.
type replies struct{ rest []byte }

func (r *replies) Transmit([]byte) ([]byte, error) {
	if len(r.rest) == 0 || int(r.rest[0]) >= len(r.rest) {
		return nil, errPulled
	}
	reply := slices.Clone(r.rest[1:][:r.rest[0]])
	r.rest = r.rest[1+len(reply):]
	return reply, nil
}

func FuzzAnyAnswers(f *testing.F) {
	atrs := [][]byte{family.ByName("ultralight").New().ATR(), family.ByName("mifaremini").New().ATR(), family.ByName("desfire").New().ATR()}
	f.Add(uint8(0), hex("12 00*12 E1 10 06 00 90 00  12 03 03 D0 00 00 FE 00*10 90 00"))
	f.Add(uint8(1), hex("029000*2 12 00*6 78 77 88 C1 00*6 90 00  12 14 01 03E1*7 90 00  12 03E1*8 90 00 029000*2 12 00*6 7F 07 88 40 00*6 90 00"))
	f.Add(uint8(2), hex("029000*2 11 000F20003B00340406E10400400000 90 00 029000 04 00 03 90 00 05 D0 00 00 90 00 029000*3"))
	f.Fuzz(func(t *testing.T, kind uint8, answers []byte) {
		c := cardcopy.Copier{Card: &replies{answers}, ATR: atrs[int(kind)%len(atrs)], Ask: func(cardcopy.Risk, string) error { return nil }}
		if content, err := Read(&c); err == nil && len(content.Message) > content.Capacity {
			t.Fatalf("%+v", content)
		}
		c.Card = &replies{answers}
		_, _ = Write(&c, messageOf(9, 1)) // it must end, and not panic
	})
}
