package bluez

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"runtime"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"goifd/internal/rig/testutil"
)

// A connection of godbus's own panics at this signal, on a goroutine that nobody can guard.
func TestASignalWithoutItsArgumentEndsNothing(t *testing.T) {
	newFake(t, func(f *fake) {
		f.on["Hello"] = func(call *dbus.Message) {
			signal := newCall(":1.2", "/", "org.freedesktop.DBus.NameAcquired")
			signal.Type, signal.Headers[dbus.FieldSender] = dbus.TypeSignal, dbus.MakeVariant("org.freedesktop.DBus")
			_, _ = f.send(signal)
			f.reply(call, ":1.2")
		}
	})
	d, err := Connect(t.Context(), "", fakeAddress)
	testutil.Must(t, err)
	defer d.Close()
	stacks := make([]byte, 1<<20)
	if stacks = stacks[:runtime.Stack(stacks, true)]; bytes.Contains(stacks, []byte("created by github.com/godbus")) {
		t.Errorf("godbus runs a goroutine:\n%s", stacks)
	}
}

func TestAPanicWhileServingTheBusBecomesAnError(t *testing.T) {
	newFake(t, func(f *fake) { f.on["Pair"] = func(*dbus.Message) { f.ask("RequestPasskey", fakeDevice) } })
	p := Pairing{Address: fakeAddress, Always: true, Passkey: func() (uint32, error) { panic("a defect") }}
	if _, err := p.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "internal error in D-Bus: a defect") {
		t.Errorf("got %v", err)
	}
}

func TestAGarbledMessageIsAnError(t *testing.T) {
	for _, fill := range []byte{0x00, 0xFF} {
		newFake(t, func(f *fake) {
			f.on["GetManagedObjects"] = func(*dbus.Message) { _ = f.write(bytes.Repeat([]byte{fill}, 64)) }
		})
		if _, err := CheckAdapter(t.Context(), ""); !errors.Is(err, errGarbled) {
			t.Errorf("got %v", err)
		}
	}
}

func TestALateReplyAnswersNoOtherCall(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	newFake(t, func(f *fake) {
		var late *dbus.Message
		f.on["First"] = func(call *dbus.Message) { late = call; cancel() }
		f.on["Second"] = func(call *dbus.Message) { f.reply(late, "first"); f.reply(call, "second") }
	})
	b, err := openBus(ctx)
	testutil.Must(t, err)
	defer b.close()
	var got string
	first := b.call(ctx, "/", "a.b.First").Err
	if err := b.call(t.Context(), "/", "a.b.Second").Store(&got); !errors.Is(first, context.Canceled) || got != "second" {
		t.Errorf("got %v, then %q, %v", first, got, err)
	}
}

func FuzzMessages(f *testing.F) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		var b bytes.Buffer
		m := newCall(service, "/", "a.b.C", "text", properties{"UUID": dbus.MakeVariant([]byte{1})})
		m.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(m.Body...))
		testutil.Must(f, m.EncodeTo(&b, order))
		f.Add(b.Bytes())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		s := &socket{in: b}
		if m, err := s.next(); (m != nil) != (len(s.in) < len(b)) || m != nil && err != nil || s.taken != 0 {
			t.Errorf("got %v, %v, with %d of %d bytes left", m, err, len(s.in), len(b))
		}
	})
}
