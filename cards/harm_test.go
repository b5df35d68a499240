package cards_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"goifd/cards"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/virtual"
)

// mishap is what happens to one exchange.
type mishap struct {
	removal bool // else a bad status
	late    bool // the reader has run the command
}

var errRemoved = errors.New("the card was removed")

func (m mishap) strike(s *cardtest.Slot, exchange int) {
	s.Sent = nil
	s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
		switch n := len(s.Sent); {
		case n > exchange && exchange > 0 && m.removal:
			return nil, errRemoved
		case n != exchange:
			return reader(command), nil
		case m.late:
			reader(command)
		}
		if m.removal {
			return nil, errRemoved
		}
		return hex("63 00"), nil
	}
}

// trial is one client's write, after the commands of another.
type trial struct {
	reader  virtual.Profile
	options cards.Options
	card    *family.Image
	blank   bool
	other   [][]byte
	unit    int // of the command's address
	named   family.Span
	data    []byte // nil: what the card showed before the other client came, with one byte changed
}

func drawTrial(t *rapid.T, f *family.Family) trial {
	chip := rapid.SampledFrom(f.Chips()).Draw(t, "chip")
	c := trial{
		reader:  rapid.SampledFrom(cardtest.Models(f)).Draw(t, "reader"),
		options: cards.Options{Guards: true, Portable: rapid.Bool().Draw(t, "portable")},
		card:    chip.New(), unit: 1,
	}
	c.card.HalfAddress = family.HalfAddress(rapid.IntRange(0, int(family.HalfAddresses)-1).Draw(t, "half an address"))
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	c.fill(random, rapid.SampledFrom([]string{"blank", "sparse", "random"}).Draw(t, "contents"))

	if f.Type != 0 && (family.FromATR(c.card.ATR()).Family == nil || random.IntN(2) == 0) {
		c.other = append(c.other, f.Append(nil, family.Request{Op: family.Select}))
	}
	if f.Type != 0 && random.IntN(2) == 0 {
		c.other = append(c.other, []byte{0xFF, 0xA4, 0, 0, 1, []byte{0, 1, 2, byte(random.IntN(10))}[random.IntN(4)]})
	}
	if f.IsI2C() && random.IntN(2) == 0 {
		c.other = append(c.other, []byte{0xFF, 0x01, 0, 0, 1, byte(3 + random.IntN(5))})
	}
	if len(chip.Codes) > 0 && random.IntN(4) != 0 {
		c.other = append(c.other, f.AppendPresent(nil, &chip.Codes[0], c.card.Bytes(chip.Codes[0].Span)))
	}

	size, reach := chip.Size(family.Memory), 1<<17
	if f.Block > 0 {
		c.unit, reach = f.Block, family.MaxBlocks*f.Block
	}
	length := c.unit * (1 + random.IntN([]int{4, 8, 300 / c.unit}[random.IntN(3)]))
	at := []int{0, random.IntN(size), max(0, size-length), max(0, size-random.IntN(length+1)), size + random.IntN(size)}[random.IntN(5)]
	c.named = family.Span{Address: at % reach / c.unit * c.unit, Length: length}
	if random.IntN(2) == 0 || f.IsI2C() { // an I2C chip hides nothing
		c.data = make([]byte, length)
		for i := 0; i < length && random.IntN(50) != 0; i++ {
			c.data[i] = byte(random.Uint32())
		}
	}
	return c
}

// fill gives the card secrets of its own, and data.
func (c *trial) fill(random *rand.Rand, contents string) {
	chip, memory := c.card.Chip, c.card.Parts[family.Memory]
	for _, z := range chip.Zones {
		b := c.card.Bytes(z.Span)
		switch {
		case z.Kind == family.Secret && chip.Family == family.Classic:
			copy(b, hex("A1*6 78 77 88 69 FF*6"))
		case z.Kind == family.Secret:
			copy(b, bytes.Repeat([]byte{0x5A}, len(b)))
		case z.Name == "access registers":
			for i := range b {
				b[i] = []byte{0xFF, 0xBF}[random.IntN(2)] // some zones need a password to be read
			}
		case z.Kind != family.Data || z.Part != family.Memory || z.Name == "configuration" || contents == "blank":
		case contents == "random":
			for i := range b {
				b[i] = byte(random.Uint32())
			}
		default: // runs of bytes that could pass for the layer's probes, where half an address may point
			for range 1 + random.IntN(4) {
				at := []int{0, 0x8000, 0xFE, random.IntN(256) << 8, random.IntN(len(b))}[random.IntN(5)] % len(b)
				copy(b[at:], bytes.Repeat([]byte{[]byte{0, 0xFE, 0x12}[random.IntN(3)]}, 1+random.IntN(4)))
			}
		}
	}
	c.blank = bytes.Count(memory, memory[:1]) == len(memory)
}

// run returns how many exchanges the write took.
func (c trial) run(t *rapid.T, m mishap, exchange int) int {
	card, data := c.card.Clone(), c.data
	s, chip, at := cardtest.NewSlot(c.reader, card, c.options), card.Chip, c.named.Address/c.unit
	open := func() {
		if chip.Family == family.Classic {
			_, _ = s.Transmit([]byte{0xFF, 0x88, 0, byte(at), family.KeyB, 0})
		}
	}
	if data == nil {
		if !chip.Family.Contactless {
			_, _ = s.Transmit(chip.Family.Append(nil, family.Request{Op: family.Select}))
		}
		open()
		reply, _ := s.Transmit([]byte{0xFF, 0xB0, byte(at >> 8), byte(at), 0, byte(c.named.Length >> 8), byte(c.named.Length)})
		if data, _ = family.Split(reply); len(data) == 0 {
			return 0
		}
		if z := chip.ZoneAt(family.Memory, c.named.Address); z != nil && z.Kind == family.Data && z.Name != "configuration" {
			data[0] &= 0xF0
		}
	}
	for _, command := range c.other {
		_, _ = s.Transmit(command)
	}
	open()
	before, named := card.Clone(), family.Span{Address: c.named.Address, Length: len(data)}
	m.strike(s, exchange)
	reply, err := s.Transmit(update(at, data))
	fail := func(what string, part family.Part, at int) {
		t.Helper()
		t.Fatalf("%s, %+v at exchange %d: %s at %Xh of %v, after % X, %v\nthe reader got %.9X\n%s", chip.Name, m, exchange, what, at, part, reply, err, s.Sent, s.Log.String())
	}
	// Only a write can tell blank I2C chips apart, and nothing can undo it once the card is gone.
	excused := c.blank && chip.Family.IsI2C() && m.removal && named.Address >= chip.Size(family.Memory) &&
		strings.Contains(s.Log.String(), "may be left with the lowest bit changed")
	for _, part := range chip.Parts {
		if bytes.Equal(card.Parts[part], before.Parts[part]) {
			continue
		}
		for at, b := range card.Parts[part] {
			old := before.Parts[part][at]
			if b == old {
				continue
			}
			switch z := chip.ZoneAt(part, at); {
			case excused && b == old^1:
				excused = false
			case !named.Holds(part, at):
				fail("a byte that was not named has changed", part, at)
			case c.data == nil && at != named.Address && !z.Holds(part, named.Address), c.data == nil && z.Kind == family.Secret && !z.Holds(part, named.End()-1):
				fail("what was read has been written back as something else", part, at)
			}
		}
	}
	if len(chip.Codes) > 0 && chip.Codes[0].Restores {
		if counter := chip.Codes[0].Counter; counter.Left(card.Bytes(counter.Span())) == 0 {
			fail("no try is left", counter.Part, counter.Address)
		}
	}
	if bytes.Equal(reply, hex("90 00")) {
		for i, b := range data {
			z := chip.ZoneAt(family.Memory, named.Address+i)
			if z == nil {
				fail("success past the end", family.Memory, named.Address+i)
			}
			// Bits that only go one way are merged, and FF leaves such a chip's hidden byte alone.
			merged := chip.Family.Contactless && z.Kind != family.Data || chip.Family.ClearsOnly && b == 0xFF
			if card.Parts[family.Memory][named.Address+i] != b && !merged {
				fail("success, but another byte", family.Memory, named.Address+i)
			}
		}
	}
	return len(s.Sent)
}

func TestAWriteChangesOnlyWhatItNamesWhateverGoesWrong(t *testing.T) {
	var families []*family.Family
	for _, chip := range family.Chips() {
		if f := chip.Family; (f.Type != 0 || f.Block > 0) && !slices.Contains(families, f) {
			families = append(families, f)
		}
	}
	for _, f := range families {
		t.Run(strings.ReplaceAll(f.Name, "/", " "), rapid.MakeCheck(func(t *rapid.T) {
			c, m := drawTrial(t, f), mishap{rapid.Bool().Draw(t, "removal"), rapid.Bool().Draw(t, "late")}
			// The exchanges of a long write are shared out among the trials, and those of a scan thinned.
			all := c.run(t, mishap{}, 0)
			step := min(1+all/12, 12)
			for exchange := 1 + rapid.IntRange(0, step-1).Draw(t, "first"); exchange <= all; exchange += step {
				c.run(t, m, exchange)
				if exchange > 60 && exchange < all-40-step {
					exchange = all - 40
				}
			}
		}))
	}
}

func eachHalfAddress(name string, run func(image *family.Image)) {
	for half := range family.HalfAddresses {
		image := family.ByName(name).New()
		image.HalfAddress = half
		run(image)
	}
}

func TestNoContentsMakeALargeI2CChipPassForSmall(t *testing.T) {
	for _, fill := range []func(memory []byte){
		func(m []byte) { m[0], m[1], m[0x8000] = 0, 0, 0x12 },
		func(m []byte) { copy(m[0x80FE:], hex("FE*4 FF")) },
		func(m []byte) {
			for at := range m {
				m[at] = byte(at)
			}
		},
	} {
		eachHalfAddress("at24c512", func(image *family.Image) {
			fill(image.Parts[family.Memory])
			want := image.Clone()
			want.Set(family.Memory, 0x80, []byte("ABCD"))
			if play(t, cardtest.NewSlot(acr1281(), image, defaults), "FF D6 00 80 04 41 42 43 44 > 90 00"); !image.Equal(want) {
				t.Errorf("half an address %d: other bytes have changed", image.HalfAddress)
			}
		})
	}
}

func TestAWrongI2CTypeIsRefusedAndKept(t *testing.T) {
	for name, c := range map[string]struct{ selected, advice string }{"at24c16": {"02", "01 01"}, "at24c64": {"01", "01 02"}} {
		eachHalfAddress(name, func(image *family.Image) {
			s := cardtest.NewSlot(acr1281(), image, defaults)
			play(t, s, "FF A4 00 00 01 "+c.selected+" > 90 00", "FF D6 00 40 02 AA BB > 69 85")
			if !image.Equal(image.Chip.New()) || !strings.Contains(s.Log.String(), "FF A4 00 00 "+c.advice) || !bytes.Equal(s.Sent[len(s.Sent)-1], s.Sent[0]) {
				t.Errorf("%s: the reader got % X\n%s", name, s.Sent, s.Log.String())
			}
		})
	}
}

func TestAnI2CChipThatRepeatsItselfNeedsItsSizeNamed(t *testing.T) {
	for name, status := range map[string]string{"at24c04": "90 00", "at24c02": "6B 00"} {
		s, image := newCard(acr1281(), name, defaults)
		for at := 0x10; at < len(image.Parts[family.Memory]); at += 256 {
			image.Set(family.Memory, at, hex("11"))
		}
		play(t, s, "FF D6 01 10 01 AA > 6B 00")
		if slices.ContainsFunc(s.Sent, func(c []byte) bool { return c[1] == 0xD0 }) || !strings.Contains(s.Log.String(), "FF A4 00 00 03") {
			t.Errorf("the reader got % X\n%s", s.Sent, s.Log.String())
		}
		play(t, s, "FF A4 00 00 03 02 00 04 > 6A 80", "FF A4 00 00 03 01 00 04 > 90 00",
			"FF D6 02 10 01 AA > 6B 00", "FF D6 01 10 01 AA > "+status, "FF B0 00 10 01 > 11 90 00")
	}
}

func TestAProbedByteIsPutBackAfterABadStatus(t *testing.T) {
	for exchange := 1; exchange < 50; exchange++ {
		for _, late := range []bool{false, true} {
			s, image := newCard(acr1281(), "at24c02", defaults)
			mishap{late: late}.strike(s, exchange)
			if reply, err := s.Transmit(hex("FF D6 01 10 01 AA")); err != nil || reply[0] == 0x90 || !image.Equal(image.Chip.New()) {
				t.Fatalf("exchange %d: % X, %v; the reader got % X", exchange, reply, err, s.Sent)
			}
		}
	}
}

// A probe that fails must not leave the reader with the wrong type for the next program.
func TestTheReadersOwnWriteStillLandsAfterAFailedProbe(t *testing.T) {
	for exchange := 1; exchange < 30; exchange++ {
		for _, m := range []mishap{{}, {late: true}, {removal: true, late: true}} {
			s, image := newCard(acr1281(), "at24c64", defaults)
			m.strike(s, exchange)
			_, _ = s.Transmit(hex("FF D6 00 10 01 FF"))
			s.Tamper = nil
			if play(t, s, "FF D0 00 20 02 11 22 > 90 00"); !bytes.Equal(image.Parts[family.Memory][0x20:0x22], hex("11 22")) {
				t.Fatalf("exchange %d: the reader got % X", exchange, s.Sent)
			}
		}
	}
}

// With its address pins wired, a chip answers only at its own device addresses.
func TestAnI2CChipNeedNotAnswerBeyondItsEnd(t *testing.T) {
	for name, line := range map[string]string{"at24c02": "FF D6 00 90 02 11 22 > 90 00", "at24c64": "FF D6 01 90 02 11 22 > 90 00"} {
		s, _ := newCard(acr1281(), name, defaults)
		small := false
		s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			if command[1] == family.InsSelect {
				small = command[5] == 1
			} else if small && command[2] != 0 {
				return hex("63 00"), nil
			}
			return reader(command), nil
		}
		play(t, s, line)
	}
}

func TestANamedSizeKeepsEvenABlankChipFromAProbePastItsEnd(t *testing.T) {
	for name, size := range map[string]string{"at24c02": "01 00 02", "at24c64": "02 00 40"} {
		s, image := newCard(acr1281(), name, defaults)
		play(t, s, "FF A4 00 00 03 "+size+" > 90 00")
		s.Sent = nil
		if reply, err := s.Transmit(update(len(image.Parts[family.Memory]), hex("AA"))); err != nil || !bytes.Equal(reply, hex("6B 00")) || s.Sent != nil {
			t.Errorf("%s: % X, %v; the reader got % X", name, reply, err, s.Sent)
		}
	}
}
