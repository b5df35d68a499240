package chips

import (
	"bytes"
	"crypto/des"
	"crypto/subtle"
	"errors"
	"math"
	"slices"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
)

var hex = testutil.Hex

func TestAFailedSaveUndoesTheCommand(t *testing.T) {
	var failure error
	saves := 0
	card := New(family.ByName("iso7816").New(), func(*family.Image) error {
		saves++
		return failure
	})
	for _, step := range []struct {
		command, answer string
		failure         error
		saves           int
	}{
		{"80 40 00 00 00", "00 00 00 01 90 00", nil, 1},
		{"80 42 00 00 00", "00 00 00 01 90 00", nil, 1},
		{"80 40 00 00 00", "65 81", errors.New("full"), 2},
		{"00 D6 00 00 01 11", "65 81", errors.New("full"), 3},
		{"00 24 00 00 05 31 32 33 34 39", "65 81", errors.New("full"), 4},
		{"00 20 00 00 04 31 32 33 34", "90 00", nil, 4},
		{"00 B0 00 00 01", "00 90 00", nil, 4},
		{"80 40 00 00 00", "00 00 00 02 90 00", nil, 5},
	} {
		failure = step.failure
		if got := card.Transmit(hex(step.command), nil); !bytes.Equal(got, hex(step.answer)) || saves != step.saves {
			t.Fatalf("%s: got % X after %d saves", step.command, got, saves)
		}
	}
}

// The table is that of NXP's data sheet: who may read, write, increment and decrement, by C1 C2 C3.
func TestAccessConditionsOfADataBlock(t *testing.T) {
	for condition, want := range map[byte][4]string{
		0b000: {"AB", "AB", "AB", "AB"}, 0b010: {"AB"}, 0b100: {"AB", "B"}, 0b110: {"AB", "B", "B", "AB"},
		0b001: {"AB", "", "", "AB"}, 0b011: {"B", "B"}, 0b101: {"B"}, 0b111: {},
	} {
		image := family.ByName("mifare1k").New()
		value := family.ValueBlock(5, 4)
		c1, c2, c3 := condition>>2, condition>>1&1|8, condition&1|8 // the trailer has 011, so key B is a key
		image.Set(family.Memory, 4*16, value[:])
		image.Set(family.Memory, 7*16+6, []byte{^(c2<<4 | c1), c1<<4 | ^c3&15, c3<<4 | c2})
		tag := New(image, nil).Tag()
		var got [4]string
		for i, operation := range []func() bool{
			func() bool { _, ok := tag.Read(nil, 4); return ok },
			func() bool { return tag.Write(4, value[:]) },
			func() bool { return tag.Transfer(family.ValueIncrement, 4, 1, 4) },
			func() bool { return tag.Transfer(family.ValueDecrement, 4, 1, 4) },
		} {
			for key, name := range []string{"A", "B"} {
				if tag.Authenticate(4, family.KeyA+byte(key), []byte(family.FactoryKey)) && operation() {
					got[i] += name
				}
			}
		}
		if got != want {
			t.Errorf("%03b: got %q, want %q", condition, got, want)
		}
	}
}

func TestAValueNeitherOverflowsNorLeavesItsSector(t *testing.T) {
	image := family.ByName("mifare1k").New()
	value := family.ValueBlock(math.MaxInt32, 1)
	image.Set(family.Memory, 16, value[:])
	tag, before := New(image, nil).Tag(), image.Clone()
	for _, c := range []struct {
		operation byte
		to        int
	}{{family.ValueIncrement, 1}, {family.ValueCopy, 4}, {family.ValueCopy, 3}, {family.ValueCopy, 0}} {
		if !tag.Authenticate(1, family.KeyA, []byte(family.FactoryKey)) || tag.Transfer(c.operation, 1, 1, c.to) || !image.Equal(before) {
			t.Errorf("%+v went through", c)
		}
	}
}

// The numbers are the example of NXP's data sheet.
func TestUltralightCAuthenticatesAsItsDataSheetShows(t *testing.T) {
	for response, right := range map[string]bool{"0A638559FC7737F9F15D7862EBBE967A": true, "0A638559FC7737F9F15D7862EBBE967B": false} {
		image := family.ByName("ultralightc").New()
		image.Set(family.Memory, 0x2A*4, hex("04"))
		card := New(image, nil)
		first, _ := card.Frame(nil, hex("1A 00"))
		u, _ := card.chip.(*ultralight)
		random := make([]byte, 8)
		if u.cipher().Decrypt(random, first[1:]); first[0] != 0xAF || !bytes.Equal(random, u.challenge[:8]) {
			t.Fatalf("the challenge is % X", first)
		}
		u.challenge = hex("51E764602678DF2B 577293FD2F34CA51")
		answer, ok := card.Frame(nil, hex("AF"+response))
		if ok != right || right && !bytes.Equal(answer, hex("00 3B884FA07C137CE1")) || card.Tag().Write(4, hex("01020304")) != right {
			t.Errorf("%s: % X, %v", response, answer, ok)
		}
	}
}

func FuzzTagFrames(f *testing.F) {
	f.Add(uint8(4), hex("1B FF FF FF FF"), hex("3A 00 2C"), hex("D4 00 04 FF 10 00 00 00"))
	f.Add(uint8(1), hex("1A 00"), append(hex("AF"), make([]byte, 16)...), hex("00"))
	f.Fuzz(func(t *testing.T, chip uint8, first, second, config []byte) {
		all := family.Ultralight.Chips()
		image := all[int(chip)%len(all)].New()
		image.Set(family.Memory, image.Chip.Tag.Config*family.PageSize, config)
		card, before := New(image, nil), bytes.Clone(image.Parts[family.Memory])
		card.Frame(nil, first)
		card.Frame(nil, second)
		card.Tag().Read(nil, int(chip))
		if !bytes.Equal(image.Parts[family.Memory], before) {
			t.Error("the memory has changed")
		}
	})
}

func TestDESFireAuthenticatesWithItsKeyAlone(t *testing.T) {
	for key, status := range map[string]byte{"00 00 00 00 00 00 00 00": 0x00, "02 00 00 00 00 00 00 00": 0xAE} {
		card := New(family.ByName("desfire").New(), nil)
		block, _ := des.NewCipher(hex(key))
		decipher := func(b []byte) []byte {
			out := make([]byte, 8)
			block.Decrypt(out, b)
			return out
		}
		ours, challenge := hex("01 02 03 04 05 06 07 08"), card.Transmit(hex("0A 00"), nil)
		first, theirs := decipher(ours), rotated(decipher(challenge[1:]))
		subtle.XORBytes(theirs, theirs, first)
		answer := card.Transmit(slices.Concat(hex("AF"), first, decipher(theirs)), nil)
		if challenge[0] != 0xAF || answer[0] != status || status == 0 && !bytes.Equal(decipher(answer[1:]), hex("02 03 04 05 06 07 08 01")) {
			t.Errorf("key %s: % X, then % X", key, challenge, answer)
		}
	}
}
