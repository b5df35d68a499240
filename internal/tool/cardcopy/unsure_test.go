package cardcopy

import (
	"strings"
	"testing"

	"goifd/internal/card/family"
)

// A probe that is put back is no harm only while the card stays in.
func TestAWrongI2CTypeSendsNoWriteWhereReadingShowsIt(t *testing.T) {
	full := func(name string) *family.Image {
		card := cardWith(name)
		for at := range card.Parts[family.Memory] {
			card.Parts[family.Memory][at] = byte(at % 251)
		}
		return card
	}
	names := []string{"at24c01", "at24c02", "at24c16", "at24c32", "at24c128"}
	for i, is := range names {
		for k, named := range names {
			cards := []*family.Image{full(is)}
			if i < k {
				cards = append(cards, cardWith(is, memory(0x78, "12 34")))
			}
			for _, card := range cards {
				for half := 0; half < halfAddresses && i != k; half++ {
					j := newI2CJob(card, half)
					j.answer = errDeclined
					err := j.Restore(cardWith(named, memory(0, "01*40")))
					if wantError(t, err, "nothing was written"); j.writes() != 0 || !strings.Contains(err.Error(), "likely an "+is) {
						t.Errorf("an %s as an %s: %d writes, then %v", is, named, j.writes(), err)
					}
				}
			}
		}
	}
}

func TestEqualHalvesAreRestoredAfterAsking(t *testing.T) {
	card, want := cardWith("at24c04", memory(0x10, "11"), memory(0x110, "11")), cardWith("at24c04", memory(0, "01"))
	if j := newJob(card); j.Restore(want) != nil || !card.Equal(want) || len(j.questions) != 1 {
		t.Errorf("asked %q", j.questions)
	}
}

func TestATestPatternIsRestoredOverUnasked(t *testing.T) {
	card, want := cardWith("at24c64"), cardWith("at24c64", memory(0, "01"))
	for at := range card.Parts[family.Memory] {
		card.Parts[family.Memory][at] = byte(3 + 7*at)
	}
	if j := newJob(card); j.Restore(want) != nil || !card.Equal(want) || j.questions != nil {
		t.Errorf("asked %q", j.questions)
	}
}

func TestATagThatClaimsToBeLargerKeepsItsConfiguration(t *testing.T) {
	card := cardWith("ultralightev1", memory(0x0C, "E1 10 12 00"))
	want := family.ByName("ntag213").Unknown()
	want.Set(family.Memory, 0x40, hex("00 00 00 04"))
	j := newJob(card)
	j.answer = errDeclined
	if wantError(t, j.Restore(want), "nothing was written"); j.writes() != 0 || !strings.Contains(j.questions[0], "ultralightev1") {
		t.Errorf("asked %q", j.questions)
	}
}

func TestATypeThatIsOnlyClaimedIsNoted(t *testing.T) {
	for card, noted := range map[*family.Image]bool{
		cardWith("ultralightc", memory(0x0C, "E1 10 12 00"), memory(0xA8, "05")): true,
		cardWith("ultralightc", memory(0x0C, "E1 10 12 00")):                     false,
		cardWith("ntag213"): false,
	} {
		j := newJob(card)
		if _, err := j.Identify(); err != nil || strings.Contains(strings.Join(j.notes, ""), "--type") != noted {
			t.Errorf("%s: %v, with the notes %q", card.Chip.Name, err, j.notes)
		}
	}
}
