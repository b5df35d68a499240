package bluez

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"goifd/internal/rig/testutil"
)

func TestAnAttemptToConnectIsNeverCalledOff(t *testing.T) {
	for name, answer := range map[string]func(*fake) func(*dbus.Message){
		"the kernel ends it": func(f *fake) func(*dbus.Message) { return f.failWith("Failed", "le-connection-abort-by-local") },
		"it outlasts us": func(*fake) func(*dbus.Message) {
			connectTimeout = 50 * time.Millisecond
			return func(*dbus.Message) {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer func(usual time.Duration) { connectTimeout = usual }(connectTimeout)
			f := newFake(t, func(f *fake) { f.on["Connect"] = answer(f) })
			_, err := Connect(t.Context(), "", fakeAddress)
			if away, ok := errors.AsType[Away](err); !ok || !away.Routine() {
				t.Errorf("got %v", err)
			}
			f.expectCalls(t, "Connect")
		})
	}
}

func TestAKilledProcessesAttemptIsTakenOver(t *testing.T) {
	f := newFake(t, func(f *fake) {
		f.on["Connect"] = func(call *dbus.Message) {
			f.failWith("Failed", "Operation already in progress")(call)
			f.connected = true
		}
	})
	d, err := Connect(t.Context(), "", fakeAddress)
	testutil.Must(t, err)
	d.Close()
	f.expectCalls(t, "Connect Disconnect")
}

func TestALinkThatNobodyHoldsIsMadeAnew(t *testing.T) {
	f := newFake(t, func(f *fake) { f.connected = true })
	d, err := Connect(t.Context(), "", fakeAddress)
	testutil.Must(t, err)
	d.Close()
	f.expectCalls(t, "Disconnect Connect Disconnect")
}

func TestStoppingLeavesNoAttemptBehind(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	f := newFake(t, func(f *fake) { f.on["Connect"] = func(*dbus.Message) { cancel() } })
	if _, err := Connect(ctx, "", fakeAddress); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	f.expectCalls(t, "Connect Disconnect")
}

func TestNotPermittedIsToldApart(t *testing.T) {
	for _, method := range []string{"StartNotify", "AcquireNotify"} {
		for text, want := range map[string]error{"Not paired": ErrNotPaired, "Notify acquired": ErrInUse, "Write not permitted": nil} {
			f := newFake(t, func(f *fake) { f.on[method] = f.failWith("NotPermitted", text) })
			d, err := Connect(t.Context(), "", fakeAddress)
			testutil.Must(t, err)
			_, err = d.AcquireNotify(t.Context(), ACR3901Replies)
			d.Close()
			for _, cause := range []error{nil, ErrNotPaired, ErrInUse} {
				if errors.Is(err, cause) != (cause != nil && errors.Is(want, cause)) {
					t.Errorf("%s with %q gives %v", method, text, err)
				}
			}
			if errors.Is(want, ErrInUse) {
				f.expectCalls(t, "Connect") // the link is the other program's
			} else {
				f.expectCalls(t, "Connect Disconnect")
			}
		}
	}
}

func TestALinkThatEndsAtTheSubscriptionTwiceMeansNotPaired(t *testing.T) {
	for drops, want := range map[int]error{1: nil, 2: ErrNotPaired} {
		f := newFake(t, func(f *fake) {
			f.on["StartNotify"] = func(call *dbus.Message) {
				if drops--; drops < 0 {
					f.reply(call)
					return
				}
				f.connected = false
				f.failWith("Failed", "Operation failed with ATT error: 0x0e")(call)
			}
		})
		d, err := Connect(t.Context(), "", fakeAddress)
		testutil.Must(t, err)
		if err := d.admit(t.Context(), ACR3901Replies); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		d.Close()
		f.expectCalls(t, "Connect Connect Disconnect")
	}
}

func TestPairing(t *testing.T) {
	p := Pairing{Address: fakeAddress, Guarded: ACR3901Replies, Passkey: func() (uint32, error) { return 4711, nil }}
	expect := func(t *testing.T, p Pairing, want bool, wantErr error) {
		t.Helper()
		if paired, err := p.Run(t.Context()); paired != want || !errors.Is(err, wantErr) {
			t.Errorf("got %t, %v", paired, err)
		}
	}
	t.Run("is left out unless the reader asks", func(t *testing.T) {
		f := newFake(t, func(*fake) {})
		expect(t, p, false, nil)
		f.expectCalls(t, "Connect Disconnect")
	})
	t.Run("gives the passkey to this reader alone", func(t *testing.T) {
		var own, other *dbus.Message
		f := newFake(t, func(f *fake) {
			f.on["StartNotify"] = f.failWith("NotPermitted", "Not paired")
			f.on["Pair"] = func(call *dbus.Message) {
				other, own = f.ask("RequestPasskey", fakeDevice+"0"), f.ask("RequestPasskey", fakeDevice)
				f.reply(call)
			}
		})
		expect(t, p, true, nil)
		f.expectCalls(t, "Connect RemoveDevice Connect Pair Disconnect")
		if own == nil || !slices.Equal(own.Body, []any{uint32(4711)}) || other.Type != dbus.TypeError {
			t.Errorf("the agent answered %v and %v", own, other)
		}
	})
	t.Run("can be demanded, and can fail", func(t *testing.T) {
		f := newFake(t, func(f *fake) { f.on["Pair"] = f.failWith("AuthenticationFailed", "Authentication Failed") })
		p.Always = true
		expect(t, p, false, ErrPairingFailed)
		f.expectCalls(t, "RemoveDevice Connect Pair Disconnect")
	})
}
