package cardcopy

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/internal/tool/dumpfile"
)

func TestTheReaderIsLeftWithTheDefaultKey(t *testing.T) {
	for _, p := range cardtest.Models(family.Classic) {
		for _, stopAt := range []int{3, 9, 1 << 20} {
			j := newJobOn(p, cardWith("mifaremini", memory(0x130, "01*6 78 77 88 69 02*6")), false)
			stop := make(chan struct{})
			j.Keys, j.Stop = [][]byte{hex("01*6"), hex("02*6")}, stop
			j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
				if len(j.slot.Sent) == stopAt {
					close(stop)
				}
				return reader(command), nil
			}
			_, err := j.Dump(j.card.Chip)
			if last := j.slot.Sent[len(j.slot.Sent)-1]; last[1] != family.InsLoadKey || !bytes.HasSuffix(last, hex("FF*6")) || errors.Is(err, ErrStopped) != (stopAt < 10) {
				t.Errorf("%s: % X came last, and %v", p.Model.Key, last, err)
			}
		}
	}
}

// A dump holds what a card reads as, with zeros for its secrets.
func TestWhatWasHiddenIsNotWrittenBack(t *testing.T) {
	for _, c := range []struct {
		card, read *family.Image
		secrets    []string
	}{
		{cardWith("mifare1k", memory(0x70, "01*6 78 77 88 69 02*6")), cardWith("mifare1k", memory(0x30, "00*6"), memory(0x70, "00*6 78 77 88 69 00*6")), []string{"FF*6", "01*6", "02*6"}},
		{cardWith("sle4428", memory(1022, "12 34")), cardWith("sle4428", memory(1022, "00 00")), []string{"12 34"}},
		{cardWith("sle4404", memory(8, "12 34")), cardWith("sle4404"), []string{"12 34"}},
		{cardWith("at88sc102", memory(10, "12 34")), cardWith("at88sc102", memory(10, "FF FF")), []string{"12 34"}},
	} {
		want := c.card.Clone()
		at := map[bool]int{true: 0x41, false: 0x20}[c.card.Chip.Family == family.Classic]
		want.Parts[family.Memory][at], c.read.Parts[family.Memory][at] = 0x5A, 0x5A
		file, err := dumpfile.Decode("a.bin", c.read.Parts[family.Memory], dumpfile.Options{Chip: c.card.Chip})
		if err != nil {
			t.Fatal(err)
		}
		if err := newJob(c.card, c.secrets...).Restore(file.Image); err != nil || !c.card.Equal(want) {
			t.Errorf("%s: %v", c.card.Chip.Name, err)
		}
	}
}

func TestThePlanCountsTheKeysThatChange(t *testing.T) {
	card := cardWith("mifare1k")
	j := newJob(card, "FF*6")
	j.answer = errDeclined
	err := j.Restore(cardWith("mifare1k", memory(0x20, "01"), memory(0x30, "00*6"), memory(0x70, "01*6 FF 07 80 69 02*6")))
	if wantError(t, err, "nothing was written"); !card.Equal(card.Chip.New()) || !strings.Contains(j.questions[0], "change 3 of the card's 32 keys, 1 of them to zeros") {
		t.Errorf("asked %q", j.questions)
	}
}

func TestABlankFileGoesOntoAnSLE4442FromTheFactory(t *testing.T) {
	factory := []edit{memory(4, "FF FF 81 15"), memory(0x15, "D2 76 00 00 04 00"), {family.Protection, 0, "30 FF 1F F8"}}
	card := cardWith("sle4442", append(slices.Clone(factory), memory(0x40, "11"))...)
	j := newJob(card, "FF*3")
	err := j.Restore(cardWith("sle4442", memory(4, "FF*28"), edit{family.Protection, 0, "FF*4"}))
	if err != nil || !card.Equal(cardWith("sle4442", factory...)) || j.questions != nil || len(j.notes) != 1 {
		t.Errorf("%v; asked %q, noted %q", err, j.questions, j.notes)
	}
}

func TestACardFitsByTypeAndSecrets(t *testing.T) {
	sle, mifare, bank := cardWith("sle4442").ATR(), cardWith("mifare1k").ATR(), cardWith("iso7816").ATR()
	for _, c := range []struct {
		copier Copier
		chip   string
		want   []bool
	}{
		{Copier{}, "", []bool{true, true, false}},
		{Copier{}, "mifare1k", []bool{false, true, false}},
		{Copier{Keys: [][]byte{hex("FF*6")}}, "", []bool{false, true, false}},
		{Copier{Codes: []Code{{Value: hex("FF*3")}}}, "", []bool{true, false, false}},
	} {
		for i, atr := range [][]byte{sle, mifare, bank} {
			if c.copier.Fits(atr, family.ByName(c.chip)) != c.want[i] {
				t.Errorf("%+v: % X", c, atr)
			}
		}
	}
}
