package ifd

import (
	"errors"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
)

func withToken(t *testing.T, version usbdev.Protocol, features ccid.Features, test func(strictRig)) {
	t.Helper()
	p := generic.Profile(ccid.Descriptor{
		VoltageSupport: 1, Protocols: 3, DefaultClock: 3580, DataRate: 9600, MaxDataRate: 9600,
		MaxIFSD: 254, Features: features, MaxCCIDMessageLength: 261, MaxCCIDBusySlots: 1,
	})
	p.Interfaces[0].Events = false
	runStrict(t, p, generic.Options{Token: true}, usbdev.Options{Protocol: version}, test)
}

func forBothICCDVersions(t *testing.T, features ccid.Features, test func(strictRig)) {
	t.Helper()
	t.Run("A", func(t *testing.T) { withToken(t, usbdev.ICCDA, features, test) })
	t.Run("B", func(t *testing.T) { withToken(t, usbdev.ICCDB, features, test) })
}

func TestTokensAtCharacterLevel(t *testing.T) {
	forBothICCDVersions(t, 0x00000840, func(r strictRig) {
		r.use(0, atrT0, ccid.T0, generic.Card{})
		r.runsAllFourCasesOfT0()
	})
}

func TestTokensChain(t *testing.T) {
	forBothICCDVersions(t, 0x00040840, func(r strictRig) {
		r.use(0, atrT1, ccid.T1, generic.Card{})
		for _, n := range []int{1, 255, 256, 259, 260, 515, 5000} {
			r.echoes(0, n)
		}
	})
}

func TestASlowTokenIsPolledAndAnIdleOneLeftAlone(t *testing.T) {
	forBothICCDVersions(t, 0x00020840, func(r strictRig) {
		r.settings.Timeout = time.Second
		r.use(0, atrT1, ccid.T1, generic.Card{})
		r.faults.Script(fault.Fault{Kind: fault.Late, On: wire.XfrBlock, Delay: 5 * time.Second})
		r.works(0)
		before := len(r.faults.Commands())
		time.Sleep(time.Minute)
		if got := len(r.faults.Commands()) - before; got != 0 {
			r.Errorf("%d commands at idle", got)
		}
		r.usb.Unplug()
		if _, err := r.send(0, hex("80 30 00 00")); !errors.Is(err, ccid.ErrUnplugged) {
			r.Errorf("after unplugging: %v", err)
		}
	})
}

func TestATokenThatNeverFinishesIsResetAndTheCommandNotRepeated(t *testing.T) {
	forBothICCDVersions(t, 0x00020840, func(r strictRig) {
		r.settings.Timeout, r.settings.MaxCommandTime = time.Second, 2*time.Second
		r.use(0, atrT1, ccid.T1, generic.Card{})
		pcscd := r.watch(0)
		r.faults.Script(fault.Fault{Kind: fault.Swallow, On: wire.XfrBlock})
		if _, err := r.send(0, hex("80 40 00 00 04")); !errors.Is(err, ccid.ErrTimeout) {
			r.Fatalf("got %v", err)
		}
		pcscd.await("-+")
		r.reset(0, ccid.T1)
		r.expect(0, hex("80 42 00 00 04"), hex("00 00 00 01 90 00"))
	})
}
