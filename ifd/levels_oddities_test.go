package ifd

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/virtual"
)

// acr122U has the descriptor of a real unit.
func acr122U() virtual.Profile {
	p := generic.Profile(ccid.Descriptor{
		VoltageSupport: 7, Protocols: 2, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752, MaxDataRate: 250000,
		MaxIFSD: 256, Features: 0x00020040, MaxCCIDMessageLength: 271, MaxCCIDBusySlots: 1,
	})
	p.ID, p.BCDDevice = readers.ID{Vendor: 0x072F, Product: 0x2200}, 0x0207
	p.Interfaces[0].Slots[0].Role = readers.Contactless
	return p
}

// tap opens the reader and powers a contactless card on, with no protocol set.
func (r strictRig) tap() {
	r.Helper()
	r.open()
	r.must(r.firmware.Insert(0, isocard.NewContactless(hex("A2 9F 47 15"))))
	time.Sleep(time.Second) // of the fake clock, for the notice to arrive
	r.powerOnly()
}

func (r strictRig) powerOnly() {
	r.Helper()
	r.present(0)
	_, err := r.PowerUp(0, make([]byte, 33))
	r.must(err)
}

func TestAReadersOneByteReplyReachesTheClient(t *testing.T) {
	runStrict(t, acr122U(), generic.Options{BareReplies: true}, usbdev.Options{}, func(r strictRig) {
		r.tap()
		r.expect(0, hex("FF 00 51 7F 00"), hex("7F 90 00"))
		r.works(0)
	})
}

func TestT1IsGrantedAfterAnAPDUInDirectMode(t *testing.T) {
	direct := func(r strictRig, command string) {
		r.Helper()
		_, err := r.Transmit(0, ccid.T0, hex(command), make([]byte, 258))
		r.must(err)
		r.must(r.SetProtocol(0, ccid.T1))
		r.works(0)
	}
	for _, command := range []string{"FF 00 51 7F 00", "80 30 00 00"} {
		runStrict(t, acr122U(), generic.Options{BareReplies: true}, usbdev.Options{}, func(r strictRig) {
			r.tap()
			direct(r, command)
		})
		atEachLevel(t, func(r strictRig, _ readers.Level) {
			r.use(0, atrDual, ccid.T0, generic.Card{})
			r.powerOnly()
			direct(r, command)
			if line := r.reader.Line(0); line.Protocol != 1 {
				r.Errorf("the line is %+v", line)
			}
		})
	}
}

func TestACardThatAbortsAChainIsHeardOut(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		r.use(0, atrT1, ccid.T1, generic.Card{AbortsChain: true, AbortAnswer: hex("6A 84")})
		command, _ := echoOf(200)
		r.expect(0, command, hex("6A 84"))
		r.echoes(0, 200)
	}, hostLevels...)
}

func TestAKeypadsOwnStatusIsNoBrokenBlock(t *testing.T) {
	structure := hex("1E 00 82 08 00 08 04 02 01 09 04 00 00 00 00 0D 00 00 00  00 20 00 01 08 FF FF FF FF FF FF FF FF")
	for _, level := range hostLevels {
		for _, status := range []string{"67 00", "69 85", "6A 80", "6D 00", "63 C2"} {
			runStrict(t, profileAt(level), generic.Options{KeypadStatus: hex(status)}, usbdev.Options{}, func(r strictRig) {
				r.use(0, atrT1, ccid.T1, generic.Card{})
				if got, err := r.control(0, 0x42330006, structure); err != nil || !bytes.Equal(got, hex(status)) {
					r.Errorf("%v level: got % X, %v; want %s", level, got, err, status)
				}
				r.works(0)
			})
		}
	}
}

func TestASpecificModeCardConnectsThoughItsParametersAreRefused(t *testing.T) {
	const atr = "3B FF 13 00 FF 10 00 00 31 C1 73 C8 21 10 64 41 4D 33 47 07 90 00"
	for _, features := range []ccid.Features{0x00010032, 0x000100BA, 0x000204BA, 0x000404B0} {
		for _, code := range []byte{0x00, 0x07, 0x0A, 0x0D, wire.Mute} {
			t.Run(fmt.Sprintf("%08X %02X", uint32(features), code), func(t *testing.T) {
				profile := profileAt(readers.LevelTPDU)
				profile.Interfaces[0].Descriptor.Features = features
				runStrict(t, profile, generic.Options{RefusesParameters: true, ParametersError: code}, usbdev.Options{}, func(r strictRig) {
					r.use(0, atr, ccid.T0, generic.Card{})
					r.expect(0, hex("80 30 00 00"), hex("90 00"))
				})
			})
		}
	}
}

func TestACardIsResetInAReaderThatRefusesToPowerAnActiveOne(t *testing.T) {
	for level := range levelFeatures {
		runStrict(t, profileAt(level), generic.Options{RefusesWarmReset: true}, usbdev.Options{}, func(r strictRig) {
			r.use(0, atrT1, ccid.T1, generic.Card{})
			voltage := r.reader.Line(0).Voltage
			r.reset(0, ccid.T1)
			r.works(0)
			if line := r.reader.Line(0); line.Voltage != voltage || !r.present(0) {
				r.Errorf("%v level: the voltage was %d, and the line is %+v", level, voltage, line)
			}
		})
	}
	runStrict(t, virtual.ACR1281U("532.02"), generic.Options{RefusesWarmReset: true}, usbdev.Options{}, func(r strictRig) {
		r.use(r.sam, atrT1, ccid.T1, generic.Card{})
		r.reset(r.sam, ccid.T1)
		r.works(r.sam)
	})
}

func TestAT0CommandMayTake260WaitingTimesUnlessATimeoutIsSet(t *testing.T) {
	const waitingTime = 892800 * time.Microsecond // of a card with no interface byte, at 4 MHz
	for _, c := range []struct{ set, want time.Duration }{{0, 260 * waitingTime}, {20 * time.Second, 20 * time.Second}, {90 * time.Second, 90 * time.Second}, {2 * time.Minute, 2 * time.Minute}} {
		atEachLevel(t, func(r strictRig, _ readers.Level) {
			if c.set != 0 {
				r.settings.Timeout, r.settings.TimeoutSet = c.set, true
			}
			r.use(0, "3B 00", ccid.T0, generic.Card{})
			r.faults.Script(fault.Fault{Kind: fault.Late, On: wire.XfrBlock, Delay: c.want - time.Second})
			r.expect(0, hex("80 30 00 00"), hex("90 00"))
			r.faults.Script(fault.Fault{Kind: fault.Swallow, On: wire.XfrBlock})
			r.within(c.want, c.want+3*time.Second, func() {
				if _, err := r.send(0, hex("80 30 00 00")); err == nil {
					r.Error("a silent reader gave a response")
				}
			})
		})
	}
}
