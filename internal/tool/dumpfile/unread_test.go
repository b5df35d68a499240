package dumpfile

import (
	"strings"
	"testing"

	"goifd/internal/card/family"
)

// A restore would write over the card's own bytes whatever came back as known.
func TestWhatACardHidStaysUnknownInEveryFormat(t *testing.T) {
	var cards []*family.Image
	for _, name := range []string{"ntag213", "ntag216", "ultralightev1128", "ultralightc"} {
		tag := family.ByName(name).New()
		tag.Set(family.Memory, 0x3C, []byte{1, 2, 3, 4})
		tag.SetKnown(family.Span{Address: 0x40, Length: tag.Chip.Size(family.Memory) - 0x40}, false)
		cards = append(cards, tag)
	}
	classic := family.ByName("mifare1k").New()
	classic.Set(family.Memory, 0x76, []byte{0x0F, 0x00, 0xFF}) // only key B reads the data
	classic.SetKnown(family.Span{Address: 0x40, Length: 0x30}, false)
	classic.SetKnown(family.Span{Address: 0x7A, Length: family.KeySize}, false)

	for _, card := range append(cards, classic) {
		for _, format := range []Format{Raw, HexLines, Proxmark, Flipper} {
			got, err := Decode("dump", encode(format, card), Options{})
			if err != nil || got.Chip != card.Chip {
				t.Fatalf("%s in a %s: %v", card.Chip.Name, format, err)
			}
			for at := range card.Chip.Size(family.Memory) {
				if s := (family.Span{Address: at, Length: 1}); got.Known(s) != card.Known(s) {
					t.Errorf("%s in a %s: the byte at %X is known: %v", card.Chip.Name, format, at, got.Known(s))
					break
				}
			}
		}
	}
}

func TestABarInACommentMakesNoKeyTable(t *testing.T) {
	_, err := Decode("keys.nfc", []byte("# | well-known keys |\nFFFFFFFFFFFF\nA0A1A2A3A4A5\n"), Options{})
	if err == nil || !strings.Contains(err.Error(), "a list of MIFARE keys") {
		t.Error(err)
	}
}
