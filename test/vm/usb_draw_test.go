//go:build vm

package vm

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/readers"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

const specificModeATR = "3B FF 13 00 FF 10 00 00 31 C1 73 C8 21 10 64 41 4D 33 47 07 90 00"

var acr122U = readers.ID{Vendor: 0x072F, Product: 0x2200}

// drawnReader is a reader with its card, its oddities and its script, all drawn from a seed.
type drawnReader struct {
	random *rand.Rand
	long   bool // it may draw what takes minutes

	profile     virtual.Profile
	generic     *generic.Options // nil for a manual's firmware
	usb         usbdev.Options
	slot        int
	contactless bool
	atr         []byte
	habits      generic.Card
	faults      []fault.Fault
	settings    string // goifd's
	oddities    []string
	script      []step

	device *usbdev.Device
	card   *isocard.Card
}

// kinds take turns, so that a short run has each.
var kinds = []func(*drawnReader){
	func(r *drawnReader) { r.profile = virtual.ACR1281U("532.02") },
	func(r *drawnReader) { r.profile, r.slot, r.contactless = virtual.ACR1281U("532.02"), 1, true },
	func(r *drawnReader) { r.profile = virtual.ACR3901U() },
	func(r *drawnReader) {
		r.profile, r.contactless = pick(r, virtual.ACM1281U(), virtual.Jinmuyu("MR801")), true
	},
	(*drawnReader).drawACR122U,
	(*drawnReader).drawKeypad,
	(*drawnReader).drawT0Reader,
	(*drawnReader).drawToken,
}

func pick[T any](r *drawnReader, from ...T) T { return from[r.random.IntN(len(from))] }

func (r *drawnReader) millis(least, most int) time.Duration {
	return time.Duration(least+r.random.IntN(most-least+1)) * time.Millisecond
}

// has gives an oddity to one reader in n.
func (r *drawnReader) has(n int, oddity string) bool {
	drawn := r.random.IntN(n) == 0
	if drawn {
		r.oddities = append(r.oddities, oddity)
	}
	return drawn
}

func draw(seed int, long bool) *drawnReader {
	r := &drawnReader{random: rand.New(rand.NewPCG(uint64(seed), 0)), long: long}
	r.usb.Timing = &lifelike.Timing{
		PowerOn: r.millis(20, 150), PowerOnSpread: r.millis(0, 40), APDU: r.millis(0, 30), Reply: r.millis(0, 8),
		Interval: pick[time.Duration](r, 1, 8, 16, 24, 32, 64, 128, 255) * time.Millisecond,
	}
	kinds[seed%len(kinds)](r)
	r.profile.Serial = fmt.Sprintf("seed%d.", seed)
	r.script = append(r.script, repowerStep)
	if r.usb.Protocol == usbdev.Bulk {
		r.drawBulkOddities()
	}
	if r.contactless {
		r.script = append(r.script, directModeStep)
	}
	r.random.Shuffle(len(r.script), func(i, j int) { r.script[i], r.script[j] = r.script[j], r.script[i] })
	// What libccid may not get over comes last, so that it is a measure for all the rest.
	last := []step{resetStep, boundariesStep}
	if r.usb.Protocol == usbdev.Bulk {
		last = append(last, swapStep)
	}
	r.random.Shuffle(len(last), func(i, j int) { last[i], last[j] = last[j], last[i] })
	r.script = slices.Concat([]step{firstClientStep}, r.script, last)

	var interfaces []virtual.Device
	if r.generic != nil {
		interfaces = append(interfaces, generic.New(r.profile, *r.generic))
	} else {
		firmware := virtual.New(r.profile)
		for n := range r.profile.Interfaces {
			interfaces = append(interfaces, firmware.Interface(n))
		}
	}
	r.device = usbdev.New(r.usb, interfaces...)
	r.device.Faults(0).Script(r.faults...)
	return r
}

func (r *drawnReader) drawBulkOddities() {
	r.script = append(r.script, tapStep, extensionStep(pick[byte](r, wire.SlotStatus, wire.DataBlock, wire.Parameters)))
	if r.profile.Interfaces[0].Events {
		r.script = append(r.script, staleNoticeStep(false), noiseStep)
		if r.has(6, "events = false") {
			id := r.profile.ID
			r.settings = fmt.Sprintf("[reader.\"usb:%04x:%04x:%s\"]\nevents = false\n", id.Vendor, id.Product, r.profile.Serial)
		}
		if !r.contactless || r.settings != "" { // on a contactless slot that notice is all that a swap gives
			r.script = append(r.script, staleNoticeStep(true))
		}
	}
	r.usb.StallAbort = r.has(2, "no ABORT")
	if r.has(3, "no empty packet") {
		r.usb.ZeroPacket = usbdev.ZeroPacketNever
	}
	if r.has(4, "slow first reply") {
		r.faults = append(r.faults, fault.Fault{Kind: fault.Late, Delay: r.millis(500, 1500)})
	} else if r.has(5, "busy for an earlier pcscd") {
		r.drawEarlierCommand()
	}
}

// drawEarlierCommand holds up the host's first command behind one that still asks for time.
func (r *drawnReader) drawEarlierCommand() {
	gap := r.millis(200, 500)
	if r.long {
		gap = r.millis(200, 2500)
	}
	const extensions = 6
	earlier := wire.Append(nil, wire.XfrBlock, 0, byte(100+r.random.IntN(100)), [3]byte{}, nil)
	finish := func() {
		for range extensions {
			r.device.Faults(0).Inject(earlier.AppendReply(nil, wire.TimeExtension, 1, 0, nil))
			time.Sleep(gap)
		}
		r.device.Faults(0).Inject(earlier.AppendReply(nil, wire.Active, 0, 0, []byte{0x90, 0}))
	}
	r.faults = append(r.faults, fault.Fault{Kind: fault.Late, Delay: (extensions + 1) * gap, Match: func([]byte) bool {
		go finish()
		return true
	}})
}

func (r *drawnReader) useGeneric(features ccid.Features, atr string) *ccid.Descriptor {
	r.profile = generic.Profile(ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752, MaxDataRate: 344086,
		MaxIFSD: 254, Features: features, MaxCCIDMessageLength: 271, MaxCCIDBusySlots: 1,
	})
	r.profile.ID, r.atr, r.generic = anyReader.ID, testutil.Hex(atr), &generic.Options{}
	return &r.profile.Interfaces[0].Descriptor
}

func (r *drawnReader) drawACR122U() {
	r.useGeneric(0x00020040, "").Protocols = 2
	r.profile.ID, r.profile.BCDDevice = acr122U, pick[uint16](r, 0x0207, 0x0210, 0x0214)
	r.profile.Interfaces[0].Slots[0].Role, r.contactless = readers.Contactless, true
	r.generic.BareReplies = true
	r.faults = append(r.faults, fault.Fault{Kind: fault.WrongSeq, Times: fault.Always, Match: func(m []byte) bool {
		return len(m) > usbdev.PacketSize
	}})
	r.script = append(r.script, bareReplyStep, longCommandStep)
}

func (r *drawnReader) drawKeypad() {
	r.useGeneric(pick[ccid.Features](r, 0x00010030, 0x00010230, 0x000100BA), fastT1).PINSupport = 3
	r.generic.KeypadStatus = []byte{0x67, 0x00}
	r.generic.RefusesWarmReset = r.has(2, "no power-on of an active card")
	r.habits = generic.Card{AbortsChain: true, AbortAnswer: []byte{0x6A, 0x80}}
	r.script = append(r.script, keypadStep, abortedChainStep)
}

func (r *drawnReader) drawT0Reader() {
	r.useGeneric(pick[ccid.Features](r, 0x000100BA, 0x000100B2), fastT0)
	if r.has(2, "specific mode, SetParameters refused") {
		r.atr = testutil.Hex(specificModeATR)
		r.generic.RefusesParameters, r.generic.ParametersError = true, wire.BadData
	}
	r.generic.RefusesWarmReset = r.has(2, "no power-on of an active card")
	r.script = append(r.script, longCommandStep)
	if r.long && r.has(4, "key generation") {
		r.script = append(r.script, slowCardStep(r.millis(95_000, 120_000)))
	}
}

func (r *drawnReader) drawToken() {
	if r.usb.Protocol = usbdev.ICCDB; r.has(2, "ICCD version A") {
		r.usb.Protocol = usbdev.ICCDA
		r.useGeneric(0x00010840, "3B 00")
	} else {
		r.useGeneric(0x00020840, fastT1)
	}
	r.profile.Interfaces[0].Events, r.generic.Token = false, true
	r.script = append(r.script, longCommandStep)
}

// insert puts in a new card, in place of any other.
func (r *drawnReader) insert() error {
	if r.card = isocard.New(r.atr); r.contactless {
		r.card = isocard.NewContactless(testutil.Hex(suite.UID))
	}
	var card virtual.Card = r.card
	if r.generic != nil && !r.contactless {
		r.habits.Card = r.card
		card = r.habits
	}
	return r.device.Faults(0).Firmware().Insert(r.slot, card)
}

func (r *drawnReader) String() string {
	return fmt.Sprintf("%04X slot %d, features %X, %q, %+v", r.profile.ID, r.slot,
		uint32(r.profile.Interfaces[0].Descriptor.Features), r.oddities, *r.usb.Timing)
}
