package family

import (
	"bytes"
	"math/bits"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/iso7816"
)

func TestZonesCoverEveryByteOnce(t *testing.T) {
	for _, chip := range Chips() {
		covered, size := 0, 0
		for _, z := range chip.Zones {
			covered += z.Length
		}
		for _, part := range chip.Parts {
			at := 0
			for z := chip.ZoneAt(part, 0); z != nil && z.Address == at; z = chip.ZoneAt(part, at) {
				at = z.End()
			}
			if size += at; at != chip.Size(part) {
				t.Errorf("%s: the zones of %v end at %d of %d", chip.Name, part, at, chip.Size(part))
			}
		}
		if covered != size {
			t.Errorf("%s: zones overlap", chip.Name)
		}
	}
}

func TestSizesAndPagesOfTheDataSheets(t *testing.T) {
	for name, want := range map[string][2]int{
		"at24c01": {128, 8}, "at24c02": {256, 8}, "at24c04": {512, 16}, "at24c08": {1024, 16}, "at24c16": {2048, 16},
		"at24c32": {4096, 32}, "at24c64": {8192, 32}, "at24c128": {16384, 64}, "at24c256": {32768, 64},
		"at24c512": {65536, 128}, "at24c1024": {131072, 256}, "at88sc153": {192, 8}, "at88sc1608": {2048, 16},
		"sle4404": {416 / 8}, "at88sc101": {1520 / 8}, "at88sc102": {1568 / 8}, "at88sc1003": {1600 / 8},
	} {
		if chip := ByName(name); [2]int{chip.Size(Memory), chip.Page} != want {
			t.Errorf("%s has %d bytes in pages of %d", name, chip.Size(Memory), chip.Page)
		}
	}
}

func TestEveryATRIsWellFormedAndLeadsBack(t *testing.T) {
	for _, chip := range Chips() {
		atr := chip.New().ATR()
		if a, err := iso7816.ParseATR(atr); err != nil || a.Flaw != nil {
			t.Errorf("%s: % X: %v, %v", chip.Name, atr, err, a.Flaw)
		}
		if f := FromATR(atr).Family; f != nil && f != chip.Family && !chip.Family.IsI2C() {
			t.Errorf("%s is taken for %s", chip.Name, f.Name)
		}
	}
}

// The tests of copying and of harm pass over a family that has neither.
func TestEveryMemoryFamilyHasATypeOrABlock(t *testing.T) {
	for _, e := range table {
		if f := e.family; f != Processor && f.Type == 0 && f.Block == 0 {
			t.Errorf("%s has neither", f.Name)
		}
	}
}

func TestEachCodeHasOneMeaningInItsFamily(t *testing.T) {
	for _, chip := range Chips() {
		for i := range chip.Codes {
			want, value := &chip.Codes[i], make([]byte, chip.Codes[i].Length)
			c, err := iso7816.ParseCommand(chip.Family.AppendPresent(nil, want, value))
			got, offered := chip.Family.FindCode(c)
			if err != nil || got == nil || got.Span != want.Span || got.Counter != want.Counter || got.Erases != want.Erases ||
				!bytes.Equal(offered, value) || chip.Family.Decode(c).BadLength {
				t.Errorf("%s: %s is found as %+v", chip.Name, want.Name, got)
			}
		}
	}
}

func TestAccessBitsAreValidOnlyWhereBothCopiesAgree(t *testing.T) {
	for c := range 1 << 12 {
		c1, c2, c3 := byte(c&15), byte(c>>4&15), byte(c>>8)
		a := Access{^(c2<<4 | c1), c1<<4 | ^c3&15, c3<<4 | c2}
		if !a.Valid() {
			t.Fatalf("% X is refused", a)
		}
		for bit := range 24 {
			flipped := a
			if flipped[bit/8] ^= 1 << (bit % 8); flipped.Valid() {
				t.Fatalf("% X is accepted", flipped)
			}
		}
	}
}

func TestWellKnownAccessBits(t *testing.T) {
	for _, c := range []struct {
		bits    string
		data    DataRights
		trailer TrailerRights
	}{
		{"FF 07 80", DataRights{withBoth, withBoth, withBoth, withBoth}, TrailerRights{WithA, WithA, WithA}}, // transport
		{"78 77 88", DataRights{Read: withBoth, Write: WithB}, TrailerRights{WithB, WithB, 0}},               // a directory sector
		{"08 77 8F", DataRights{withBoth, WithB, WithB, withBoth}, TrailerRights{WithB, WithB, 0}},           // purses
		{"07 8F 0F", DataRights{Read: withBoth}, TrailerRights{}},                                            // a read-only NFC tag
	} {
		if a := Access(testutil.Hex(c.bits)); a.Data(4) != c.data || a.Trailer() != c.trailer {
			t.Errorf("%s: %+v, %+v", c.bits, a.Data(4), a.Trailer())
		}
	}
}

func TestACounterGivesAsManyTriesAsItHasBits(t *testing.T) {
	for _, c := range []Counter{{Bits: 3, highFirst: true}, {Bits: 4}, {Bits: 8}, {Bits: 128}} {
		b, used := bytes.Repeat([]byte{0xFF}, c.Span().Length), 0
		for ; c.Use(b); used++ {
			if c.Left(b) != c.Bits-used-1 {
				t.Fatalf("%+v: % X has %d left", c, b, c.Left(b))
			}
		}
		if used != c.Bits || bits.OnesCount8(b[len(b)-1]) != 8*len(b)-c.Bits {
			t.Errorf("%+v: %d tries leave % X", c, used, b)
		}
	}
}

func FuzzFromATR(f *testing.F) {
	for _, chip := range Chips() {
		f.Add(chip.New().ATR())
	}
	f.Fuzz(func(t *testing.T, atr []byte) {
		if g := FromATR(atr); g.Chip != "" && ByName(g.Chip).Family != g.Family {
			t.Errorf("% X: %+v", atr, g)
		}
	})
}
