package cardcopy

import (
	"bytes"
	"strings"
	"testing"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/virtual"
)

// withPassword is a job on a reader that can send the tag's password.
func withPassword(card *family.Image) *job {
	j := newJobOn(virtual.Jinmuyu("MR801"), card, false)
	j.Codes = []Code{{Value: bytes.Clone(card.Bytes(pageSpan(card.Chip.Tag.Config + 2)))}}
	if card.Chip.Tag.HasKey() {
		j.Codes[0].Value = family.CipherKey(card.Parts[family.Memory][family.KeyPage*family.PageSize:])[:tagKeySize]
	}
	return j
}

// protected returns an NTAG213 that shows nothing from a page on without its password.
func protected(page string) *family.Image {
	return cardWith("ntag213", memory(0x50, "5A"), memory(0xA7, page+" 80 05 00 00 01 02 03 04 AA BB"))
}

func TestATagsSizeIsFoundByReading(t *testing.T) {
	cards := []*family.Image{protected("04"), protected("10"), protected("14"), protected("29"), protected("2B"), protected("2C")}
	for _, chip := range family.Chips() {
		if chip.Family == family.Ultralight {
			card := chip.New()
			for at := 16; at < chip.Tag.UserEnd()*family.PageSize; at++ { // data that looks like a roll-over
				card.Parts[family.Memory][at] = card.Parts[family.Memory][at%16]
			}
			cards = append(cards, chip.New(), card)
		}
	}
	for i, card := range cards {
		j, halted := newJob(card), false
		j.Reselect = func() error { halted = false; return nil }
		j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			if command[1] != family.InsRead {
				t.Errorf("sent % X", command)
			}
			answer := reader(command)
			if halted = halted || len(answer) == 2; halted { // as on a reader that does not select the tag again
				return hex("63 00"), nil
			}
			return answer, nil
		}
		if chip, err := j.Identify(); chip != card.Chip {
			t.Errorf("%d: %s became %v, %v", i, card.Chip.Name, chip, err)
		}
	}
}

func TestATagsDumpMarksWhatIsHidden(t *testing.T) {
	for _, c := range []struct {
		job  *job
		at   int
		want string
	}{
		{newJob(cardWith("ntag213")), 0xAB, "00 ?? ??"},
		{newJob(cardWith("ultralightc")), 0xAF, "00 ?? ??"},
		{withPassword(cardWith("ultralightc", memory(0xA8, "04"))), 0xAF, "00 42 52"},
		{newJob(protected("14")), 0x4F, "00 ?? ??"},
		{withPassword(protected("14")), 0x4F, "00 5A 00"},
		{withPassword(protected("14")), 0xAF, "04 AA BB"},
		{newJob(cardWith("ntag213", memory(0xA4, "54 00 10"))), 0x40, "00 ?? ??"},
	} {
		got, err := c.job.Dump(c.job.card.Chip)
		if err != nil {
			t.Fatal(err)
		}
		if text := cardfile.Hex(got, family.Span{Address: c.at, Length: 3}); text != c.want {
			t.Errorf("%s at %X: got %s, want %s", got.Chip.Name, c.at, text, c.want)
		}
	}
}

func TestATagIsClosedLastAndAfterAsking(t *testing.T) {
	want := protected("04")
	want.Set(family.Memory, 0xA0, hex("04"))
	j := newJob(cardWith("ntag213"))
	j.answer = errDeclined
	wantError(t, j.Restore(want), "nothing was written")
	for _, part := range []string{"dynamic lock bits", "the password", "configuration", "protect the pages from 4 on"} {
		if !strings.Contains(j.questions[0], part) || j.writes() != 0 {
			t.Errorf("asked %q", j.questions)
		}
	}
	j.answer = nil
	if err := j.Restore(want); err != nil || !j.card.Equal(want) {
		t.Fatal(err)
	}
	var pages []byte
	for _, command := range j.slot.Sent {
		if command[1] == family.InsUpdate {
			pages = append(pages, command[3])
		}
	}
	if !bytes.Equal(pages, hex("14 28 2B 2C 2A 29")) {
		t.Errorf("wrote the pages % X", pages)
	}
	want.Set(family.Memory, 0x20, hex("01"))
	wantError(t, newJob(j.card).Restore(want), "--code; nothing was written")
	if again := withPassword(j.card); again.Restore(want) != nil || again.questions != nil || !j.card.Equal(want) {
		t.Errorf("with the password; asked %q", again.questions)
	}
}

func TestAFileOfAnotherTagWritesNothing(t *testing.T) {
	for _, card := range family.Chips() {
		for _, file := range family.Chips() {
			if card.Tag != nil && file.Tag != nil && card != file && file.Name != "ultralight" {
				if j := newJob(card.New()); j.Restore(cardWith(file.Name, memory(0x20, "01"))) == nil || j.writes() != 0 {
					t.Errorf("a %s went onto a %s", file.Name, card.Name)
				}
			}
		}
	}
}
