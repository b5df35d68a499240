package ccid

import (
	"io"
	"strings"
	"testing"
	"time"

	"goifd/internal/settings/config"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

// The command 01 and the response 90 00, in the first T=1 blocks after a reset.
const (
	firstBlock  = "00 00 01 01 00"
	firstAnswer = " > 00 00 00 00 00 02 90 00 92"
	ifsdLine    = "6F 00 00 00 00 C1 01 FE 3E > 00 00 00 00 E1 01 FE 1E"
)

func connectT1(t *testing.T, setup scriptSetup) *scriptedSlot {
	t.Helper()
	s := openScripted(t, setup).insert(plainT1)
	s.connect(T1, nil, defaultT1Line)
	return s
}

func TestT0AtTPDULevel(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduNegotiates}).insert("3B 6E 00 00 45 73 74 45 49 44 20 76 65 72 20 31 2E 30")
	s.apdu("80 30 00 00", "90 00", "6F 00 00 00 80 30 00 00 > 00 00 00 90 00")
	s.apdu("00 B0 00 00 00", "6C 08", "6F 00 00 00 00 B0 00 00 00 > 00 00 00 6C 08")
	s.apdu("00 D6 00 00 01 AA", "90 00", "6F 00 00 00 00 D6 00 00 01 AA > 00 00 00 90 00")
	s.apdu("80 50 00 00 08 0102030405060708 00", "61 1C", "6F 00 00 00 80 50 00 00 08 0102030405060708 > 00 00 00 61 1C")
	s.apduFails("80 50 00 00 08 01 02", iso7816.ErrMalformed)
	s.apdu("FF 88 00 04 60 00", "90 00", "6F 00 00 00 FF 88 00 04 60 00 > 00 00 00 90 00")
	s.apduFails("80 30 00 00", conversation.ErrBadReply, "6F 00 00 00 80 30 00 00 > 00 00 00 90")
	if s.CarriesExtendedAPDUs() {
		t.Error("T=0 claims extended APDUs")
	}
}

func TestT0AtCharacterLevel(t *testing.T) {
	s := openScripted(t, scriptSetup{features: characterHostPPS, id: readers.ID{Vendor: 0x0B97, Product: 0x7762}})
	s.insert("3B 10 96").connect(T0, nil, defaultT0Line)
	s.apdu("80 50 00 00 01 AA 00", "61 1C", "6F 00 01 00 80 50 00 00 01 > 00 00 00 50", "6F 00 02 00 AA > 00 00 00 61 1C")

	// 54 characters would fill a packet.
	data := strings.Repeat("55 ", 52)
	s.apdu("00 B0 00 00 35", "55 "+data+"90 00",
		"6F 00 02 00 00 B0 00 00 35 > 00 00 00 B0 55", "6F 00 35 00 > 00 00 00 "+data+"90", "6F 00 01 00 > 00 00 00 00")

	s.apduFails("00 D6 00 00 01 AA", ErrReplyLost, "6F 00 01 00 00 D6 00 00 01 > lost")
	s.apduFails("80 30 00 00", errMidCommand)
	s.insert(plainT0).apdu("80 30 00 00", "90 00", defaultT0Line, "6F 00 02 00 80 30 00 00 00 > 00 00 00 90 00")
}

func TestT1AtCharacterLevel(t *testing.T) {
	s := connectT1(t, scriptSetup{features: characterHostPPS | featureAutoIFSD})
	s.apdu("01", "90 00", "6F 00 03 00 "+firstBlock+" > 00 00 00 00 00 02", "6F 00 03 00 > 40 FD 00",
		"6F 00 05 01 > 00 00 00 92", "6F 00 05 01 > 40 FE 00",
		"6F 00 03 00 00 82 00 82 > 00 00 00 00 00 02", "6F 00 03 00 > 00 00 00 90 00 92")
}

func TestBytesAfterAT1BlockAreDropped(t *testing.T) {
	s := connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD})
	s.apdu("01", "90 00", "6F 00 00 00 "+firstBlock+firstAnswer+" 00 FF")
	s.apdu("01", "90 00", "6F 00 00 00 00 40 01 01 40 > 00 00 00 00 40 01 90 00 D2", // a garbled LEN
		"6F 00 00 00 00 91 00 91 > 00 00 00 00 40 02 90 00 D2")
}

func TestIFSDIsAnnouncedOnlyWhereTheHostMust(t *testing.T) {
	const first = "6F 00 00 00 " + firstBlock + firstAnswer
	eToken := readers.ID{Vendor: 0x0529, Product: 0x0620}
	connectT1(t, scriptSetup{features: tpduAutoPPS}).apdu("01", "90 00", ifsdLine, first)
	connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD}).apdu("01", "90 00", first)
	connectT1(t, scriptSetup{features: tpduAutoPPS, id: eToken, release: 0x0100}).apdu("01", "90 00", ifsdLine, first)
	connectT1(t, scriptSetup{features: tpduAutoPPS, id: eToken, release: 0x0012}).apdu("01", "90 00", first)
	connectT1(t, scriptSetup{features: tpduAutoPPS, id: eToken, release: 0x0013}).apdu("01", "90 00", first)
	connectT1(t, scriptSetup{features: 0x000200B8}).apdu("01", "90 00", "6F 00 00 00 01 > 00 00 00 90 00")

	small := func(d *Descriptor, _ *config.Settings) { d.MaxCCIDMessageLength = 64 }
	connectT1(t, scriptSetup{features: tpduAutoPPS, change: small}).
		apdu("01", "90 00", "6F 00 00 00 00 C1 01 32 F2 > 00 00 00 00 E1 01 32 D2", first)
}

func TestALostReplyFailsTheAPDUAndTheNextOneWorks(t *testing.T) {
	s := connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD})
	s.apduFails("01", ErrReplyLost, "6F 00 00 00 "+firstBlock+" > lost")
	s.apdu("02", "90 00", "6F 00 00 00 00 C0 00 C0 > 00 00 00 00 E0 00 E0", "6F 00 00 00 00 00 01 02 03"+firstAnswer)
	s.apduFails("01", ErrNoCard, "6F 00 00 00 00 40 01 01 40 > 42 FE 00")
}

func TestTheSilenceLimitGrowsOnlyWhereTheCardNeedsIt(t *testing.T) {
	const wtx255 = "6F FF 00 00 00 E3 01 FF 1D" + firstAnswer
	for _, c := range []struct {
		timeout, want time.Duration
		request, line string
	}{
		{90 * time.Second, 90 * time.Second, "00 C2", "6F 00 00 00 00 E3 01 00 E2" + firstAnswer},
		{90 * time.Second, 90 * time.Second, "01 C3", "6F 01 00 00 00 E3 01 01 E3" + firstAnswer},
		{90 * time.Second, 367 * time.Second, "FF 3D", wtx255}, // BWT is 1.43 s
		{20 * time.Second, 20 * time.Second, "FF 3D", wtx255},
	} {
		s := connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD, change: func(_ *Descriptor, settings *config.Settings) {
			settings.Timeout = c.timeout
		}})
		s.apdu("01", "90 00", "6F 00 00 00 "+firstBlock+" > 00 00 00 00 C3 01 "+c.request, c.line)
		if got := s.silence.Round(time.Second); got != c.want {
			t.Errorf("after WTX %s with a timeout of %v the limit is %v, want %v", c.request[:2], c.timeout, got, c.want)
		}
	}

	// A slow card that asks for no time: BWI 9 at 1 MHz.
	s := openScripted(t, scriptSetup{features: extendedNegotiates, change: func(d *Descriptor, _ *config.Settings) { d.DefaultClock = 1000 }})
	s.insert("3B 80 81 21 95 B5").apdu("01", "90 00", "6F 00 00 00 01 > 00 00 00 90 00")
	if got := s.silence.Round(time.Second); got != 185*time.Second {
		t.Errorf("the limit is %v", got)
	}
}

func TestTheFusionTokenGetsFiveMoreMinutesUnderT1(t *testing.T) {
	silence := func(id readers.ID) time.Duration {
		s := openScripted(t, scriptSetup{features: extendedNegotiates, id: id}).insert(plainT1)
		s.apdu("01", "90 00", "6F 00 00 00 01 > 00 00 00 90 00")
		return s.silence
	}
	if more := silence(readers.ID{Vendor: 0x08E6, Product: 0x34D2}) - silence(readers.ID{}); more.Round(time.Minute) != 5*time.Minute {
		t.Errorf("it gets %v more", more)
	}
}

func TestEndlessWTXEndsAtMaxCommandTime(t *testing.T) {
	s := connectT1(t, scriptSetup{features: tpduAutoPPS | featureAutoIFSD, change: func(_ *Descriptor, settings *config.Settings) {
		settings.MaxCommandTime = time.Nanosecond
	}})
	s.apduFails("01", ErrTimeout, "6F 00 00 00 "+firstBlock+" > 00 00 00 00 C3 01 01 C3")
}

func TestChainsAreFollowedAndChecked(t *testing.T) {
	const next = "6F 00 10 00 > "
	small := func(d *Descriptor, _ *config.Settings) { d.MaxCCIDMessageLength = 50 }
	piece := strings.Repeat("AA ", 40)
	s := openScripted(t, scriptSetup{features: extendedNegotiates, change: small}).insert(plainT1)
	s.apdu(piece+piece+"BB", "01 02 90 00",
		"6F 00 01 00 "+piece+"> 00 00 10", "6F 00 03 00 "+piece+"> 00 00 10", "6F 00 02 00 BB > 00 00 01 01",
		next+"00 00 03 02", next+"00 00 02 90 00")
	s.apduFails(piece+"BB", conversation.ErrBadReply, "6F 00 01 00 "+piece+"> 00 00 00 67 00")
	s.apduFails("01", conversation.ErrBadReply, "6F 00 00 00 01 > 00 00 02 90 00")
	s.apduFails("01", conversation.ErrBadReply, "6F 00 00 00 01 > 00 00 01 01", next+"00 00 00 67 00")
	s.apduFails("01", conversation.ErrBadReply, "6F 00 00 00 01 > 00 00 01 01", next+"00 00 03")
	s.apduFails("01", io.ErrShortBuffer, "6F 00 00 00 01 > 00 00 01 "+strings.Repeat("00", 599), next+"00 00 02 90 00")
}

func TestOneByteIsAWholeReplyOnlyFromTheReaderOrAContactlessCard(t *testing.T) {
	s := openScripted(t, scriptSetup{features: extendedNegotiates}).insert(plainT1)
	s.apduFails("00 B0 00 00 01", conversation.ErrBadReply, "6F 00 00 00 00 B0 00 00 01 > 00 00 00 6A")
	s.apduFails("FF 00 50 00 00", conversation.ErrBadReply, "6F 00 00 00 FF 00 50 00 00 > 00 00 00")
	s.apduFails("FF D6 00 00 01 AA", conversation.ErrBadReply, "6F 00 00 00 FF D6 00 00 01 AA > 00 00 00 63")
	s.apdu("FF 00 51 9F 00", "9F 90 00", "6F 00 00 00 FF 00 51 9F 00 > 00 00 00 9F")
	s.insert("3B 81 80 01 80 80").apdu("5A 01 00 00", "A0 90 00", "6F 00 00 00 5A 01 00 00 > 00 00 00 A0")
	s.apdu("BD 01 00 00 00 00 00 00", "9D 90 00", "6F 00 00 00 BD 01 00 00 00 00 00 00 > 00 00 00 9D")
	for command, cut := range map[string]string{
		"FF CA 00 00 00": "04", "FF B0 00 04 10": "00", "FF 00 00 00 02 D4 02": "D5", "FF 00 52 00 00": "63",
		"00 B0 00 00 10": "01", "80 40 00 00 00": "00", "90 6C 00 00 01 01 00": "10",
	} {
		s.apduFails(command, conversation.ErrBadReply, "6F 00 00 00 "+command+" > 00 00 00 "+cut)
	}
	s.play(io.ErrShortBuffer, []string{"6F 00 00 00 60 > 00 00 00 AF"}, func() error {
		_, err := s.Transmit(T1, []byte{0x60}, make([]byte, 2))
		return err
	})
}
