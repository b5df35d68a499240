package ndef

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"goifd/internal/rig/testutil"
)

var hex = testutil.Hex

func areaOf(memory []byte, first int) Area {
	a := Area{At: func(address int) byte { return memory[address-first] }, Type2: true}
	for i := range memory {
		a.Addresses = append(a.Addresses, first+i)
	}
	return a
}

// The first is the record on the card in Adafruit's PN532 guide.
func TestURIs(t *testing.T) {
	for uri, want := range map[string]string{
		"http://www.adafruit.com": "D1 01 0D 55 01 61 64 61 66 72 75 69 74 2E 63 6F 6D",
		"https://www.a":           "D1 01 02 55 02 61",
		"https://a":               "D1 01 02 55 04 61",
		"ftp://ftp.a":             "D1 01 02 55 08 61",
		"urn:epc:id:a":            "D1 01 02 55 1E 61",
		"urn:nfc:a":               "D1 01 02 55 23 61",
		"geo:1":                   "D1 01 06 55 00 67 65 6F 3A 31",
	} {
		r, err := NewURI(uri)
		if back, _ := r.URI(); err != nil || !bytes.Equal(Encode(r), hex(want)) || back != uri {
			t.Errorf("%s: % X, %q, %v", uri, Encode(r), back, err)
		}
	}
	for _, uri := range []string{"", "example.com", "https://a b", "https://\x1b", "https://\xff", "tel:"} {
		if _, err := NewURI(uri); err == nil {
			t.Errorf("%q is taken", uri)
		}
	}
}

// Those with a byte-order mark are among ndeflib's examples.
func TestTexts(t *testing.T) {
	r, err := NewText("bonjour le monde", "fr")
	if want := hex("D1 01 13 54 02 66 72 626F6E6A6F7572 206C65206D6F6E6465"); err != nil || !bytes.Equal(Encode(r), want) {
		t.Errorf("% X, %v", Encode(r), err)
	}
	for payload, want := range map[string]string{
		"02 656C CE94": "el Δ", "82 656C FFFE 9403": "el Δ", "82 656C 0394": "el Δ", "82 656C FEFF D83D DE00": "el 😀", "05 65": "", "82 656E 54": "",
	} {
		text, language, ok := Record{TNF: WellKnown, Type: "T", Payload: hex(payload)}.Text()
		if ok != (want != "") || ok && language+" "+text != want {
			t.Errorf("%s: %q %q %v", payload, language, text, ok)
		}
	}
}

func TestChunksAreJoinedAndBrokenMessagesRefused(t *testing.T) {
	records, err := Parse(hex("B2 01 01 78 0A  36 00 01 0B  56 00 01 0C  00 00"))
	if want := []Record{{Media, "x", "", hex("0A 0B 0C")}}; err != nil || !reflect.DeepEqual(records, want) {
		t.Errorf("%v, %v", records, err)
	}
	for message, want := range map[string]string{
		"D1 01 05 55 00": "cut short", "91 01 01 55 00": "record 2: it is cut short", "C1 01 FF FF FF FF 55": "cut short",
		"51 01 01 55 00": "first", "90 00 00 D0 00 00": "first", "D6 00 00": "chunks", "F0 00 00": "chunks", "B0 00 00 50 00 00": "chunks",
	} {
		if _, err := Parse(hex(message)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", message, err)
		}
	}
}

func TestRecordsComeRound(t *testing.T) {
	record := rapid.Custom(func(t *rapid.T) Record {
		name := rapid.StringN(0, 10, 255)
		payload := bytes.Repeat([]byte{7}, rapid.SampledFrom([]int{0, 1, 255, 256, 70000}).Draw(t, "length"))
		return Record{TNF(rapid.IntRange(0, 5).Draw(t, "tnf")), name.Draw(t, "type"), name.Draw(t, "id"), payload}
	})
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(record, 1, 4).Draw(t, "records")
		if got, err := Parse(Encode(want...)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatal(err)
		}
	})
}

// The first is the example of NXP's AN10787, and the others are what NXP's reader library writes.
func TestDirectoryChecksums(t *testing.T) {
	aids, err := ParseMAD(hex("89 01 0108 0108 0108 0000 0000 0000 0400 0310 0310 0210 0210 0000 0000 0000 1130"))
	if err != nil || len(aids) != 15 || aids[0] != 0x0801 || aids[14] != 0x3011 {
		t.Errorf("%04X, %v", aids, err)
	}
	for n, want := range map[int]string{15: "14 01 03 E1", 23: "E8 01 03 E1"} {
		b := EncodeMAD(slices.Repeat([]AID{NFCForum}, n))
		if !bytes.HasPrefix(b, hex(want)) {
			t.Errorf("% X", b)
		}
		b[5]++
		if _, err := ParseMAD(b); err == nil {
			t.Error("a changed directory is taken")
		}
	}
}

func TestLocate(t *testing.T) {
	for _, c := range []struct {
		memory, message string
		first, capacity int
		followed        bool
	}{
		{"01 03 A0 0C 34 03 00 FE 00 00", "", 21, 3, false}, // a new NTAG213
		{"00 00 03 03 D0 00 00 FE", "D0 00 00", 18, 4, false},
		{"02 03 18 02 04 03 03 D0 EE EE 00 00", "D0 00 00", 21, 3, false}, // two reserved bytes at 18h
		{"01 03 18 09 04 03 03 D0 EE EE 00 00", "D0 00 00", 21, 3, false}, // nine lock bits there
		{"FD 01 AA FE 00 00 00", "", 19, 2, false},
		{"03 00 FD 01 AA FE", "", 16, 4, true},
		{"48 01 6C 6C 6F", "", 16, 3, false},
	} {
		p, err := areaOf(hex(c.memory), 16).Locate()
		if err != nil || !bytes.Equal(p.Message, hex(c.message)) || p.Addresses[0] != c.first || p.Capacity() != c.capacity || p.Followed != c.followed {
			t.Errorf("%s: %+v, %v", c.memory, p, err)
		}
	}
}

func TestTheLongestMessageFitsExactly(t *testing.T) {
	for size := 2; size < 300; size++ {
		memory := make([]byte, size)
		p, _ := areaOf(memory, 0).Locate()
		for _, n := range []int{p.Capacity(), p.Capacity() + 1} {
			copy(memory, p.Block(bytes.Repeat([]byte{1}, n)))
			if got, _ := areaOf(memory, 0).Locate(); (len(got.Message) == n) != (n == p.Capacity()) {
				t.Fatalf("%d bytes in %d read as %d", n, size, len(got.Message))
			}
		}
	}
}

// The first is what libfreefare gives a DESFire.
func TestContainers(t *testing.T) {
	for b, want := range map[string]Container{
		"000F 20 003B 0034 04 06 E104 0400 00 00":     {0x3B, 0x34, "\xE1\x04", 1024, 2, true, true},
		"0011 30 0100 00FF 06 08 0001 00010000 00 FF": {256, 255, "\x00\x01", 0x8000, 4, true, false},
		"000F 40 003B 0034 04 06 E104 0400 00 00":     {},
		"000F 20 0000 0034 04 06 E104 0400 00 00":     {},
		"000F 20 003B 0034 04 06 E104 0400 00":        {},
	} {
		if got, err := ParseContainer(hex(b)); (err != nil) != (want == Container{}) || err == nil && got != want {
			t.Errorf("%s: %+v, %v", b, got, err)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(hex("D1 02 05 53 70 D1 01 01 55 03"))
	f.Add(hex("B9 01 01 01 54 69 82  56 00 04 65 6E 00 41"))
	f.Fuzz(func(t *testing.T, message []byte) {
		kept := bytes.Clone(message)
		records, _ := Parse(message)
		for _, r := range records {
			r.URI()
			r.Text()
			r.Poster()
		}
		if again, err := Parse(Encode(records...)); err != nil || !reflect.DeepEqual(again, records) || !bytes.Equal(kept, message) {
			t.Fatalf("%v became %v, %v", records, again, err)
		}
	})
}

func FuzzStructures(f *testing.F) {
	f.Add(hex("02 03 18 02 04 03 03 D0 EE EE 00 00"))
	f.Add(hex("000F 20 003B 0034 04 06 E104 0400 00 00"))
	f.Fuzz(func(t *testing.T, memory []byte) {
		_, _ = ParseMAD(memory)
		if c, err := ParseContainer(memory); err == nil && (c.MLe < 1 || c.Size < c.LengthSize) {
			t.Fatalf("%+v", c)
		}
		memory = bytes.Clone(memory[:min(len(memory), 4096)])
		p, _ := areaOf(memory, 16).Locate()
		if p.Capacity() < 3 {
			return
		}
		message := Encode(Record{})
		for i, b := range p.Block(message) {
			memory[p.Addresses[i]-16] = b
		}
		if got, err := areaOf(memory, 16).Locate(); err != nil || !bytes.Equal(got.Message, message) {
			t.Fatalf("% X reads as % X, %v", memory, got.Message, err)
		}
	})
}
