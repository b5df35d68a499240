package ble

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/blefront"
	"goifd/internal/settings/blekey"
	wire "goifd/internal/wire/fwmsg"
)

// sum ends a frame whose checksum the manual leaves out.
func sum(head string, data ...byte) []byte {
	b := append(hex(head), data...)
	return append(b, wire.XOR(b))
}

func ccidMessage(kind byte, specific string, data []byte) []byte {
	return wire.Append(nil, kind, 0, 7, [3]byte(hex(specific)), data)
}

func TestTheManualsExampleFrames(t *testing.T) {
	p, ok := isocard.Pattern(600), hex("90 00")
	atr := hex("3B BE 11 00 00 41 01 38 00 00 00 00 12 34 56 78 01 90 00")
	tr := newTransport(nil, nil, true, logging.Logger{})
	for _, c := range []struct {
		name                           string
		message, request, reply, final []byte
	}{
		{
			"power on", ccidMessage(0x62, "010000", nil), hex("62 01 00 63"),
			hex("12 14 00 3B BE 11 00 00 41 01 38 00 00 00 00 12 34 56 78 01 90 00 73"), ccidMessage(0x80, "000000", atr),
		},
		// The manual misprints this request's type as 62.
		{"power off", ccidMessage(0x63, "000000", nil), hex("63 01 00 62"), hex("13 01 00 12"), ccidMessage(0x81, "010000", nil)},
		{"presence", ccidMessage(0x65, "000000", nil), hex("65 01 00 64"), hex("14 02 00 03 15"), ccidMessage(0x81, "000000", nil)},
		{
			"APDU", ccidMessage(0x6F, "000000", hex("80 84 00 00 08")), hex("6F 06 00 80 84 00 00 08 65"),
			hex("11 0B 00 C1 7A 3B AA D6 5A FA CE 90 00 18"), ccidMessage(0x80, "000000", hex("C1 7A 3B AA D6 5A FA CE 90 00")),
		},
		{
			"T=0 parameters", ccidMessage(0x61, "000000", hex("11 00 00 0A 00")), hex("61 07 00 00 11 00 00 0A 00 7D"),
			hex("16 07 00 00 11 00 00 0A 00 0A"), ccidMessage(0x82, "000000", hex("11 00 00 0A 00")),
		},
		{
			"T=1 parameters", ccidMessage(0x61, "010000", hex("96 10 00 45 00 FE 00")), hex("61 09 00 01 96 10 00 45 00 FE 00 54"),
			hex("16 09 00 01 96 10 00 45 00 FE 00 23"), ccidMessage(0x82, "000001", hex("96 10 00 45 00 FE 00")),
		},
		{
			"escape", ccidMessage(0x6B, "000000", hex("04 00")), sum("6B 03 00 04 00"),
			sum("15 08 00 84 05 56 31 2E 31 34"), ccidMessage(0x83, "000000", hex("84 05 56 31 2E 31 34")),
		},
		{"600 out, 1", ccidMessage(0x6F, "000100", p[:261]), sum("67 07 01 01", p[:261]...), sum("17 02 00 10"), ccidMessage(0x80, "000010", nil)},
		{"600 out, 2", ccidMessage(0x6F, "000300", p[261:522]), sum("67 07 01 03", p[261:522]...), sum("17 02 00 10"), ccidMessage(0x80, "000010", nil)},
		{"600 out, 3", ccidMessage(0x6F, "000200", p[522:]), sum("67 50 00 02", p[522:]...), sum("17 04 00 00 90 00"), ccidMessage(0x80, "000000", ok)},
		{
			"600 in, 1", ccidMessage(0x6F, "000000", hex("00 B0 87 00 00 02 58")), sum("67 09 00 00 00 B0 87 00 00 02 58"),
			sum("17 02 01 01", p[:256]...), ccidMessage(0x80, "000001", p[:256]),
		},
		{"600 in, 2", ccidMessage(0x6F, "001000", nil), sum("67 02 00 10"), sum("17 02 01 03", p[256:512]...), ccidMessage(0x80, "000003", p[256:512])},
		{
			"600 in, 3", ccidMessage(0x6F, "001000", nil), sum("67 02 00 10"),
			sum("17 5C 00 02", slices.Concat(p[512:], ok)...), ccidMessage(0x80, "000002", slices.Concat(p[512:], ok)),
		},
	} {
		command, payload, _ := translate(c.message, nil, true, false)
		if got := (frame{command.sent, payload}).appendTo(nil); !bytes.Equal(got, c.request) {
			t.Errorf("%s: the request is % X, want % X", c.name, got, c.request)
		}
		reply, _, err := parseFrame(c.reply)
		if err != nil || !command.answeredBy(reply) {
			t.Fatalf("%s: the reply is not taken: %v", c.name, err)
		}
		tr.command = command
		if got, err := tr.answered(reply, false); err != nil || !bytes.Equal(got, c.final) {
			t.Errorf("%s: the CCID reply is % X, %v; want % X", c.name, got, err, c.final)
		}
	}
}

func TestTheErrorFrameOfARealReader(t *testing.T) {
	f, _, err := parseFrame(hex("9F 02 00 06 9B"))
	if code, failed := f.failure(); err != nil || !failed || code.Error() != "reader error 06h (authentication required)" {
		t.Errorf("got %v, %v, %v", code, failed, err)
	}
}

func TestEveryErrorCodeHasItsOwnWords(t *testing.T) {
	for code, words := range map[errorCode]string{
		0: "not in the manual", 1: "checksum", 2: "data length", 3: "command format", 4: "unknown command", 5: "(card operation",
		6: "authentication required", 7: "low battery", 8: "authentication failed", 9: "too many wrong keys", 10: "T=1",
		11: "not in the manual", 255: "not in the manual",
	} {
		expectText(t, code, words)
	}
}

func knownRandoms() randoms {
	var r randoms
	for i := range byte(blockSize) {
		r.reader[i], r.host[i] = 0xA0+i, i
	}
	return r
}

// The vectors were computed apart from this code, for the factory key. They are not a capture.
func TestAuthenticationVectors(t *testing.T) {
	r, master := knownRandoms(), blekey.Factory().Cipher()
	check := func(what string, f frame, want string) {
		if got := f.appendTo(nil); !bytes.Equal(got, hex(want)) {
			t.Errorf("%s is % X, want %s", what, got, want)
		}
	}
	check("the request", frame{kind: requestAuth}, "70 01 00 71")

	challenge, _, err := parseFrame(hex("20 11 00 FB 09 D8 68 44 A1 C4 2A 3B BA AE 68 8E 87 6E B8 E0"))
	if decryptCBC(master, challenge.payload); err != nil || !bytes.Equal(challenge.payload, r.reader[:]) {
		t.Errorf("the challenge is % X, %v", challenge.payload, err)
	}
	check("the proof", frame{hostProof, r.proof(master)},
		"71 21 00 42 D8 23 66 83 6F 84 9C 04 01 4C AE 52 C0 0A F3 63 B5 62 92 E0 A6 A9 5D 08 4F 73 07 B3 0D 5E 02 B2")

	proof, _, err := parseFrame(hex("21 11 00 66 E6 44 BF E7 6C 63 75 F2 7B 3A 88 FD DC 13 CB 14"))
	if err != nil || !r.provedBy(master, proof.payload) || r.provedBy(master, proof.payload[:15]) || r.provedBy(master, r.host[:]) {
		t.Errorf("the reader's proof is misjudged (%v)", err)
	}

	const wrapped = "72 11 00 28 A7 65 6C 8A 90 4D A3 3B D0 9C 24 4D 6C 54 B2 85"
	check("power on", r.session(false).seal(frame{kind: powerOn}), wrapped)
	given := session{block: blekey.Key(hex("A0 A1 A2 A3 A4 A5 A6 A7 00 01 02 03 04 05 06 07")).Cipher()}
	check("power on under the given session key", given.seal(frame{kind: powerOn}), wrapped)
	r.reader, r.host = r.host, r.reader
	check("power on with the halves exchanged twice", r.session(true).seal(frame{kind: powerOn}), wrapped)
}

func TestFramesOfEveryLengthSurviveEncryptionAndPieces(t *testing.T) {
	s, a := knownRandoms().session(false), assembler{}
	for n := range maxPiece + 2 {
		sealed := s.seal(frame{apduReply, isocard.Pattern(n)})
		if want := (n + 4 + 15) / 16 * 16; len(sealed.payload) != want {
			t.Fatalf("%d bytes are padded to %d, want %d", n+4, len(sealed.payload), want)
		}
		pieces := blefront.Pieces(frame{sealedReply, sealed.payload}.appendTo(nil))
		for i, piece := range pieces {
			f, whole, err := a.add(piece)
			if err != nil || whole != (i == len(pieces)-1) {
				t.Fatalf("%d bytes, piece %d: %v, %v", n, i, whole, err)
			}
			if !whole {
				continue
			}
			if f, err = s.open(f); err != nil || f.kind != apduReply || !bytes.Equal(f.payload, isocard.Pattern(n)) {
				t.Fatalf("%d bytes came back as %v, %v", n, f, err)
			}
		}
	}
}

func TestMalformedFramesAreRefused(t *testing.T) {
	for name, piece := range map[string]string{
		"no checksum": "13 00 00", "bad checksum": "13 01 00 13", "surplus": "13 01 00 12 00", "too long": "22 FF FF",
	} {
		if _, _, err := new(assembler).add(hex(piece)); !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	s := knownRandoms().session(false)
	for name, f := range map[string]frame{
		"a reply in clear": {apduReply, hex("90 00")}, "no blocks": {kind: sealedReply},
		"half a block": {sealedReply, make([]byte, 24)}, "another key": {sealedReply, make([]byte, 16)},
	} {
		if _, err := s.open(f); !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestFirmwareVersions(t *testing.T) {
	for version, want := range map[string]int{"V1.14": 114, "v1.20": 120, "V1F23": 123, "V2.00.1": 200, "": 0, "V1.2": 0, "Vx.yz": 0} {
		if got := firmwareNumber(version); got != want {
			t.Errorf("%q is %d, want %d", version, got, want)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(hex("9F 02 00 06 9B"), uint8(19))
	f.Add(hex("22 11 00 28 A7 65 6C 8A 90 4D A3 3B D0 9C 24 4D 6C 54 B2 D5 13 01 00 12"), uint8(3))
	s := knownRandoms().session(false)
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		var a assembler
		var joined []byte
		for piece := range slices.Chunk(stream, int(size)+1) {
			joined = append(joined, piece...)
			got, whole, err := a.add(piece)
			if len(a.pending) > maxFrame {
				t.Fatalf("%d bytes are kept", len(a.pending))
			}
			if whole {
				if !bytes.Equal(got.appendTo(nil), joined) {
					t.Fatalf("% X was read as %v", joined, got)
				}
				if inner, err := s.open(got); err == nil && len(inner.payload) > len(got.payload) {
					t.Fatalf("% X grew to %v", joined, inner)
				}
			}
			if whole || err != nil {
				joined = nil
			}
		}
	})
}

// FuzzReplies plays well-encrypted frames of any content as the answers to any command.
func FuzzReplies(f *testing.F) {
	f.Add(byte(0x6F), byte(0), []byte("\x18\x03\x01|\x11\x90\x00|\x11\x90\x00|\x14\x03"))
	f.Add(byte(0x6F), byte(0x10), []byte("\x17\x03a|\x17\x03a|\x17\x02b|\x14\x01"))
	f.Add(byte(0x61), byte(0), []byte("\x96\x05|\x14\x00|\x16"))
	commands := socketToNowhere(f)
	f.Fuzz(func(t *testing.T, kind, part byte, replies []byte) {
		tr := newTransport(&radio{commands: commands}, knownRandoms().session(false), true, logging.Logger{})
		for reply := range bytes.SplitSeq(replies, []byte("|")) {
			ok := true
			if tr.phase == idle {
				tr.command, _, ok = translate([]byte(wire.Append(nil, kind, 0, 7, [3]byte{0, part}, nil)), nil, true, false)
				tr.phase = awaiting
			}
			if !ok || len(reply) == 0 || len(reply) > maxFrame {
				return
			}
			sealed := slices.Clone(tr.session.seal(frame{frameType(reply[0]), reply[1:]}).payload)
			message, err := tr.take(frame{sealedReply, sealed})
			if err != nil {
				return
			}
			if m := wire.Message(message); m != nil && (m.Seq() != 7 || m.Length() != int64(len(m)-ccid.HeaderLength) || m.Status()&3 == 3) {
				t.Fatalf("% X became % X", reply, message)
			}
		}
	})
}

func socketToNowhere(t testing.TB) int {
	// An unauthenticated reader takes frames, and its errors are lost as nobody listens.
	s := &sockets{reader: newRig(t, "V1.20", blefront.Options{}).front}
	t.Cleanup(s.Close)
	fd, err := s.AcquireWrite(t.Context(), commandsUUID)
	if err != nil {
		t.Fatal(err)
	}
	return fd
}

func TestAddresses(t *testing.T) {
	for _, s := range []string{"0A:BB:CC:DD:EE:01", "0a:bb:cc:dd:ee:01", "0A-BB-CC-DD-EE-01", " 0abbccddee01 "} {
		if a, err := ParseAddress(s); err != nil || a.String() != "0A:BB:CC:DD:EE:01" {
			t.Errorf("%q is %v, %v", s, a, err)
		}
	}
	for _, s := range []string{"", "AA:BB:CC:DD:EE", "AA:BB:CC:DD:EE:FF:00", "A:BB:CC:DD:EE:FF", "GG:BB:CC:DD:EE:FF"} {
		_, err := ParseAddress(s)
		expectText(t, err, "AA:BB:CC:DD:EE:FF", "is not a Bluetooth address")
	}
}
