package cardcopy

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"goifd/cards"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/readers"
	"goifd/virtual"
)

var hex = cardtest.Hex

// job is a Copier on an emulated card, with a user who always gives one answer.
type job struct {
	Copier
	slot      *cardtest.Slot
	card      *family.Image
	answer    error
	questions []string
	notes     []string
}

func newJobOn(p virtual.Profile, card *family.Image, portable bool) *job {
	j := &job{card: card, slot: cardtest.NewSlot(p, card, cards.Options{Guards: true, Portable: portable})}
	j.Copier = Copier{
		Card: j.slot, ATR: j.slot.ATR, MultiBlock: p.Model.Dialect == readers.DialectACR1281,
		Frames:   p.Model.Dialect == readers.DialectJinmuyu,
		Ask:      func(_ Risk, q string) error { j.questions = append(j.questions, q); return j.answer },
		Progress: func(string, int, int) {},
		Note:     func(text string) { j.notes = append(j.notes, text) },
	}
	return j
}

// newJob takes secrets such as "FF FF FF" and "erase1=FF*6".
func newJob(card *family.Image, secrets ...string) *job {
	j := newJobOn(virtual.ACR1281U("532.02"), card, false)
	for _, s := range secrets {
		name, value, named := strings.Cut(s, "=")
		switch {
		case named:
			j.Codes = append(j.Codes, Code{name, hex(value)})
		case card.Chip.Family == family.Classic:
			j.Keys = append(j.Keys, hex(s))
		default:
			j.Codes = append(j.Codes, Code{Value: hex(s)})
		}
	}
	return j
}

func (j *job) presentations() (n int) {
	for _, command := range j.slot.Sent {
		if command[1] == family.InsPresent {
			n++
		}
	}
	return n
}

// edit is bytes at an address.
type edit struct {
	part  family.Part
	at    int
	bytes string
}

func cardWith(name string, edits ...edit) *family.Image {
	image := family.ByName(name).New()
	for _, e := range edits {
		image.Set(e.part, e.at, hex(e.bytes))
	}
	return image
}

func memory(at int, bytes string) edit { return edit{family.Memory, at, bytes} }

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want %q", err, part)
	}
}

func TestEveryMemoryCardGoesRoundOnEveryReader(t *testing.T) {
	for _, chip := range family.Chips() {
		if chip.Family.Type == 0 && chip.Family.Block == 0 {
			continue
		}
		want := chip.New()
		for _, z := range chip.Zones {
			if z.Part == family.Memory && z.Name != "configuration" && (z.Kind == family.Data || z.Name == "issuer data" && z.Kind == family.OneWay) {
				for at := max(z.Address, 4); at < z.End(); at++ {
					if !(family.State{Image: want}).Locked(at) {
						want.Parts[family.Memory][at] = byte(at%251) | 3
					}
				}
			}
		}
		for i, p := range cardtest.Models(chip.Family) {
			j := newJobOn(p, chip.New(), i%2 == 1)
			if len(chip.Codes) > 0 {
				j.Codes = []Code{{Value: bytes.Clone(want.Bytes(chip.Codes[0].Span))}}
			} else if chip.Family == family.Classic {
				j.Keys = [][]byte{hex("A0*6"), hex("FF*6")}
			}
			err := j.Restore(want)
			got, dumpErr := j.Dump(chip)
			if err := errors.Join(err, dumpErr); err != nil {
				t.Fatalf("%s on %s: %v", chip.Name, p.Model.Key, err)
			}
			if !got.Equal(j.card) {
				t.Errorf("%s on %s: the dump is not the card", chip.Name, p.Model.Key)
			}
			if chip.Family == family.SLE4436 {
				j.card.Parts[family.Memory][9] = 0xFF // the tries that the code cost
			}
			if !j.card.Equal(want) {
				t.Errorf("%s on %s: the card is not the file", chip.Name, p.Model.Key)
			}
		}
	}
}

func TestIdentify(t *testing.T) {
	for _, name := range []string{"sle4442", "sle4432", "sle4428", "at88sc153", "at88sc1608", "at88sc102", "mifaremini", "mifare4k", "ultralight"} {
		if chip, err := newJob(cardWith(name)).Identify(); err != nil || chip.Name != name {
			t.Errorf("%s: %v", name, err)
		}
	}
	for name, want := range map[string]string{"at24c02": "--type", "sle4404": "--type", "iso7816": "no memory card", "desfire": "no memory card"} {
		_, err := newJob(cardWith(name)).Identify()
		wantError(t, err, want)
	}
}

func TestADumpMarksWhatItCannotSeeAndTriesNothing(t *testing.T) {
	for _, c := range []struct {
		card    *family.Image
		secrets []string
		span    family.Span
		want    string
	}{
		{cardWith("sle4442"), nil, family.Span{Part: family.Security, Length: 4}, "07 ?? ?? ??"},
		{cardWith("sle4428"), nil, family.Span{Address: 1020, Length: 4}, "FF FF ?? ??"},
		{cardWith("at88sc102", memory(22, "FD 11"), memory(92, "FF 22")), nil, family.Span{Address: 85, Length: 9}, "?? ?? ?? ?? ?? ?? ?? FF 22"},
		{cardWith("at88sc153", edit{family.Config, 0x0D, "B7"}), nil, family.Span{Address: 63, Length: 2}, "FF ??"},
		{cardWith("at88sc153", edit{family.Config, 0x0D, "B7"}), []string{"read0=FF*3"}, family.Span{Address: 63, Length: 2}, "FF FF"},
		{cardWith("mifare1k", memory(0x70, "01*6")), []string{"FF*6"}, family.Span{Address: 0x3F, Length: 2}, "FF ??"},
		{cardWith("mifare1k", memory(0x76, "78 77 88 69 02*6")), []string{"FF*6"}, family.Span{Address: 0x78, Length: 3}, "88 69 ??"},
		{cardWith("mifare1k", memory(0x70, "01*6 0F 00 FF 69 02*6")), []string{"02*6"}, family.Span{Address: 0x6F, Length: 2}, "00 ??"},
	} {
		j := newJob(c.card, c.secrets...)
		got, err := j.Dump(c.card.Chip)
		if err != nil {
			t.Fatal(err)
		}
		if text := cardfile.Hex(got, c.span); text != c.want || j.presentations() != len(j.Codes) || len(j.notes) == 0 {
			t.Errorf("%s: got %s after %d presentations, with notes %q; want %s", c.card.Chip.Name, text, j.presentations(), j.notes, c.want)
		}
	}
}

func TestCodesAreSparedAndTheLastTryIsAskedFor(t *testing.T) {
	declined := errors.New("declined")
	for _, c := range []struct {
		counter       string
		secrets       []string
		answer        error
		presentations int
		want          string
	}{
		{"07", []string{"00 00 00"}, nil, 1, "is wrong; tries left: 2"},
		{"07", []string{"00 00"}, nil, 0, "no try was used"},
		{"07", []string{"00 00 00", "FF FF FF"}, nil, 0, "given twice"},
		{"07", []string{"pin=FF FF FF"}, nil, 0, "unknown code"},
		{"07", nil, nil, 0, "give the card's code with --code"},
		{"01", []string{"FF FF FF"}, declined, 0, "declined"},
		{"01", []string{"00 00 00"}, nil, 1, "tries left: 0"},
		{"00", []string{"FF FF FF"}, nil, 0, "blocked"},
	} {
		j := newJob(cardWith("sle4442", edit{family.Security, 0, c.counter}), c.secrets...)
		j.answer = c.answer
		wantError(t, j.Restore(cardWith("sle4442", memory(0x20, "00"))), c.want)
		if j.presentations() != c.presentations || (len(j.questions) == 1) != (c.counter == "01") {
			t.Errorf("%s: %d presentations; asked %q", c.want, j.presentations(), j.questions)
		}
	}
}

func TestWhatCannotBeUndoneIsAskedForBeforeAnyWrite(t *testing.T) {
	data, unlocked := memory(0x28, "00"), edit{family.Protection, 0, "FF"}
	for _, c := range []struct {
		card, want *family.Image
		secrets    []string
		question   string
	}{
		{cardWith("sle4442"), cardWith("sle4442", data, edit{family.Protection, 2, "10"}, edit{family.Security, 1, "01 02 03"}), []string{"FF*3"}, "protection bits of 10-13"},
		{cardWith("sle4428"), cardWith("sle4428", data, edit{family.Protection, 127, "FE"}, memory(1022, "12 34")), []string{"FF*2"}, "protection bits of 3F8"},
		{cardWith("sle4432", unlocked), cardWith("sle4432", unlocked, data, memory(3, "00")), nil, "ATR header"},
		{
			cardWith("at88sc1608"), cardWith("at88sc1608", data, edit{family.Fuses, 0, "00"}, edit{family.Config, 0x10, "01"}, edit{family.Config, 0x79, "01 02 03"}),
			[]string{"FF*3"}, "fuse PER",
		},
		{cardWith("at88sc102"), cardWith("at88sc102", data, memory(10, "12 34"), memory(22, "FC"), memory(194, "FE")), []string{"0F 0F"}, "issuer fuse"},
		{
			cardWith("at88sc102", memory(100, "00"), memory(194, "FE")), cardWith("at88sc102", data, memory(160, "FE"), memory(194, "FE")),
			[]string{"0F 0F", "erase2=FF*4"}, "one of the card's erasures",
		},
		{cardWith("sle4436", memory(8, "00")), cardWith("sle4436", memory(8, "00"), memory(12, "F0")), nil, "clear bits in the counter"},
		{cardWith("mifare1k"), cardWith("mifare1k", data, memory(0x30, "01*6 07 8F 0F 69 02*6")), []string{"FF*6"}, "sector 0 access bits"},
		{cardWith("ultralight"), cardWith("ultralight", data, memory(10, "08 04 01")), nil, "lock bits"},
	} {
		before := c.card.Clone()
		j := newJob(c.card, c.secrets...)
		j.answer = errors.New("declined")
		wantError(t, j.Restore(c.want), "declined; nothing was written")
		if len(j.questions) != 1 || !strings.Contains(j.questions[0], c.question) || !c.card.Equal(before) {
			t.Errorf("%s: asked %q; or the card changed", c.card.Chip.Name, j.questions)
		}
		if err := newJob(c.card, c.secrets...).Restore(c.want); err != nil || !c.card.Equal(c.want) {
			t.Errorf("%s: %v; the card is\n%s", c.card.Chip.Name, err, cardfile.Format(c.card))
		}
	}
}

func TestAForbiddenChangeWritesNothing(t *testing.T) {
	data := memory(0x28, "00")
	for _, c := range []struct {
		card, want *family.Image
		secrets    []string
		why        string
	}{
		{cardWith("sle4418", edit{family.Protection, 100, "00"}), cardWith("sle4418", data, memory(800, "00")), nil, "address 320 of [memory] (user memory): its protection bit"},
		{cardWith("sle4404", memory(20, "00")), cardWith("sle4404", memory(21, "00")), []string{"FF FF"}, "add --code memory=HEX"},
		{cardWith("sle4436", memory(8, "00 00")), cardWith("sle4436", data, memory(8, "00")), nil, "cannot be set again"},
		{cardWith("mifare1k", memory(0x70, "01*6")), cardWith("mifare1k", data), []string{"FF*6"}, "sector 1: none of the keys"},
		{cardWith("mifare1k", memory(0x76, "78 77 88 69 02*6")), cardWith("mifare1k", data), []string{"FF*6"}, "needs the sector's other key"},
		{cardWith("mifare1k", memory(0x76, "07 8F 0F")), cardWith("mifare1k", data), []string{"FF*6"}, "forbid changing block 7"},
		{cardWith("mifare1k"), cardWith("mifare1k", data, memory(0x76, "00 00 00")), []string{"FF*6"}, "contradict themselves"},
		{cardWith("mifare1k"), cardWith("mifare4k"), []string{"FF*6"}, "fewer than type mifare4k"},
		{cardWith("ultralight", memory(12, "01")), cardWith("ultralight", data), nil, "cannot be cleared"},
		{cardWith("ultralight", memory(10, "10")), cardWith("ultralight", data, memory(10, "10"), memory(16, "01")), nil, "forbid changing page 4"},
		{cardWith("sle4432"), cardWith("sle4418", data), nil, "not of type sle4418"},
		{cardWith("sle4432"), cardWith("iso7816"), nil, "cannot be copied"},
	} {
		before := c.card.Clone()
		if wantError(t, newJob(c.card, c.secrets...).Restore(c.want), c.why); !c.card.Equal(before) {
			t.Errorf("%s: the card changed", c.why)
		}
	}
}

func TestUnknownBytesLeaveTheCardsOwn(t *testing.T) {
	card, want := cardWith("sle4442", edit{family.Security, 1, "01 02 03"}), cardWith("sle4442", memory(0x20, "00"))
	want.SetKnown(want.Whole(family.Security), false)
	if err := newJob(card, "01 02 03").Restore(want); err != nil || !bytes.Equal(card.Parts[family.Security], hex("07 01 02 03")) {
		t.Errorf("%v; the code is % X", err, card.Parts[family.Security])
	}
	card, want = cardWith("mifare1k", memory(0x3A, "02*6")), cardWith("mifare1k", memory(0x30, "01*6"))
	want.SetKnown(family.KeySpan(3, family.WithB), false)
	if err := newJob(card, "FF*6").Restore(want); err != nil || !bytes.Equal(card.Bytes(family.BlockSpan(3, 1)), hex("01*6 FF 07 80 69 02*6")) {
		t.Errorf("%v; the trailer is % X", err, card.Bytes(family.BlockSpan(3, 1)))
	}
}

func TestTheReadBackFindsWhatTheReaderHides(t *testing.T) {
	for _, name := range []string{"sle4432", "mifare1k", "ultralight"} {
		j := newJob(cardWith(name))
		j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			if command[1]&0xF0 == 0xD0 {
				return hex("90 00"), nil
			}
			return reader(command), nil
		}
		wantError(t, j.Restore(cardWith(name, memory(0x20, "5A"))), "address 20 of [memory] does not read back")
	}
	j := newJob(cardWith("sle4432"))
	j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
		answer := reader(command)
		if len(answer) > 100 {
			answer[50] = byte(len(j.slot.Sent))
		}
		return answer, nil
	}
	if _, err := j.Dump(j.card.Chip); !errors.Is(err, errUnsteady) {
		t.Errorf("a loose contact: %v", err)
	}
}

// Whatever the card and the file hold, the plan is right: no step fails, and no code is presented wrongly.
func TestARestoreEitherSucceedsOrWritesNothing(t *testing.T) {
	names := []string{"sle4442", "sle4428", "at88sc153", "at88sc1608", "sle4436", "sle4404", "at88sc101", "at88sc102", "at88sc1003", "mifaremini",
		"ultralight", "ultralightc", "ultralightev1", "ultralightev1128", "ntag213", "ntag215"}
	for _, name := range names {
		chip := family.ByName(name)
		zones := slices.DeleteFunc(slices.Clone(chip.Zones), func(z family.Zone) bool {
			return z.Kind == family.Tries || z.Kind == family.Header || z.Kind == family.Identity && z.Name != "fuses"
		})
		scribble := func(t *rapid.T, image *family.Image) *family.Image {
			for _, z := range rapid.SliceOfN(rapid.SampledFrom(zones), 0, 4).Draw(t, "zones") {
				image.Bytes(z.Span)[rapid.IntRange(0, z.Length-1).Draw(t, "offset")] = rapid.Byte().Draw(t, "value")
			}
			if chip.Tag != nil && chip.Tag.Config != 0 {
				clear(image.Parts[family.Memory][chip.Size(family.Memory)-2:]) // reserved, and never shown
			}
			return image
		}
		rapid.Check(t, func(t *rapid.T) {
			card := scribble(t, chip.New())
			want, j := scribble(t, card.Clone()), newJob(card)
			for _, code := range chip.Codes {
				if rapid.IntRange(0, 3).Draw(t, "given") != 0 && chip.Family != family.SLE4436 {
					j.Codes = append(j.Codes, Code{code.Name, bytes.Clone(card.Bytes(code.Span))})
				}
			}
			if chip.Tag != nil && chip.Name != "ultralight" && rapid.Bool().Draw(t, "password") {
				j = withPassword(card)
			}
			if chip.Family == family.Classic {
				j.Keys = family.KeysOf(card)
			}
			before := card.Clone()
			err := j.Restore(want)
			if chip.Tag != nil { // reading may count
				copy(card.Parts[family.Counters], before.Parts[family.Counters])
			}
			if err != nil && !card.Equal(before) || err == nil && chip.Tag != nil && !card.Equal(want) {
				t.Fatalf("%s: %v", name, err)
			}
		})
	}
}

func FuzzReaderAnswers(f *testing.F) {
	for i := range family.Chips() {
		f.Add(uint8(i), uint8(3), hex("00 90 00"))
	}
	f.Fuzz(func(t *testing.T, card, after uint8, answer []byte) {
		image := family.Chips()[int(card)%len(family.Chips())].New()
		j := newJob(image)
		if len(image.Chip.Codes) > 0 {
			j.Codes = []Code{{Value: image.Bytes(image.Chip.Codes[0].Span)}}
		}
		j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			if len(j.slot.Sent) > int(after) {
				return answer, nil
			}
			return reader(command), nil
		}
		if _ = j.Restore(image.Clone()); j.presentations() > 1 {
			t.Fatal("a code was presented twice")
		}
	})
}
