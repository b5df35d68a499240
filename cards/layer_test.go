package cards_test

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"goifd/cards"
	"goifd/internal/base/logging"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/readers"
	"goifd/virtual"
)

func TestGuardsStopHarmAndSayWhy(t *testing.T) {
	const badTrailer = " FF*6 FF 07 81 69 FF*6"
	for _, c := range []struct{ card, before, line, why string }{
		{"sle4442", "", "FF 20 00 00 02 12 34 > 67 00", "wrong length"},
		{"sle4442", "", "FF 20 00 00 04 FF*4 > 67 00", "no try was used"},
		{"sle4442", "", "FF 20 00 00 03 12 34 > 67 00", "wrong length"},
		{"sle4442", "", "FF 20 00 00 > 67 00", "wrong length"},
		{"sle4442", "", "FF D2 00 01 02 12 34 > 67 00", "wrong length"},
		{"sle4428", "", "FF 20 00 00 03 FF*3 > 67 00", "SLE4418/4428"},
		{"at88sc153", "", "FF 20 00 01 04 FF*4 > 67 00", "wrong length"},
		{"at88sc1608", "", "FF 20 00 00 03 FF*3 > 67 00", "wrong length"},
		{"sle4404", "FF A4 00 00 01 08 > 90 00", "FF 20 40 28 02 FF FF > 67 00", "wrong length"},
		{"at88sc1003", "FF A4 00 00 01 09 > 90 00", "FF 20 80 5C 06 FF*6 > 67 00", "wrong length"},
		{"sle4442", "", "FF D0 00 F8 09 00*9 > 6B 00", "wrap"},
		{"sle4442", "", "FF D1 00 1F 02 FF FF > 6B 00", "wrap"},
		{"sle4428", "", "FF D0 04 00 01 00 > 6B 00", "wrap"},
		{"at88sc153", "", "FF D1 00 3F 02 00 00 > 6B 00", "wrap"},
		{"sle4436", "FF A4 00 00 01 07 > 90 00", "FF D0 00 48 02 00 00 > 6B 00", "wrap"},
		{"mifare1k", "", "FF D6 00 07 10" + badTrailer + " > 6A 80", "lock sector 1 for good"},
		{"mifare4k", "", "FF D6 00 8F 10" + badTrailer + " > 6A 80", "lock sector 32 for good"},
		{"mifare1k", "", "FF D6 00 06 20 00*16" + badTrailer + " > 6A 80", "block 7"},
		{"mifare1k", "", "FF D6 00 04 00 00 80 00*48 FF*6 FF 07 80 69 FF*6 00*48" + badTrailer + " > 6A 80", "block 11"},
		{"mifare1k", "", "FF D7 00 07 05 00 00 00 00 01 > 6A 80", "block 7"},
		{"mifare1k", "", "FF D6 00 07 10 00*18 > 67 00", "Lc"},
		{"mifare1k", "", "FF D6 00 3F 20 FF*6 FF 07 80 69 FF*22 > 6B 00", "end of the card"},
	} {
		s, _ := newCard(acr1281(), c.card, defaults)
		play(t, s, c.before)
		s.Sent = nil
		play(t, s, c.line)
		expectSent(t, s)
		if lines := s.Log.Lines(logging.Error); len(lines) != 1 || !strings.Contains(lines[0], c.why) || strings.Contains(lines[0], "12 34") {
			t.Errorf("%s: logged %q, want one line with %q and no code", c.line, lines, c.why)
		}
	}
}

func TestWithoutGuardsTheHarmIsDone(t *testing.T) {
	s, image := newCard(acr1281(), "sle4432", cards.Options{})
	image.Set(family.Protection, 0, hex("FF*4"))
	playUnchanged(t, s, "FF D0 00 FF 02 11 22 > 90 00", "FF B0 00 00 01 > 22 FF*4 90 00", "reset > 3B 04 22 13 10 91")
	s, _ = newCard(acr1281(), "mifare1k", cards.Options{})
	playUnchanged(t, s,
		"FF 88 00 04 60 20 > 90 00",
		"FF D6 00 07 10 FF*6 FF 07 81 69 FF*6 > 90 00",
		"FF 88 00 04 60 20 > 90 00",
		"FF B0 00 04 10 > 63 00",
		"FF 88 00 04 60 20 > 90 00",
		"FF D6 00 07 10 FF*6 FF 07 80 69 FF*6 > 63 00")
}

// echo answers with the command, as no reader does.
type echo struct{ calls int }

func (e *echo) Transmit(command, reply []byte) (int, error) {
	e.calls++
	return copy(reply, command), nil
}

func TestUnknownReadersAndCardsAreLeftAlone(t *testing.T) {
	sle, mifare, cpu := family.ByName("sle4442").New().ATR(), family.ByName("mifare1k").New().ATR(), family.ByName("iso7816").New().ATR()
	for _, c := range []struct {
		dialect readers.Dialect
		role    readers.Role
		atr     []byte
	}{
		{readers.NoDialect, readers.Contact, sle},
		{readers.NoDialect, readers.Contactless, mifare},
		{readers.DialectACR1281, readers.SAM, sle},
		{readers.DialectJinmuyu, readers.Controller, mifare},
		{readers.DialectACR1281, readers.Contact, cpu},
		{readers.DialectACR1281, readers.Contact, mifare},
		{readers.DialectACR1281, readers.Contact, hex("3B 04 01 02 03 04")},
		{readers.DialectACR1281, readers.Contactless, hex("3B 81 80 01 80 80")},
		{readers.DialectACR1281, readers.Contact, nil},
	} {
		l := cards.NewLayer(cards.Options{Dialect: c.dialect, Role: c.role, Guards: true, Portable: true})
		l.Reset(sle)
		l.Reset(c.atr)
		for _, command := range []string{"", "FF", "60", "FF 20 00 00 01 00", "FF D0 00 FF 02 00 00", "FF D6 00 07 10 00*16", "FF B0 00 00 00 10 00"} {
			var e echo
			reply := make([]byte, 64)
			if n, err := l.Transmit(&e, hex(command), reply); err != nil || e.calls != 1 || !bytes.Equal(reply[:n], hex(command)) {
				t.Errorf("%+v: %s gave % X, %v in %d exchanges", c, command, reply[:n], err, e.calls)
			}
		}
	}
}

func TestSelectOutranksTheATRUntilReset(t *testing.T) {
	image := family.ByName("sle4428").New()
	image.Set(family.Memory, 0, hex("A2 13"))
	s := cardtest.NewSlot(acr1281(), image, defaults)
	play(t, s,
		"FF 20 00 00 02 FF FF > 67 00",
		"FF A4 00 00 01 05 > 90 00",
		"FF 20 00 00 02 FF FF > 90 FF",
		"FF A4 00 00 01 07 > 63 00", // refused, so nothing changes
		"FF D6 02 00 01 00 > 90 00",
		"reset",
		"FF 20 00 00 02 FF FF > 67 00")
}

func TestNothingIsSentAfterALostReply(t *testing.T) {
	lost := errors.New("lost")
	for _, c := range []struct {
		reader        virtual.Profile
		card, command string
	}{
		{acr1281(), "sle4442", "FF 20 00 00 03 00 00 00"},
		{acr1281(), "at88sc102", "FF 20 08 0A 02 00 00"},
		{acr1281(), "sle4418", "FF D6 00 20 00 02 00 5A*512"},
		{acr1281(), "at24c256", "FF D6 40 00 00 01 00 5A*256"},
		{acr1281(), "at24c04", "FF D6 01 00 40 5A*64"},
		{jinmuyu(), "mifare1k", "FF 88 00 04 60 20"},
		{jinmuyu(), "ultralight", "FF D6 00 04 10 5A*16"},
	} {
		for failing := 1; ; failing++ {
			s, image := newCard(c.reader, c.card, portable)
			s.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
				if answer := reader(command); len(s.Sent) != failing {
					return answer, nil
				}
				return nil, lost
			}
			_, err := s.Transmit(hex(c.command))
			if len(s.Sent) < failing {
				break
			}
			if !errors.Is(err, lost) || len(s.Sent) != failing {
				t.Fatalf("%s: exchange %d was lost, yet %d were made and the error is %v", c.card, failing, len(s.Sent), err)
			}
			if c.card == "sle4442" && image.Parts[family.Security][0] < 3 {
				t.Fatal("more than one try was used")
			}
		}
	}
}

func TestASmallBufferFailsBeforeAnythingIsSent(t *testing.T) {
	for _, c := range []struct {
		card, command string
		room          int
	}{
		{"sle4442", "FF B0 00 00 00 01 00", 257},
		{"sle4432", "FF D6 00 20 01 00", 1},
		{"at24c02", "FF D6 00 20 01 00", 1},
		{"sle4442", "FF 20 00 00 03 00 00 00", 0},
		{"sle4442", "FF 20 00 00 01 00", 1},
		{"mifare1k", "FF B0 00 04 30", 49},
	} {
		s, _ := newCard(acr1281(), c.card, portable)
		if _, err := s.Layer.Transmit(cardtest.Wire{Slot: s}, hex(c.command), make([]byte, c.room)); !errors.Is(err, io.ErrShortBuffer) {
			t.Errorf("%s: %v", c.command, err)
		}
		expectSent(t, s)
	}
}

// constant answers every command alike.
type constant []byte

func (c *constant) Transmit(_, reply []byte) (int, error) { return copy(reply, *c), nil }

func TestCommandsAllocateNothing(t *testing.T) {
	for _, c := range []struct {
		card    string
		role    readers.Role
		command string
	}{
		{"iso7816", readers.Contact, "00 B0 00 00 10"},
		{"sle4442", readers.Contact, "FF B0 00 00 10"},
		{"sle4442", readers.Contact, "FF B0 00 00 00 01 00"},
		{"sle4442", readers.Contact, "FF 20 00 00 03 FF FF FF"},
		{"sle4442", readers.Contact, "FF D0 00 20 01 FF"},
		{"sle4442", readers.Contact, "FF D6 00 10 20 FF*32"},
		{"at24c64", readers.Contact, "FF D6 00 10 80 FF*128"},
		{"desfire", readers.Contactless, "60"},
		{"desfire", readers.Contactless, "FF CA 00 00 00"},
		{"mifare1k", readers.Contactless, "FF 88 00 04 60 20"},
		{"mifare1k", readers.Contactless, "FF D6 00 04 30 00*48"},
		{"mifare1k", readers.Contactless, "FF D7 00 04 05 00 00*4"},
		{"mifare1k", readers.Contactless, "FF B0 00 00 00 04 00"},
	} {
		for _, o := range []cards.Options{defaults, portable} {
			if o.Role, o.Dialect = c.role, readers.DialectACR1281; o.Portable && c.role == readers.Contactless {
				o.Dialect = readers.DialectJinmuyu
			}
			l, card := cards.NewLayer(o), constant(hex("FF*255 90 00"))
			l.Reset(family.ByName(c.card).New().ATR())
			command, reply := hex(c.command), make([]byte, 2048)
			if n := testing.AllocsPerRun(10, func() { _, _ = l.Transmit(&card, command, reply) }); n != 0 {
				t.Errorf("%s, %s, portable %v: %v allocations", c.card, c.command, o.Portable, n)
			}
		}
	}
}

func TestJinmuyuLendsKey1FForKey20(t *testing.T) {
	s, _ := newCard(jinmuyu(), "mifare1k", portable)
	play(t, s, "FF 82 00 20 06 FF*6 > 90 00", "FF 88 00 04 60 20 > 90 00", "FF 88 00 08 60 20 > 90 00")
	expectSent(t, s, "FF 82 00 1F 06 FF*6", "FF 86 00 00 05 01 00 04 60 1F", "FF 86 00 00 05 01 00 08 60 1F")
	play(t, s, "FF 88 00 04 60 1F > 63 00")
	if expectSent(t, s); !strings.Contains(s.Log.String(), "load that again") {
		t.Errorf("log: %s", s.Log.String())
	}
	play(t, s, "FF 82 20 1F 06 01*6 > 90 00", "FF 88 00 04 60 20 > 90 00")
	s.Sent = nil
	play(t, s, "FF 88 00 04 60 1F > 63 00")
	expectSent(t, s, "FF 82 00 1F 06 01*6", "FF 86 00 00 05 01 00 04 60 1F")
}
