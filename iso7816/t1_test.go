package iso7816

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"goifd/internal/wire/lrc"
)

// sealed makes a block with an LRC from its PCB and INF.
func sealed(b []byte) []byte {
	raw := append([]byte{0, b[0], byte(len(b) - 1)}, b[1:]...)
	return append(raw, lrc.Sum(raw))
}

// blockScript plays lines of "the host's PCB and INF > the card's".
type blockScript struct {
	t     *testing.T
	lines []string
}

func (s *blockScript) ExchangeBlock(b []byte, wtx byte) ([]byte, error) {
	if len(s.lines) == 0 {
		s.t.Fatalf("the host sent % X after the script's end", b)
	}
	host, card, _ := strings.Cut(s.lines[0], " > ")
	want := sealed(hex(host))
	if !bytes.Equal(b, want) || want[1] == 0xE3 && wtx != want[3] || want[1] != 0xE3 && wtx != 0 {
		s.t.Fatalf("the host sent % X with WTX %d, and the script has %q", b, wtx, s.lines)
	}
	s.lines = s.lines[1:]
	switch card {
	case "mute":
		return nil, ErrBlockLost
	case "garbled":
		return hex("00 00 02 90 00 00"), nil
	case "reply lost":
		return nil, io.EOF
	}
	return sealed(hex(card)), nil
}

func (*blockScript) Drain() error { return nil }

const smallBlocks = "3B 80 81 11 02 12" // IFSC 2

// The scenarios follow annex A of ISO 7816-3. Each runs its commands, then one that must work.
func TestT1Scenarios(t *testing.T) {
	const afresh, second = "00 EE > 00 90 00", "40 EE > 40 90 00"
	for _, c := range []struct {
		name, command string
		ifsd          int
		want          error
		lines         []string
	}{
		{"plain", "01", 0, nil, []string{"00 01 > 00 61 02", second}},
		{"IFSD", "01", 254, nil, []string{"C1 FE > E1 FE", "00 01 > 00 61 02", second}},
		{"IFSD refused", "01", 254, nil, []string{"C1 FE > 82", "C1 FE > mute", "C1 FE > E1 20", "00 01 > 00 61 02", second}},
		{"WTX", "01", 0, nil, []string{"00 01 > C3 FF", "E3 FF > C3 01", "E3 01 > 00 61 02", second}},
		{"chains both ways", "01 02 03", 0, nil, []string{"20 01 02 > 90", "40 03 > 20 61", "90 > 60", "80 > 00 02", "00 EE > 40 90 00"}},
		{"the card changes IFSC", "01 02 03 04 05", 0, nil, []string{"20 01 02 > C1 10", "E1 10 > 90", "40 03 04 05 > 00 61 02", "00 EE > 40 90 00"}},
		{"command garbled", "01", 0, nil, []string{"00 01 > 81", "00 01 > 00 61 02", second}},
		{"response garbled", "01", 0, nil, []string{"00 01 > garbled", "81 > 00 61 02", second}},
		{"both garbled", "01", 0, nil, []string{"00 01 > mute", "82 > 91", "82 > 00 61 02", second}},
		{"stale response", "01", 0, nil, []string{"00 01 > 40 90 00", "82 > 00 61 02", second}},
		{"acknowledgement lost", "01 02 03", 0, nil, []string{"20 01 02 > mute", "82 > 90", "40 03 > 00 61 02", "00 EE > 40 90 00"}},
		{"resynchronisation ends the command", "01", 254, ErrGaveUp, []string{
			"C1 FE > E1 FE", "00 01 > mute", "82 > mute", "82 > mute", "82 > mute", "C0 > mute", "C0 > E0", "C1 FE > E1 FE", afresh,
		}},
		{"resynchronisation is tried again later", "01", 0, errNoStep, []string{
			"00 01 > 81", "00 01 > 81", "00 01 > 81", "00 01 > 81", "C0 > mute", "C0 > mute", "C0 > mute", "C0 > E0", afresh,
		}},
		{"reader's reply lost", "01", 0, io.EOF, []string{"00 01 > reply lost", "C0 > E0", afresh}},
		{"the card aborts", "01 02 03", 0, errAborted, []string{"20 01 02 > C2", "E2 > 90", "C0 > E0", afresh}},
		{"the card aborts our chain and answers", "01 02 03", 0, nil, []string{"20 01 02 > C2", "E2 > 00 61 02", second}},
		{"the card aborts its chain and answers", "01", 0, nil, []string{"00 01 > 20 AA", "90 > C2", "E2 > 40 61 02", "40 EE > 00 90 00"}},
		{"the answer after an abortion is slow and garbled", "01 02 03", 0, nil, []string{
			"20 01 02 > C2", "E2 > C2", "E2 > C3 02", "E3 02 > garbled", "81 > 20 61", "90 > 40 02", "40 EE > 00 90 00",
		}},
		{"an aborted command is not sent again", "01 02 03", 0, errAborted, []string{"20 01 02 > C2", "E2 > 80", "C0 > E0", afresh}},
		{"endless abortion", "01 02 03", 0, ErrGaveUp, []string{"20 01 02 > C2", "E2 > C2", "E2 > C2", "E2 > C2", "C0 > E0", afresh}},
		{"the host aborts", "01", 0, ErrOverflow, []string{"00 01 > 20 01 02 03", "C2 > E2", "C0 > E0", afresh}},
		{"last block too long", "01", 0, ErrOverflow, []string{"00 01 > 00 01 02 03", second}},
		{"endless empty chain", "01", 0, ErrGaveUp, []string{"00 01 > 20", "90 > 60", "80 > 20", "90 > 60", "C0 > E0", afresh}},
	} {
		t.Run(c.name, func(t *testing.T) {
			line, response := &blockScript{t, c.lines}, make([]byte, 2)
			var host BlockProtocol
			host.Start(line, mustATR(t, smallBlocks), BlockLimits{MaxBlock: 261, IFSD: c.ifsd})
			n, err := host.Transmit(hex(c.command), response)
			if !errors.Is(err, c.want) || err == nil && !bytes.Equal(response[:n], hex("61 02")) {
				t.Errorf("got % X, %v; want %v", response[:n], err, c.want)
			}
			n, err = host.Transmit(hex("EE"), response)
			if err != nil || !bytes.Equal(response[:n], hex("90 00")) || len(line.lines) > 0 {
				t.Errorf("the next command got % X, %v, with %q to come", response[:n], err, line.lines)
			}
		})
	}
}

func TestT1AroundAPINPad(t *testing.T) {
	line, response := &blockScript{t, []string{"E3 02 > 00 90 00", "C0 > E0"}}, make([]byte, 2)
	var host BlockProtocol
	host.Start(line, mustATR(t, "3B 80 01 81"), BlockLimits{MaxBlock: 261})
	for _, step := range []struct {
		prologue, card string
		want           error
	}{
		{"00 00 0D", "", ErrNotEntered},
		{"00 00 0D", "C3 02", nil},
		{"00 40 0D", "91", errPINAgain},
	} {
		_, err := host.TransmitEntered(13, func(prologue [3]byte) ([]byte, error) {
			if !bytes.Equal(prologue[:], hex(step.prologue)) {
				t.Errorf("prologue % X, want %s", prologue, step.prologue)
			}
			if step.card == "" {
				return nil, ErrNotEntered
			}
			return sealed(hex(step.card)), nil
		}, response)
		if !errors.Is(err, step.want) {
			t.Errorf("got %v, want %v", err, step.want)
		}
	}
	if _, err := host.TransmitEntered(33, nil, response); !errors.Is(err, ErrMalformed) || len(line.lines) > 0 {
		t.Errorf("a command over IFSC got %v, with %q to come", err, line.lines)
	}
}

func TestCRCHasTheCatalogueCheckValue(t *testing.T) {
	if got := (edc{crc: true}).of([]byte("123456789")); got != 0x6F91 { // CRC-16/MCRF4XX
		t.Errorf("got %04X", got)
	}
}

// The blocks are from doc/T1_CRC.txt of Peter Popovec's OsEID, captured between libccid and that card.
func TestCRCIsThatOfARealExchange(t *testing.T) {
	for _, text := range []string{"00 C1 01 FE 54 4E", "00 E1 01 FE 57 75", "00 00 05 00 A4 00 00 00 B8 DA", "00 90 00 20 6E"} {
		crc := edc{crc: true}
		if b, fault := crc.decode(hex(text)); fault != 0 || !bytes.Equal(crc.encode(new([maxBlock]byte), b), hex(text)) {
			t.Errorf("%s: fault %d", text, fault)
		}
	}
}

func FuzzT1Card(f *testing.F) {
	f.Add(hex("90 00 C3 01 05 20 01 90 40 01 00"))
	f.Fuzz(func(t *testing.T, card []byte) {
		var host BlockProtocol
		host.Start(&noise{*bytes.NewBuffer(card)}, mustATR(t, smallBlocks), BlockLimits{MaxBlock: 64})
		for range 3 {
			if n, err := host.Transmit(hex("01 02 03"), make([]byte, 40)); n > 40 || err != nil && n != 0 {
				t.Fatalf("got %d, %v", n, err)
			}
		}
	})
}

func FuzzT1Block(f *testing.F) {
	f.Add(hex("00 00 02 90 00 92"), false)
	f.Fuzz(func(t *testing.T, raw []byte, crc bool) {
		b, fault := edc{crc}.decode(raw)
		if fault == 0 && raw[0] == 0 && !slices.Equal(edc{crc}.encode(new([maxBlock]byte), b), raw) {
			t.Fatalf("% X was taken for %+v", raw, b)
		}
	})
}
