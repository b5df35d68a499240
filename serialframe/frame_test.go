package serialframe

import (
	"bytes"
	"testing"

	"goifd/internal/rig/testutil"
)

var hex = testutil.Hex

// Frames from ACS's ACR1281S specification and from the wire of an ACM1281S.
var (
	printedCommands = []string{
		"02 6B 02 00 00 00 00 01 00 00 00 44 80 AC 03",
		"02 6F 05 00 00 00 00 01 00 00 00 FF CA 00 00 00 5E 03",
		"02 6B 02 00 00 00 01 00 00 00 00 44 04 28 03",
		"02 62 00 00 00 00 01 00 00 00 00 63 03",
		"02 6F 05 00 00 00 01 00 00 00 00 80 84 00 00 08 67 03",
		"02 6B 06 00 00 00 01 00 00 00 00 E0 00 00 28 01 05 A0 03",
		"02 6B 05 00 00 00 01 00 00 00 00 E0 00 00 18 00 97 03",
	}
	printedReplies = []string{ // to the same commands; the first is not printed
		"02 83 02 00 00 00 00 01 00 81 00 90 80 11 03",
		"02 80 06 00 00 00 00 01 02 81 00 A2 9F 47 15 90 00 FB 03",
		"02 83 02 00 00 00 01 00 00 81 00 90 04 95 03",
		"02 80 13 00 00 00 01 00 00 81 00 3B BE 11 00 00 41 01 38 00 00 01 00 00 00 00 00 01 90 00 6F 03",
		"02 80 0A 00 00 00 01 00 00 81 00 C2 FF 2D 23 C5 F6 5C F2 90 00 34 03",
		"02 83 06 00 00 00 01 00 02 00 00 E1 00 00 00 01 05 63 03",
		"02 83 12 00 00 00 01 00 00 81 00 E0 00 00 00 00 41 43 52 31 32 38 31 53 20 56 31 30 33 BC 03",
	}
)

func body(frame []byte) []byte { return frame[1 : len(frame)-2] }

func TestNAKIsElevenZeros(t *testing.T) {
	if !bytes.Equal(nak, hex("02 00 00 00 00 00 00 00 00 00 00 00 03")) {
		t.Errorf("%X", nak)
	}
}

func TestScanSortsFrames(t *testing.T) {
	for text, want := range map[string]frameKind{
		"02 00 00 03": ack, "02 50 03 53 03": event, "02 50 02 52 03": event,
		"02 FF FF 03": rejection, "02 FE FE 03": rejection, "02 FD FD 03": rejection, "02 99 99 03": rejection, "02 FB FB 03": rejection,
		"02 FF FE 03": noise, "02 50 03 52 03": noise, "02 50 03 53 02": noise, "03": noise, "02 45": noise, "02 80 00 00 00 80 00 00 00 00 00": noise,
		"02 00 00 00 00 00 00 00 00 00 00 00 03": echo, printedCommands[1]: echo, "02 00 00 00": incomplete, "02 00 00 00 01": noise,
		"": incomplete, "02": incomplete, "02 00 00": incomplete, "02 80 02 00 00 00 00 01 00 81 00 03": incomplete,
	} {
		if kind, _, _ := scan(hex(text)); kind != want {
			t.Errorf("%s is of kind %d, want %d", text, kind, want)
		}
	}
}

func FuzzScan(f *testing.F) {
	for _, text := range printedReplies {
		f.Add(hex(text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		switch kind, body, used := scan(b); kind {
		case incomplete:
			if used != 0 || len(b) >= len(transport{}.in)/2 {
				t.Fatalf("still incomplete at %d bytes, %d used", len(b), used)
			}
		case noise:
			if used != 1 {
				t.Fatalf("noise used %d bytes", used)
			}
		default:
			if !bytes.Equal(appendFrame(nil, body), b[:used]) && !bytes.Equal(badFrame, b[:used]) {
				t.Fatalf("%X is not the frame of %X", b[:used], body)
			}
		}
	})
}
