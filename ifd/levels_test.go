package ifd

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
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

var hostLevels = []readers.Level{readers.LevelCharacter, readers.LevelTPDU}

func (r strictRig) runsAllFourCasesOfT0() {
	r.Helper()
	r.expect(0, hex("80 30 00 00"), hex("90 00"))
	r.expect(0, append(hex("00 D6 00 00 FF"), isocard.Pattern(255)...), hex("90 00"))
	r.expect(0, hex("00 B0 00 00 00"), append(isocard.Pattern(255), 0, 0x90, 0))
	r.expect(0, hex("80 D2 00 00 02 AA BB 00"), hex("61 02"))
	r.expect(0, hex("00 C0 00 00 02"), hex("AA BB 90 00"))
	r.expect(0, hex("80 42 00 00 09"), hex("6C 04"))
}

func TestT0WithAStrictCard(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		for _, habits := range []generic.Card{{}, {Nulls: 3}, {ByteWise: true, Nulls: 1}} {
			r.use(0, atrT0, ccid.T0, habits)
			r.runsAllFourCasesOfT0()
			r.refuses(0, hex("00 D6 00 00 03 AA BB"))
			r.refuses(0, append(hex("00 D6 00 00 00 01 00"), make([]byte, 256)...))
		}
	}, hostLevels...)
}

func TestT1WithAStrictCard(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		for _, atr := range []string{atrT1, atrCRC, atrDual} {
			for _, habits := range []generic.Card{{}, {WTX: []byte{1, 255}}, {NewIFSC: 16}} {
				r.use(0, atr, ccid.T1, habits)
				for _, n := range []int{1, 59, 60, 252, 253, 255, 256, 1000} {
					r.echoes(0, n)
				}
				if line := r.reader.Line(0); line.Protocol != 1 || line.FiDi != 0x96 || line.IFSD != 254 {
					r.Errorf("the line is %+v", line)
				}
			}
		}
		r.echoes(0, 65535)

		r.use(0, atrT1, ccid.T1, generic.Card{AbortsChain: true})
		command, _ := echoOf(200)
		r.refuses(0, command)
		r.echoes(0, 200)
	}, hostLevels...)
}

func TestNoDebitRunsTwiceOnABadT1Line(t *testing.T) {
	for _, level := range hostLevels {
		random, noisy := rand.New(rand.NewPCG(7816, uint64(level))), false
		tamper := func(_ bool, block []byte) []byte {
			switch luck := random.IntN(16); {
			case noisy && luck == 0:
				return nil
			case noisy && luck == 1:
				block[random.IntN(len(block))] ^= 1 << random.IntN(8)
			}
			return block
		}
		runStrict(t, profileAt(level), generic.Options{Tamper: tamper}, usbdev.Options{}, func(r strictRig) {
			r.use(0, atrT1, ccid.T1, generic.Card{WTX: []byte{2}})
			failures := 0
			for i := range 300 {
				data, before := isocard.Pattern(1+random.IntN(255)), r.card.Debits()
				noisy = true
				r.faults.Random(uint64(i), 0.02, fault.Fault{Kind: fault.Swallow, On: wire.XfrBlock})
				got, err := r.send(0, append([]byte{0x80, 0x40, 0, 0, byte(len(data))}, data...))
				ran, want := r.card.Debits()-before, append([]byte{0, 0, byte((before + 1) >> 8), byte(before + 1)}, data...)
				if ran > 1 || err == nil && (ran != 1 || !bytes.Equal(got, append(want, 0x90, 0))) {
					r.Fatalf("debit %d ran %d times and gave % X, %v", i, ran, got, err)
				}
				if noisy = false; err != nil {
					failures++
					r.faults.Clear()
					r.works(0)
				}
			}
			if failures == 0 || failures > 150 {
				r.Errorf("%d failures show little", failures)
			}
		})
	}
}

func TestCardsThatNegotiateBadlyStillWork(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		for _, c := range []struct {
			habits        generic.Card
			fiDi, voltage byte
		}{
			{generic.Card{MuteAfterPPS: true, Voltages: 1}, 0x11, 1},
			{generic.Card{Voltages: 2}, 0x96, 2},
			{generic.Card{Voltages: 4}, 0x96, 3},
			{generic.Card{DefaultRateOnly: true, Voltages: 1}, 0x11, 1},
		} {
			r.use(0, atrT1, ccid.T1, c.habits)
			r.works(0)
			if line := r.reader.Line(0); line.FiDi != c.fiDi || line.Voltage != c.voltage {
				r.Errorf("%+v: the line is %+v", c.habits, line)
			}
		}
	})
}

func TestAMuteCardFailsQuicklyWithAHint(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		r.must(r.firmware.Insert(0, isocard.New([]byte{})))
		r.open()
		r.within(0, 500*time.Millisecond, func() {
			if _, err := r.PowerUp(0, make([]byte, 33)); err == nil {
				r.Error("a mute card has an ATR")
			}
		})
		r.errorsLogged("a memory card that this reader cannot drive")

		r.faults.Script(fault.Fault{Kind: fault.Fail, On: wire.PowerOn, Code: wire.Mute, Times: 3})
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.works(0)
	})
}

func TestARateThatTheReaderCannotSustainIsLeftAtTheNextReset(t *testing.T) {
	runStrict(t, profileAt(readers.LevelExtendedAPDU), generic.Options{SustainsUpTo: 200000}, usbdev.Options{}, func(r strictRig) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.refuses(0, hex("80 40 00 00 04"))
		r.reset(0, ccid.T1)
		r.works(0)
		r.errorsLogged("the line fails at 250000 bit/s", "procedure byte conflict")
	})
}

func TestASAMThatTakesOnlyItsOwnRateWorksInTheACR1281U(t *testing.T) {
	runStrict(t, virtual.ACR1281U("532.02"), generic.Options{MaxRate: 688172}, usbdev.Options{}, func(r strictRig) {
		r.use(r.sam, "3B 90 97 01 06", ccid.T1, generic.Card{OnlyTA1: true})
		r.works(r.sam)
		if line := r.reader.Line(r.sam.slot()); line.Rate != 600000 {
			r.Errorf("the line is %+v", line)
		}
	})
}

func TestEachSlotOfTheACR1281UCarriesWhatItClaims(t *testing.T) {
	for version, chains := range map[string][3]bool{"525.00": {false, true, false}, "532.02": {true, true, false}} {
		for _, placement := range []usbdev.Placement{usbdev.BeforeEndpoints, usbdev.Missing} {
			profile := virtual.ACR1281U(version)
			profile.SharedMode = true
			run(t, overUSB, profile, usbdev.Options{ClassDescriptor: placement}, func(plain *rig) {
				r := strictRig{rig: plain}
				cards := []*isocard.Card{r.insert(0), r.insert(1), r.insert(2)}
				r.open()
				for lun := range Lun(3) {
					r.connect(lun)
					r.card = cards[lun]
					r.claimsExtendedAPDUs(lun, chains[lun])
					short, response := echoOf(255)
					r.expect(lun, append(short, 0), response)
					for _, length := range []int{263, 264, 513, 32768} {
						if command, response := echoOf(length - 7); chains[lun] {
							r.expect(lun, command, response)
						} else {
							r.refuses(lun, command)
						}
					}
				}
				if log := r.logged.String(); !strings.Contains(log, "SAM slot takes short APDUs only") || strings.Contains(log, "from firmware 526") == chains[0] {
					r.Errorf("firmware %s logged %s", version, log)
				}
			})
		}
	}
}

func TestLongAPDUsOnReadersThatMisstateTheirLevel(t *testing.T) {
	for name, c := range map[string]struct {
		declared, setting readers.Level
		truth             virtual.Slot
	}{
		"honest short":                 {readers.LevelShortAPDU, 0, virtual.Slot{}},
		"hidden chaining":              {readers.LevelShortAPDU, 0, virtual.Slot{ChainsReplies: true}},
		"false extended":               {readers.LevelExtendedAPDU, 0, virtual.Slot{Level: readers.LevelShortAPDU}},
		"false extended, set right":    {readers.LevelExtendedAPDU, readers.LevelShortAPDU, virtual.Slot{Level: readers.LevelShortAPDU}},
		"secretly extended, set right": {readers.LevelShortAPDU, readers.LevelExtendedAPDU, virtual.Slot{Level: readers.LevelExtendedAPDU}},
	} {
		t.Run(name, func(t *testing.T) {
			profile := profileAt(c.declared)
			profile.Interfaces[0].Slots[0] = c.truth
			run(t, overUSB, profile, usbdev.Options{}, func(plain *rig) {
				r := strictRig{rig: plain}
				r.settings.Level = c.setting
				r.start()
				r.claimsExtendedAPDUs(0, c.setting == readers.LevelExtendedAPDU || c.setting == 0 && c.declared == readers.LevelExtendedAPDU)
				chains := c.truth.Level == readers.LevelExtendedAPDU
				for n := 250; n <= 600; n++ {
					if command, _ := echoOf(n); len(command) > 261 && !chains {
						r.refuses(0, command)
					} else {
						r.echoes(0, n)
					}
					got, err := r.send(0, []byte{0x80, 0xE0, byte(n >> 8), byte(n)})
					if err == nil && !bytes.Equal(got, append(isocard.Pattern(n), 0x90, 0)) || err != nil && (n <= 256 || chains || c.truth.ChainsReplies) {
						r.Fatalf("a response of %d bytes came as %d, %v", n, len(got), err)
					}
				}
			})
		})
	}
}

func TestSlowCommandsLiveOnTimeExtensionsWhateverTheMultiplier(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.works(0)
		for _, multiplier := range []byte{0, 1, 255} {
			r.faults.Script(fault.Fault{Kind: fault.Extend, On: wire.XfrBlock, N: 3, Code: multiplier, Delay: time.Minute})
			r.works(0)
			r.faults.Script(fault.Fault{Kind: fault.ExtendThenHang, On: wire.XfrBlock, N: 1, Code: multiplier})
			r.within(90*time.Second, 91*time.Second, func() {
				if _, err := r.send(0, hex("80 30 00 00")); err == nil {
					r.Error("a silent reader gave a response")
				}
			})
			r.works(0)
		}
	})
}

func TestAWTXLengthensTheWaitForTheNextBlock(t *testing.T) {
	atEachLevel(t, func(r strictRig, _ readers.Level) {
		r.use(0, atrT1, ccid.T1, generic.Card{WTX: []byte{255}})
		r.faults.Script(fault.Fault{Kind: fault.Late, On: wire.XfrBlock, Delay: 5 * time.Minute, Match: func(m []byte) bool { return m[7] == 255 }})
		r.within(5*time.Minute, 6*time.Minute, func() { r.works(0) })
	}, hostLevels...)
}

func TestSlotsRunAtOnceAsFarAsTheDescriptorAllows(t *testing.T) {
	for _, busy := range []byte{0, 1, 2, 3, 5} {
		d := profileAt(readers.LevelTPDU).Interfaces[0].Descriptor
		d.MaxSlotIndex, d.MaxCCIDBusySlots = 2, busy
		runStrict(t, generic.Profile(d), generic.Options{}, usbdev.Options{}, func(r strictRig) {
			for lun := range Lun(3) {
				r.use(lun, atrT1, ccid.T1, generic.Card{})
			}
			r.faults.Script(fault.Fault{Kind: fault.Late, On: wire.XfrBlock, Delay: time.Second, Times: fault.Always})
			var clients sync.WaitGroup
			for lun := range Lun(3) {
				clients.Go(func() { r.echoes(lun, 100+lun.slot()) })
			}
			clients.Wait()
			if stats := r.faults.Stats(); stats.MostBusy != int(min(max(busy, 1), 3)) || stats.Refused != 0 {
				r.Errorf("with %d busy slots allowed: %+v", busy, stats)
			}
		})
	}
}

func TestACompositeTokensOtherInterfacesStayUntouched(t *testing.T) {
	profile := profileAt(readers.LevelExtendedAPDU)
	profile.Interfaces[0].Events = false
	runStrict(t, profile, generic.Options{}, usbdev.Options{HIDInterfaces: 2, VendorClass: true}, func(r strictRig) {
		r.usb.Bind(0, "usbhid")
		if err := r.Open(0, r.usb.Name(0)); err == nil {
			r.Fatal("a keyboard opened as a reader")
		}
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.echoes(0, 3000)
		if got := fmt.Sprint(r.usb.Driver(0), ",", r.usb.Driver(1), ",", r.usb.Driver(2)); got != "usbhid,,usbfs" {
			r.Errorf("the interfaces belong to %s", got)
		}
		r.firmware.Remove(0)
		time.Sleep(time.Second)
		synctest.Wait()
		if r.present(0) {
			r.Error("with no interrupt endpoint, the removal went unseen")
		}
	})
}
