package ccid

import (
	"fmt"
	"strings"
	"testing"

	"goifd/internal/settings/config"
	"goifd/iso7816"
	"goifd/readers"
)

const (
	defaultT0Line = "61 00 00 00 11 00 00 0A 00 > 00 00 00"
	defaultT1Line = "61 01 00 00 11 10 00 4D 00 20 00 > 00 00 01"
)

func TestTheFeatureBitsSayWhoNegotiates(t *testing.T) {
	const parameters = "61 00 00 00 96 00 00 0A 00 > 00 00 00"
	for features, lines := range map[Features][]string{
		tpduHostPPS:        {"6F 00 00 00 FF 10 96 79 > 00 00 00 FF 10 96 79", parameters},
		characterHostPPS:   {"6F 00 02 00 FF 10 96 79 > 00 00 00 FF 10", "6F 00 02 00 > 00 00 00 96 79", parameters},
		tpduAutoPPS:        {parameters},
		shortAutoPPS:       {parameters},
		tpduNegotiates:     nil,
		extendedNegotiates: nil,
	} {
		s := openScripted(t, scriptSetup{features: features}).insert("3B 10 96")
		s.connect(T0, nil, lines...)
		s.connect(T0, nil)
	}
}

func TestParametersComeFromTheATR(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduAutoPPS})
	s.insert("3F C0 08 40 FF").connect(T0, nil, "61 00 00 00 11 02 08 FF 00 > 00 00 00")
	s.insert("3F 80 81 71 FF 45 01 CB").connect(T1, nil, "61 01 00 00 11 13 00 45 00 FE 00 > 00 00 01")
	s.insert("3B 80").connect(T0, nil, defaultT0Line)
}

func TestParametersAreSentEvenIfTheReaderShouldKnowThem(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS})
	s.insert(plainT1).connect(T1, nil, defaultT1Line)
	s.insert(plainT0).connect(T0, nil, defaultT0Line)
}

func TestTheFirstOpenPGPCardGetsTimeToMakeAKey(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduAutoPPS}).insert("3B FA 13 00 FF 81 31 80 45 00 31 C1 73 C0 01 00 00 90 00 B1")
	s.connect(T1, nil, "61 01 00 00 13 10 FF 75 00 80 00 > 00 00 01")
}

func TestAReadersOwnCommandLeavesTheProtocolOpen(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS}).insert(dualCard)
	s.apdu("FF 00 50 00 00", "FF 90 00", "6F 00 00 00 FF 00 50 00 00 > 00 00 00 FF")
	s.connect(T1, nil, defaultT1Line)
}

func TestAProtocolThatAClientSetIsKept(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS}).insert(dualCard)
	s.apdu("80 30 00 00", "90 00", defaultT0Line, "6F 00 00 00 80 30 00 00 > 00 00 00 90 00")
	s.connect(T0, nil)
	s.connect(T1, ErrProtocol)
}

func TestACardMayDeclineTheRate(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduHostPPS}).insert("3B 10 96")
	s.connect(T0, nil, "6F 00 00 00 FF 10 96 79 > 00 00 00 FF 00 FF", defaultT0Line)
}

func TestTheFastestSharedRateIsProposed(t *testing.T) {
	for _, c := range []struct {
		ta1, want        byte
		readerMax, limit int
		list             []uint32
	}{
		{0x97, 0x97, 500000, 0, nil},
		{0x97, 0x96, 499000, 0, nil},
		{0x97, 0x94, 500000, 100000, nil},
		{0x97, 0x95, 500000, 0, []uint32{10752, 125000, 344086}},
		{0x18, 0x18, 129032, 0, []uint32{129031}},
		{0x18, 0x14, 115200, 0, nil},
		{0x97, 0x11, 10752, 0, nil},
		{0x97, 0x11, 0, 0, nil},
		{0x91, 0x11, 500000, 0, nil},
		{0x01, 0x11, 500000, 0, nil},
		{0x7F, 0x11, 500000, 0, nil},
	} {
		s := openScripted(t, scriptSetup{features: tpduAutoPPS, change: func(d *Descriptor, settings *config.Settings) {
			d.MaxDataRate, d.DataRates, settings.MaxRate = uint32(c.readerMax), c.list, c.limit
		}})
		s.insert(fmt.Sprintf("3B 10 %02X", c.ta1)).connect(T0, nil, fmt.Sprintf("61 00 00 00 %02X 00 00 0A 00 > 00 00 00", c.want))
	}
}

func TestARateThatTheReaderRefusesIsHalved(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduAutoPPS}).insert("3B 10 96")
	s.connect(T0, nil, "61 00 00 00 96 00 00 0A 00 > 40 0A 00 11 00 00 0A 00", "61 00 00 00 95 00 00 0A 00 > 00 00 00")
}

func TestTheSAMSlotOfTheACR1281UKeepsTheCardsRate(t *testing.T) {
	s := openScripted(t, scriptSetup{features: extendedAutoPPS})
	s.traits = readers.ACR1281U.Traits(readers.Position{Slot: 2})
	s.descriptor.MaxDataRate = 125000
	const parameters = "61 00 00 00 18 00 00 0A 00 > "
	s.insert("3B 10 18").connect(T0, nil, parameters+"00 00 00")
	s.lines = []string{"6F 00 00 00 80 30 00 00 > 40 FD 00"}
	if _, err := s.Transmit(T0, []byte{0x80, 0x30, 0, 0}, nil); err == nil {
		t.Error("a parity error went unseen")
	}
	s.insert("3B 10 18").connect(T0, nil, parameters+"00 00 00")
	s.insert("3B 10 18").connect(T0, nil, parameters+"40 0A 00", defaultT0Line)
}

func TestOneFailedPPSDoesNotSlowTheSAMOfTheACR1281UForGood(t *testing.T) {
	s := openScripted(t, scriptSetup{features: extendedAutoPPS})
	s.traits = readers.ACR1281U.Traits(readers.Position{Slot: 2})
	const atr, parameters = "3B 10 18", "61 00 00 00 18 00 00 0A 00 > "
	s.insert(atr).connect(T0, nil, parameters+"40 FD 00", powerOffLine, s.powerOnLine(atr), defaultT0Line)
	s.insert(atr).connect(T0, nil, parameters+"00 00 00")
}

func TestACardThatDiesOnPPSRunsAtTheDefaultRateUntilItLeaves(t *testing.T) {
	const atr = "3B 7F 12 00 00 44 56 4E 20 54 45 43 48 20 52 65 76 35 33 76"
	for _, c := range []struct {
		features Features
		fatal    string
	}{
		{tpduAutoPPS, "61 00 00 00 12 00 00 0A 00 > 40 FE 00 12 00 00 0A 00"},
		{extendedAutoPPS, "61 00 00 00 12 00 00 0A 00 > 41 FE 00"},
		{tpduHostPPS, "6F 00 00 00 FF 10 12 FD > 40 FE 00"},
		{tpduHostPPS, "6F 00 00 00 FF 10 12 FD > 00 00 00 FF 10 12 00"},
	} {
		s := openScripted(t, scriptSetup{features: c.features})
		for range 2 {
			s.insert(atr).connect(T0, nil, c.fatal, powerOffLine, s.powerOnLine(atr), defaultT0Line)
			s.insert(atr).connect(T0, nil, defaultT0Line)
			s.swapCard()
		}
	}
}

func TestACardThatDiesOnAnyPPSKeepsItsFirstProtocol(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduHostPPS}).insert(dualCard)
	s.connect(T1, ErrProtocol, "6F 00 00 00 FF 01 FE > 40 FE 00", powerOffLine, s.powerOnLine(dualCard), defaultT0Line)
	s.connect(T0, nil)
	s.apdu("00 B0 00 00 01", "01 90 00", "6F 00 00 00 00 B0 00 00 01 > 00 00 00 01 90 00")
}

func TestAGarbledLineSlowsTheCardAtItsNextReset(t *testing.T) {
	s := openScripted(t, scriptSetup{features: 0x000404BE, id: readers.ID{Vendor: 0x058F, Product: 0x9540}, change: func(d *Descriptor, _ *config.Settings) {
		d.DefaultClock, d.MaxDataRate = 3700, 688172
	}})
	s.insert("3B 10 97").connect(T0, nil, "61 00 00 00 95 00 00 0A 00 > 00 00 00")
	s.lines = []string{"6F 00 00 00 00 B0 00 00 01 > 40 F4 00"}
	if _, err := s.Transmit(T0, []byte{0, 0xB0, 0, 0, 1}, nil); err == nil || !strings.Contains(s.log.String(), "fails at 115625 bit/s") {
		t.Errorf("got %v and the log %q", err, s.log.String())
	}
	s.insert("3B 10 97").connect(T0, nil, "61 00 00 00 94 00 00 0A 00 > 00 00 00")
}

func TestMemoryCardsConnectWithoutParameters(t *testing.T) {
	for _, atr := range []string{"3B 04 A2 13 10 91", "3B 04 92 23 10 91", "3B 04 17 04 FF FF"} {
		s := openScripted(t, scriptSetup{features: 0x000100B2}).insert(atr)
		s.connect(T0, nil)
		s.apdu("FF A4 00 00 01 06", "90 00", "6F 00 00 00 FF A4 00 00 01 06 > 00 00 00 90 00")
		s.insert(atr).swapCard()
		s.connect(T0, ErrNoCard)
	}
}

func TestParametersThatChangeNothingMayFail(t *testing.T) {
	const atr, parameters = "3B 06 A2 13 10 91 90 00", "61 00 00 00 11 00 00 0A 00 > "
	s := openScripted(t, scriptSetup{features: tpduHostPPS})
	s.insert(atr).connect(T0, nil, parameters+"40 00 00")
	s.insert(atr).connect(T0, nil, parameters+"41 FE 00", powerOffLine, s.powerOnLine(atr))
	s.insert(atr).connect(T0, ErrNoCard, parameters+"42 FE 00")
}

func TestAFieldThatCannotChangeDoesNoHarm(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduHostPPS}).insert("3B 10 96")
	s.connect(T0, nil, "6F 00 00 00 FF 10 96 79 > 00 00 00 FF 10 96 79", "61 00 00 00 96 00 00 0A 00 > 40 0E 00 96 00 00 0A 03")
}

func TestAReaderThatTakesAPDUsMayRefuseParameters(t *testing.T) {
	s := openScripted(t, scriptSetup{features: extendedAutoPPS}).insert(dualCard)
	s.connect(T1, nil, "61 01 00 00 11 10 00 4D 00 20 00 > 40 00 00")
	s.apdu("00 A4 04 00", "90 00", "6F 00 00 00 00 A4 04 00 > 00 00 00 90 00")
	s.insert(dualCard).connect(T1, nil, "61 01 00 00 11 10 00 4D 00 20 00 > 40 0A 00")
}

func TestTheHostRunsTheProtocolThatTheReaderChose(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduNegotiates | featureAutoIFSD})
	s.insert(dualCard).connect(T1, ErrProtocol, "6C 00 00 00 > 00 00 00 11 00 00 0A 00")
	s.insert(dualCard).connect(T0, nil, "6C 00 00 00 > 00 00 01 11 10 00 4D 00 20 00")
	s.apdu("01", "90 00", "6F 00 00 00 00 00 01 01 00 > 00 00 00 00 00 02 90 00 92")
}

func TestAProtocolThatEitherSideLacksIsRefused(t *testing.T) {
	onlyT0 := func(d *Descriptor, _ *config.Settings) { d.Protocols = 1 }
	s := openScripted(t, scriptSetup{features: tpduAutoPPS, change: onlyT0})
	s.insert(plainT0).connect(T1, ErrProtocol)
	s.insert(dualCard).connect(T1, ErrProtocol)
	s.insert(plainT1).apduFails("00 A4 04 00", ErrProtocol)
}

func TestTransmitSetsUpAProtocolThatNobodySet(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduAutoPPS})
	s.apduFails("00 A4 04 00", errNotPowered)
	s.insert(dualCard).apdu("00 A4 04 00", "90 00", defaultT0Line, "6F 00 00 00 00 A4 04 00 > 00 00 00 90 00")
	s.apduFails("", iso7816.ErrMalformed)
}
