package ccid

import (
	"strings"
	"testing"
	"testing/synctest"

	"goifd/internal/settings/config"
	"goifd/internal/wire/conversation"
	"goifd/readers"
)

const (
	plainT0  = "3B 00"
	plainT1  = "3B 80 01 81"
	dualCard = "3B 89 80 01 4A 43 4F 50 32 34 32 52 32 4A"
	muteAt0  = "62 00 00 00 > 41 FE 00"
	muteAt5V = "62 01 00 00 > 41 FE 00"
	muteAt3V = "62 02 00 00 > 41 FE 00"
)

func TestEachVoltageIsTriedOnceAndTheRightOneRemembered(t *testing.T) {
	for _, lines := range [][]string{
		{"62 01 00 00 > 00 00 00 3B 00"},
		{muteAt5V, powerOffLine, "62 02 00 00 > 00 00 00 3B 00"},
		{muteAt5V, powerOffLine, muteAt3V, powerOffLine, "62 03 00 00 > 00 00 00 3B 00"},
	} {
		s := openScripted(t, scriptSetup{features: tpduHostPPS})
		s.powerUp(nil, lines...)
		s.powerUp(nil, lines[len(lines)-1])
		s.swapCard()
		s.insert(plainT0)
	}
}

func TestVoltageFollowsTheReaderAndTheCardsClasses(t *testing.T) {
	const onlyClassC = " > 00 00 00 3B 80 80 1F 04 1B"
	openScripted(t, scriptSetup{features: tpduHostPPS}).powerUp(nil, "62 01 00 00"+onlyClassC, powerOffLine, "62 03 00 00"+onlyClassC)

	only3V := func(d *Descriptor, _ *config.Settings) { d.VoltageSupport = 2 }
	openScripted(t, scriptSetup{features: tpduHostPPS, change: only3V}).powerUp(nil, "62 02 00 00"+onlyClassC)
}

func TestPowerOnIsRetriedBriefly(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS})
	s.powerUp(nil, muteAt0, "62 00 00 00 > 00 00 00", powerOffLine, s.powerOnLine(plainT0))
	s.powerUp(ErrNoCard, "62 00 00 00 > 42 FE 00")
}

func TestAMuteCardMayBeAMemoryCard(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS})
	s.lines = []string{muteAt0, muteAt0, muteAt0, powerOffLine, muteAt0} // a stalled test machine may see fewer
	if _, err := s.PowerOn(); err == nil || !strings.Contains(err.Error(), "a memory card that this reader cannot drive") {
		t.Errorf("got %v", err)
	}
}

func TestASAMMayMissOnePowerOn(t *testing.T) {
	s := openScripted(t, scriptSetup{features: shortAutoPPS})
	s.traits.Role = readers.SAM
	s.powerUp(nil, muteAt0, s.powerOnLine(plainT0))
	s.play(nil, []string{powerOffLine}, s.PowerOff)
	s.powerUp(ErrNoCard, muteAt0, muteAt0)
}

func TestAPowerOnThatFailsSlowlyIsRepeatedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openScripted(t, scriptSetup{features: shortAutoPPS})
		s.delay = 2 * retryWindow
		s.powerUp(conversation.ErrMute, muteAt0, muteAt0)
		s.powerUp(nil, muteAt0, s.powerOnLine(plainT0))
	})
}

func TestEMVModeIsLeftForACardThatNeedsIt(t *testing.T) {
	s := openScripted(t, scriptSetup{features: tpduHostPPS, id: readers.ID{Vendor: 0x08E6, Product: 0x4433}})
	s.powerUp(nil, "62 01 00 00 > 41 BB 00", "6B 00 00 00 1F 01 > 01 00 00", s.powerOnLine(plainT0))
}

func TestASpecificModeOutOfReachGetsAWarmResetAndNoPPS(t *testing.T) {
	const (
		cold = "3B DF 96 FF 91 01 31 FE 46 80 31 90 52 41 02 64 05 02 00 AC 73 D6 22 C0 17"
		warm = "3B DF 18 FF 91 01 31 FE 46 80 31 90 52 41 02 64 05 02 00 AC 73 D6 22 C0 99"
	)
	slow := func(d *Descriptor, _ *config.Settings) { d.MaxDataRate = 200000 }
	s := openScripted(t, scriptSetup{features: tpduHostPPS, change: slow})
	if atr := s.powerUp(nil, s.powerOnLine(cold), s.powerOnLine(warm)); atr != warm {
		t.Errorf("the ATR is %s", atr)
	}
	s.connect(T0, ErrProtocol)
	s.connect(T1, nil, "61 01 00 00 18 10 FF 46 00 FE 00 > 00 00 01")

	s.powerUp(nil, s.powerOnLine(cold), s.powerOnLine(cold))
	s.connect(T1, ErrNegotiation, "61 01 00 00 96 10 FF 46 00 FE 00 > 40 0A 00")

	openScripted(t, scriptSetup{features: tpduHostPPS}).insert(cold).connect(T1, nil, "61 01 00 00 96 10 FF 46 00 FE 00 > 00 00 01")
}

func TestAColdResetInANegotiationLeavesTheSpecificModeAgain(t *testing.T) {
	const specific, negotiable = "3B 90 96 10 00", "3B 10 96"
	slow := func(d *Descriptor, _ *config.Settings) { d.MaxDataRate = 200000 }
	s := openScripted(t, scriptSetup{features: tpduHostPPS, change: slow})
	cold, warm := s.powerOnLine(specific), s.powerOnLine(negotiable)
	s.powerUp(nil, cold, warm)
	s.connect(T0, nil, "6F 00 00 00 FF 10 95 7A > 40 FE 00", powerOffLine, cold, warm, defaultT0Line)
}

func TestARefusedWarmResetBecomesAColdOneAtTheSameVoltage(t *testing.T) {
	const at3V = "62 02 00 00 > 00 00 00 3B 00"
	s := openScripted(t, scriptSetup{features: tpduHostPPS})
	s.powerUp(nil, "62 01 00 00 > 40 FB 00", powerOffLine, muteAt5V, powerOffLine, at3V) // an earlier program left it active
	for _, refusal := range []string{"40 00 00", "40 07 00", "41 FE 00", "00 00 00"} {
		s.powerUp(nil, "62 02 00 00 > "+refusal, powerOffLine, at3V)
	}
}
