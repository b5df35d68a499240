package ifd

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fakeusb"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	"goifd/readers"
	"goifd/virtual"
)

// The ATRs of the cards in these tests. Each offers TA1 96h.
const (
	atrT0   = "3B 10 96"
	atrT1   = "3B 90 96 81 31 40 45 B3"    // IFSC 64
	atrCRC  = "3B 90 96 81 71 FE 45 01 4C" // IFSC 254
	atrDual = "3B 90 96 80 01 87"
)

var levelFeatures = map[readers.Level]ccid.Features{
	readers.LevelCharacter:    0x00000030,
	readers.LevelTPDU:         0x00010030,
	readers.LevelShortAPDU:    0x000204BA,
	readers.LevelExtendedAPDU: 0x000404BA,
}

func profileAt(level readers.Level) virtual.Profile {
	p := generic.Profile(ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752, MaxDataRate: 344086,
		MaxIFSD: 254, Features: levelFeatures[level], MaxCCIDMessageLength: 271, PINSupport: 3, MaxCCIDBusySlots: 1,
	})
	p.ID = readers.ID{Vendor: 0x1209, Product: 0x0001}
	return p
}

// strictRig is a rig over USB whose reader fails the test for any breach of ISO 7816-3 or CCID.
type strictRig struct {
	*rig
	reader *generic.Reader
}

func runStrict(t *testing.T, profile virtual.Profile, options generic.Options, usb usbdev.Options, test func(strictRig)) {
	t.Helper()
	run(t, inProcess, profile, usb, func(r *rig) {
		reader, bus := generic.New(profile, options), &fakeusb.Bus{}
		r.usb = bus.Plug(usbdev.New(usb, reader), usb.HIDInterfaces)
		r.firmware, r.faults, r.name = reader.Firmware(), r.usb.Faults(0), r.usb.Name(usb.HIDInterfaces)
		r.resolve = func(name string) (*source, error) { return resolve(name, bus) }
		defer r.usb.Close()
		defer r.closeAll()
		test(strictRig{r, reader})
		if violations := reader.Violations(); len(violations) > 0 {
			r.Errorf("the reader saw %q", violations)
		}
	})
}

// atEachLevel runs a test with a reader of each of the levels, or of all.
func atEachLevel(t *testing.T, test func(strictRig, readers.Level), levels ...readers.Level) {
	t.Helper()
	for level := readers.LevelCharacter; level <= readers.LevelExtendedAPDU; level++ {
		if len(levels) == 0 || slices.Contains(levels, level) {
			t.Run(level.String(), func(t *testing.T) {
				runStrict(t, profileAt(level), generic.Options{}, usbdev.Options{}, func(r strictRig) { test(r, level) })
			})
		}
	}
}

// use puts a card with the habits into a slot, opens the reader if need be, and connects.
func (r strictRig) use(lun Lun, atr string, protocol ccid.Protocol, habits generic.Card) {
	r.Helper()
	r.card = isocard.New(hex(atr))
	habits.Card = r.card
	r.must(r.firmware.Insert(lun.slot(), habits))
	if _, err := r.slot(0); err != nil {
		r.open()
	}
	time.Sleep(time.Second) // of the fake clock, for the event to arrive
	r.reset(lun, protocol)
}

func (r strictRig) reset(lun Lun, protocol ccid.Protocol) {
	r.Helper()
	r.present(lun)
	_, err := r.PowerUp(lun, make([]byte, 33))
	r.must(cmp.Or(err, r.SetProtocol(lun, protocol)))
}

// echoOf returns a command with n bytes of data and no Le, and the test card's response.
func echoOf(n int) (command, response []byte) {
	command = []byte{0x80, 0xD2, 0, 0, byte(n)}
	if n > 255 {
		command = []byte{0x80, 0xD2, 0, 0, 0, byte(n >> 8), byte(n)}
	}
	return append(command, isocard.Pattern(n)...), append(isocard.Pattern(n), 0x90, 0)
}

func (r strictRig) echoes(lun Lun, n int) {
	r.Helper()
	command, response := echoOf(n)
	r.expect(lun, command, response)
}

// refuses checks that a command fails without reaching the card.
func (r strictRig) refuses(lun Lun, command []byte) {
	r.Helper()
	before := r.card.Runs()
	if got, err := r.send(lun, command); err == nil || r.card.Runs() != before {
		r.Fatalf("%d bytes gave %.20X, %v, and ran %d times", len(command), got, err, r.card.Runs()-before)
	}
}
