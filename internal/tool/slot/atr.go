package slot

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"goifd/iso7816"
)

// Card is what an ATR says.
type Card struct {
	ATR        string   `json:"atr"`
	Kind       string   `json:"kind"`
	Protocols  []string `json:"protocols,omitempty"`
	F          int      `json:"f,omitempty"`
	D          int      `json:"d,omitempty"`
	Voltages   []string `json:"voltages,omitempty"`
	Historical string   `json:"historical,omitempty"`
	Text       string   `json:"text,omitempty"` // the historical bytes, if they are text
	Flaw       string   `json:"flaw,omitempty"`
}

// storageCards has the card names of PC/SC part 3 that the manuals list.
var storageCards = map[[2]byte]string{
	{0x00, 0x01}: "MIFARE Classic 1K", {0x00, 0x02}: "MIFARE Classic 4K", {0x00, 0x03}: "MIFARE Ultralight",
	{0x00, 0x26}: "MIFARE Mini", {0x00, 0x36}: "MIFARE Plus 2K at level 1", {0x00, 0x37}: "MIFARE Plus 4K at level 1",
	{0x00, 0x38}: "MIFARE Plus 2K at level 2", {0x00, 0x39}: "MIFARE Plus 4K at level 2", {0x00, 0x3A}: "MIFARE Ultralight C",
	{0xFF, 0x28}: "JCOP 30 as a MIFARE Classic",
}

// memoryChips goes by the first bytes of a chip, which a reader passes on as historical bytes.
var memoryChips = map[string]string{
	"\xA2\x13\x10\x91": "SLE4432 or SLE4442", "\x92\x23\x10\x91": "SLE4418 or SLE4428", "I2C.": "I2C",
	"\x2C\xAA\x55\xA1": "AT88SC153", "\x2C\xAA\x55\xA0": "AT88SC1608",
}

// DescribeATR puts an ATR into words.
func DescribeATR(raw []byte) *Card {
	card := &Card{ATR: fmt.Sprintf("% X", raw), Kind: "processor card"}
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		card.Kind, card.Flaw = "unknown card", err.Error()
		return card
	}
	if atr.IsMemoryCard() {
		card.Kind = strings.TrimSpace(memoryChips[string(atr.Historical)] + " memory card")
		return card
	}
	if atr.Flaw != nil {
		card.Flaw = atr.Flaw.Error()
	}
	if name, ok := bytes.CutPrefix(atr.Historical, []byte{0x80, 0x4F, 0x0C, 0xA0, 0, 0, 0x03, 0x06}); ok && len(name) >= 3 {
		card.Kind = cmp.Or(storageCards[[2]byte(name[1:])], fmt.Sprintf("contactless memory card of type %X", name[1:3]))
		return card
	}
	for _, p := range atr.Protocols {
		card.Protocols = append(card.Protocols, fmt.Sprintf("T=%d", p))
	}
	card.F, card.D = atr.Rate.F(), atr.Rate.D()
	for i, voltage := range []string{"5 V", "3 V", "1.8 V"} {
		if atr.Classes&(iso7816.ClassA<<i) != 0 {
			card.Voltages = append(card.Voltages, voltage)
		}
	}
	card.Historical = fmt.Sprintf("% X", atr.Historical)
	if !bytes.ContainsFunc(atr.Historical, func(c rune) bool { return c < ' ' || c > '~' }) {
		card.Text = string(atr.Historical)
	}
	return card
}

// Details returns what is known beyond the kind.
func (c *Card) Details() (parts []string) {
	add := func(has bool, part string) {
		if has {
			parts = append(parts, part)
		}
	}
	add(len(c.Protocols) > 0, strings.Join(c.Protocols, ", "))
	add(c.D > 0, fmt.Sprintf("F=%d, D=%d", c.F, c.D))
	add(len(c.Voltages) > 0, strings.Join(c.Voltages, ", "))
	add(c.Text != "", fmt.Sprintf("historical bytes %q", c.Text))
	add(c.Text == "" && c.Historical != "", "historical bytes "+c.Historical)
	add(c.Flaw != "", c.Flaw)
	return parts
}
