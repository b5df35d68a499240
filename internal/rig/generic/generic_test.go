package generic

import (
	"bytes"
	"testing"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

const (
	hostPPS   = 0x00010030
	readerPPS = 0x000100B2
	character = 0x00000030

	slowT1 = "3B 80 81 31 10 45 65" // IFSC 16
)

type bench struct {
	testing.TB
	*Reader
	reply wire.Message
}

func newBench(t testing.TB, features ccid.Features, options Options, card virtual.Card) *bench {
	b := &bench{TB: t, Reader: New(Profile(ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, DataRate: 10752, MaxDataRate: 200000, MaxIFSD: 254,
		Features: features, MaxCCIDMessageLength: 271, PINSupport: 3,
	}), options)}
	if err := b.Firmware().Insert(0, card); err != nil {
		t.Fatal(err)
	}
	b.Connect(func(m []byte) { b.reply = bytes.Clone(m) })
	b.Command(testutil.Hex("62 00000000 00 00 010000"))
	return b
}

// say sends a type, the header's last three bytes and data, and checks the reply from bStatus on.
func (b *bench) say(kind byte, command, want string) {
	b.Helper()
	c := testutil.Hex(command)
	b.Command(wire.Append(nil, kind, 0, 0, [3]byte(c), c[3:]))
	if !bytes.Equal(b.reply[7:], testutil.Hex(want)) {
		b.Fatalf("%s: got % X, want %s; %q", command, b.reply[7:], want, b.Violations())
	}
}

func (b *bench) xfr(data, want string) {
	b.Helper()
	b.say(wire.XfrBlock, "000000"+data, "000000"+want)
}

// block adds the LRC to both blocks.
func (b *bench) block(block, want string) {
	b.Helper()
	b.say(wire.XfrBlock, "FF0000"+withLRC(block), "000000"+withLRC(want))
}

func withLRC(block string) string {
	const digits = "0123456789ABCDEF"
	lrc := wire.XOR(testutil.Hex(block))
	return block + string(digits[lrc>>4]) + string(digits[lrc&15])
}

func (b *bench) violations(want int) {
	b.Helper()
	if got := b.Violations(); len(got) != want {
		b.Errorf("violations: %q", got)
	}
}

func t0Card() *isocard.Card { return isocard.New([]byte(isocard.ATRT0)) }

func TestT0AtTPDULevel(t *testing.T) {
	card := t0Card()
	b := newBench(t, hostPPS, Options{}, card)
	b.xfr("80 30 00 00", "9000")
	b.xfr("80 40 00 00 01 AA", "6105")
	b.xfr("00 C0 00 00 09", "6C05")
	b.xfr("00 C0 00 00 02", "0000 6103")
	b.xfr("00 C0 00 00 03", "0001AA 9000")
	b.xfr("80 40 00 00 00", "6C04")
	b.xfr("80 40 00 00 04", "00000002 9000")
	b.violations(0)
	b.say(wire.XfrBlock, "000000 80 40 00 00 01 AA 00", "40F400")
	b.violations(1)
	if card.Debits() != 2 {
		t.Errorf("%d debits", card.Debits())
	}
}

func TestT0AtCharacterLevel(t *testing.T) {
	b := newBench(t, character, Options{}, t0Card())
	b.say(wire.XfrBlock, "000100 80 D2 00 00 02", "000000 D2")
	b.say(wire.XfrBlock, "000200 AA BB", "000000 6102")
	b.say(wire.XfrBlock, "000100 00 C0 00 00 02", "000000 C0")
	b.say(wire.XfrBlock, "000400", "000000 AABB 9000")
	b.say(wire.XfrBlock, "000100", "40FE00")
	b.violations(0)

	b = newBench(t, character, Options{}, Card{Card: t0Card(), Nulls: 1, ByteWise: true})
	b.say(wire.XfrBlock, "000200 80 D2 00 00 02", "000000 60 2D")
	b.say(wire.XfrBlock, "000200 AA BB", "40FE00")
	b.violations(1)
}

func t1Bench(t *testing.T, habits Card) (*bench, *isocard.Card) {
	card := isocard.New(testutil.Hex(slowT1))
	habits.Card = card
	return newBench(t, readerPPS, Options{}, habits), card
}

func TestT1ChainsAndRepeatsWithoutRunningTwice(t *testing.T) {
	b, card := t1Bench(t, Card{})
	b.block("00 C1 01 04", "00 E1 01 04")
	b.block("00 20 02 8040", "00 90 00")
	b.say(wire.XfrBlock, "000000 00 40 02 0000 FF", "000000 00 91 00 91")
	b.block("00 40 02 0000", "00 20 04 00000001")
	b.block("00 81 00", "00 20 04 00000001")
	b.block("00 90 00", "00 40 02 9000")
	b.block("00 40 02 0000", "00 82 00")
	b.block("00 C0 00", "00 E0 00")
	b.block("00 00 04 80420000", "00 00 06 00000001 9000")
	b.violations(0)
	b.block("00 40 11 80D20000 0C 000000000000000000000000", "00 92 00")
	b.violations(1)
	if card.Debits() != 1 {
		t.Errorf("%d debits", card.Debits())
	}
}

func TestT1RequestsOfTheCard(t *testing.T) {
	b, _ := t1Bench(t, Card{WTX: []byte{9}, NewIFSC: 64, AbortsChain: true})
	b.block("00 20 02 8030", "00 C2 00")
	b.block("00 E2 00", "00 90 00")
	b.block("00 40 04 80300000", "00 C1 01 40")
	b.block("00 E1 01 40", "00 C3 01 09")
	b.block("00 81 00", "00 C3 01 09")
	b.xfr(withLRC("00 E3 01 09"), withLRC("00 00 02 9000"))
	b.violations(1) // bBWI was 0
}

func TestT1AtCharacterLevelWithALostBlock(t *testing.T) {
	lose := true
	b := newBench(t, character, Options{Tamper: func(toCard bool, block []byte) []byte {
		if !toCard && lose {
			lose = false
			return nil
		}
		return block
	}}, isocard.New(nil))
	b.say(wire.XfrBlock, "000300"+withLRC("00 00 04 80300000"), "40FE00")
	b.say(wire.XfrBlock, "000300"+withLRC("00 82 00"), "000000 00 00 02")
	b.say(wire.XfrBlock, "000300", "000000 9000 92")
	b.violations(0)
}

func TestCRCHasTheKnownCheckValue(t *testing.T) {
	if got := (&t1{crc: true}).check([]byte("123456789")); !bytes.Equal(got, []byte{0x6F, 0x91}) {
		t.Errorf("got % X, not the value of CRC-16/MCRF4XX", got)
	}
}

func TestHostAndCardMustAgreeOnTheRate(t *testing.T) {
	b := newBench(t, hostPPS, Options{}, isocard.New(nil))
	b.xfr("FF 11 18 F6", "FF 11 18 F6")
	b.say(wire.XfrBlock, "000000"+withLRC("00 00 04 80300000"), "40FE00")
	b.violations(1)
	b.say(wire.SetParameters, "010000 1810004500FE00", "000001 1810004500FE00")
	b.block("00 00 04 80300000", "00 00 02 9000")
	if got, want := b.Line(0), (Line{Protocol: 1, FiDi: 0x18, Rate: 129032, Voltage: 1, IFSD: 32}); got != want {
		t.Errorf("got %+v", got)
	}
}

func TestCardThatDiesOfPPS(t *testing.T) {
	atr := testutil.Hex("3B 7F 12 00 00 44 56 4E 20 54 45 43 48 20 52 65 76 35 33 76")
	b := newBench(t, readerPPS, Options{}, &Card{Card: isocard.New(atr), MuteAfterPPS: true})
	b.say(wire.SetParameters, "000000 1200000A00", "40FE00 1100000A00")
	b.say(wire.XfrBlock, "000000 80300000", "40FE00")
	b.Command(testutil.Hex("62 00000000 00 00 010000"))
	b.say(wire.SetParameters, "000000 1100000A00", "000000 1100000A00")
	b.xfr("80300000", "9000")
}

func TestSpecificModeOutOfReachNeedsAWarmReset(t *testing.T) {
	const tail = "FF 91 01 31 FE 46 80 31 90 52 41 02 64 05 02 00 AC 73 D6 22 C0"
	card := isocard.New(testutil.Hex("3B DF 96" + tail + "17"))
	card.WarmATR = testutil.Hex("3B DF 18" + tail + "99")
	b := newBench(t, readerPPS, Options{}, card)
	b.say(wire.SetParameters, "010000 9510FF4600FE00", "41FE01 1110004D00FE00")
	b.say(wire.PowerOn, "010000", "000000 3B DF 96"+tail+"17")
	b.say(wire.PowerOn, "010000", "000000 3B DF 18"+tail+"99")
	b.block("00 00 04 80300000", "00 00 02 9000")
}

func TestRateThatTheReaderCannotSustain(t *testing.T) {
	b := newBench(t, 0x00020040, Options{SustainsUpTo: 100000}, isocard.New(nil))
	b.say(wire.XfrBlock, "000000 80300000", "40F400")
}

func TestCardOfOneVoltage(t *testing.T) {
	b := newBench(t, hostPPS, Options{}, Card{Card: isocard.New([]byte{0x3B, 0}), Voltages: 2})
	b.say(wire.PowerOn, "030000", "41FE00")
	b.say(wire.PowerOn, "000000", "41FE00")
	b.say(wire.PowerOn, "020000", "000000 3B00")
}

func TestPINPadFormats(t *testing.T) {
	for _, c := range []struct {
		structure string
		keys      []string
		want      string
	}{
		{"00 00 89 47 04 0C04 02 01 0904 00 000000 0020000008 20FFFFFFFFFFFFFF", []string{"12345"}, "0020000008 2512345FFFFFFFFF"},
		{"00 00 86 08 00 0804 02 01 0904 00 000000 0020000008 0000000000000000", []string{"1234"}, "0020000008 0000000031323334"},
		{"00 00 82 00 00 0804 02 01 0904 00 000000 00200000", []string{"1234"}, "0020000004 31323334"},
		{"01 00 82 04 00 00 04 0404 03 02 03 0904 000102 000000 0024000008 FFFFFFFFFFFFFFFF", []string{"1234", "5678", "5678"}, "0024000008 3132333435363738"},
	} {
		card := t0Card()
		b := newBench(t, hostPPS, Options{}, card)
		b.Type(c.keys...)
		b.Command(wire.Append(nil, wire.Secure, 0, 0, [3]byte{}, testutil.Hex(c.structure)))
		if got := card.Last(); !bytes.Equal(got, testutil.Hex(c.want)) {
			t.Errorf("%s: the card got % X", c.structure, got)
		}
	}
}

func TestPINPadInT1WithCancelAndTimeout(t *testing.T) {
	const verify = "000000 00 00 82 04 00 0404 02 01 0904 00 000009 0020000004 FFFFFFFF"
	b, _ := t1Bench(t, Card{})
	b.Type(Cancel, "12", "1234")
	b.say(wire.Secure, verify, "40EF00")
	b.say(wire.Secure, verify, "40F000")
	b.say(wire.Secure, verify, "000000"+withLRC("00 00 02 9000"))
	b.say(wire.Secure, verify[:30], "400A00")
	b.violations(1)
}

func FuzzCommands(f *testing.F) {
	f.Add(uint32(readerPPS), testutil.Hex(slowT1), testutil.Hex("09 6F 000000 00C10104C4  09 61 000000 1100000A00"))
	f.Add(uint32(character), []byte(isocard.ATRT0), testutil.Hex("09 6F 000100 80D2000002  17 69 000000 00008200000804020109040000000000200000"))
	f.Fuzz(func(t *testing.T, features uint32, atr, script []byte) {
		b := newBench(t, ccid.Features(features), Options{}, isocard.New(atr))
		b.Type("1234", "12345678", "12345678")
		for len(script) > 0 && script[0] >= 4 && int(script[0]) < len(script) {
			c := script[1 : 1+int(script[0])]
			command := wire.Append(nil, c[0], 0, script[0], [3]byte(c[1:]), c[4:])
			if b.Command(command); b.reply.Type() != command.ReplyType() || b.reply.Seq() != script[0] {
				t.Fatalf("% X got % X", command, b.reply)
			}
			script = script[1+len(c):]
		}
	})
}
