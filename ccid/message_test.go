package ccid

import (
	"bytes"
	"encoding/binary"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestACommandsBytes(t *testing.T) {
	got := command{kind: xfrBlock, params: [3]byte{0, 0x10, 0}, data: []byte{0xAA}}.appendTo(nil, 1, 0xFE)
	if want := testutil.Hex("6F 01 00 00 00 01 FE 00 10 00 AA"); !bytes.Equal(got, want) {
		t.Errorf("got %X", got)
	}
}

func TestRepliesOfRealReaders(t *testing.T) {
	padded, _ := parseReply(append(testutil.Hex("80 02 00 00 00 00 2D 00 00 00 61 27"), make([]byte, 49172)...))
	if padded.cut || padded.status != succeeded || padded.seq != 0x2D || !bytes.Equal(padded.data, []byte{0x61, 0x27}) {
		t.Errorf("%+v", padded)
	}
	refusal, _ := parseReply(testutil.Hex("81 00 00 00 00 01 07 42 05 00"))
	if refusal.status != failed || refusal.icc != iccAbsent || refusal.slotError != badSlot || refusal.slot != 1 {
		t.Errorf("%+v", refusal)
	}
}

func FuzzParseReply(f *testing.F) {
	f.Add(testutil.Hex("80 02 00 00 00 00 2D 00 00 00 61 27"))
	f.Add(testutil.Hex("80 FF FF FF FF 00 2D 00 00 00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		r, ok := parseReply(b)
		if ok != (len(b) >= HeaderLength) || r.cut && r.data != nil {
			t.Fatalf("%+v, %v", r, ok)
		}
		if ok && !r.cut && (uint32(len(r.data)) != binary.LittleEndian.Uint32(b[1:]) || !bytes.HasPrefix(b[HeaderLength:], r.data)) {
			t.Fatalf("%+v", r)
		}
	})
}
