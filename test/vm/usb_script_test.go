//go:build vm

package vm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	wire "goifd/internal/wire/fwmsg"
)

// errWrongReply is worse than a failure: the client was misled.
var errWrongReply = errors.New("a wrong reply")

func exchange(connection *pcsc.Card, command, want []byte) error {
	got, err := connection.Transmit(command)
	if err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("%w: %.8X gave %.20X, want %.20X", errWrongReply, command, got, want)
	}
	return err
}

// charge runs a debit, whose reply shows that it ran once and is no earlier command's.
func charge(connection *pcsc.Card, card *isocard.Card) error {
	want := append(binary.BigEndian.AppendUint32(nil, uint32(card.Debits()+1)), 0x90, 0)
	return exchange(connection, testutil.Hex(debit), want)
}

// step is one part of a client's script, which knows the right answers. It starts with the card in.
type step struct {
	name  string
	run   func(*visit) error
	takes time.Duration // if that is more than a moment
}

// visit is a client at a drawn reader.
type visit struct {
	*drawnReader
	name       string
	ctx        *pcsc.Context
	connection *pcsc.Card
}

// connected makes a step that starts in a session that has had an answer, and must get one afterwards.
func connected(name string, run func(*visit) error) step {
	return step{name: name, run: func(v *visit) error {
		return inOrder(v.awaitCard, v.connect, v.charge, func() error { return run(v) }, v.charge)
	}}
}

func inOrder(parts ...func() error) error {
	for i, part := range parts {
		if err := part(); err != nil {
			return fmt.Errorf("part %d: %w", i+1, err)
		}
	}
	return nil
}

func (v *visit) connect() error { return v.connectAs(pcsc.Shared, pcsc.AnyProtocol) }

func (v *visit) connectAs(mode pcsc.ShareMode, protocols pcsc.Protocol) (err error) {
	v.disconnect()
	v.connection, err = v.ctx.Connect(v.name, mode, protocols)
	return err
}

func (v *visit) disconnect() {
	if v.connection != nil {
		_ = v.connection.Disconnect(pcsc.Leave) // the card may be gone
		v.connection = nil
	}
}

func (v *visit) charge() error { return charge(v.connection, v.card) }

// await has no limit of its own, since its step has one.
func (v *visit) await(ok func(pcsc.State) bool) error {
	for states := []pcsc.ReaderState{{Reader: v.name}}; ; {
		switch err := v.ctx.StatusChange(states, 500*time.Millisecond); {
		case errors.Is(err, pcsc.ErrTimeout):
			states[0].State = pcsc.StateUnaware // the library does not compare event counts with a zero
		case err != nil:
			return err
		case states[0].State.Has(pcsc.StateUnknown):
			return pcsc.ErrUnknownReader
		case ok(states[0].State):
			return nil
		}
	}
}

func (v *visit) awaitCard() error {
	return v.await(func(s pcsc.State) bool { return s.Has(pcsc.StatePresent) })
}

// lapse gives the driver time to act on a notice, rightly or wrongly.
func (v *visit) lapse() { time.Sleep(v.usb.Timing.Interval + 300*time.Millisecond) }

// tap takes the card out until pcscd shows that, and puts in another.
func (v *visit) tap() error {
	v.device.Faults(0).Firmware().Remove(v.slot)
	err := v.await(func(s pcsc.State) bool { return s.Has(pcsc.StateEmpty) })
	return errors.Join(err, v.insert(), v.awaitCard())
}

var firstClientStep = step{name: "the first client", run: func(v *visit) error {
	return inOrder(v.connect, v.charge, func() error { v.lapse(); return v.charge() })
}}

var tapStep = connected("another card", func(v *visit) error { return inOrder(v.tap, v.connect) })

var swapStep = connected("a swap in one instant", func(v *visit) error {
	before, err := v.ctx.State(v.name)
	if err := errors.Join(err, v.insert()); err != nil {
		return err
	}
	if err := v.await(func(s pcsc.State) bool { return s.Has(pcsc.StatePresent) && s.Events() > before.State.Events() }); err != nil {
		return err
	}
	if _, err := v.connection.Transmit(testutil.Hex(debit)); err == nil || v.card.Debits() > 0 {
		return fmt.Errorf("%w: the old session reached the new card", errWrongReply)
	}
	return v.connect()
})

var (
	resetStep   = connected("a reset", func(v *visit) error { return v.restart(pcsc.Reset) })
	repowerStep = connected("power off and on", func(v *visit) error { return v.restart(pcsc.Unpower) })
)

func (v *visit) restart(how pcsc.Disposition) error {
	before := v.card.Resets()
	err := v.connection.Reconnect(pcsc.Shared, pcsc.AnyProtocol, how)
	if err == nil && v.card.Resets() == before {
		return errors.New("the card was not reset")
	}
	return err
}

func staleNoticeStep(present bool) step {
	bits := byte(2)
	if present {
		bits = 3
	}
	return connected(fmt.Sprintf("a stale notice 50 %02X", bits), func(v *visit) error {
		v.device.Faults(0).Inject([]byte{wire.NotifySlotChange, bits << (2 * v.slot)})
		v.lapse()
		if v.contactless && v.settings == "" { // where a driver may take it for a swap
			return inOrder(v.awaitCard, v.connect)
		}
		return nil
	})
}

var noiseStep = connected("EPROTO on the interrupt endpoint", func(v *visit) error {
	v.device.Glitch(v.device.Endpoints(0).Interrupt, unix.EPROTO, 1)
	v.lapse()
	return nil
})

func extensionStep(kind byte) step {
	return connected(fmt.Sprintf("a time extension of type %02X", kind), func(v *visit) error {
		faults := v.device.Faults(0)
		faults.Script(fault.Fault{Kind: fault.Rewrite, On: wire.XfrBlock, Rewrite: func(command, reply []byte) [][]byte {
			time.AfterFunc(1500*time.Millisecond, func() { faults.Inject(reply) })
			m := wire.Message(command)
			return [][]byte{wire.Append(nil, kind, m.Slot(), m.Seq(), [3]byte{wire.TimeExtension, 1, 0}, nil)}
		}})
		return v.charge()
	})
}

func slowCardStep(takes time.Duration) step {
	s := connected("a T=0 command that takes minutes", func(v *visit) error {
		v.device.Faults(0).Script(fault.Fault{Kind: fault.Late, On: wire.XfrBlock, Delay: takes})
		return v.charge()
	})
	s.takes = takes
	return s
}

var directModeStep = connected("T=1 after an APDU in direct mode", func(v *visit) error {
	v.disconnect()
	if err := inOrder(v.tap, func() error { return v.connectAs(pcsc.Direct, pcsc.NoProtocol) }); err != nil {
		return err
	}
	_, _ = v.connection.Transmit(testutil.Hex("FF 00 48 00 00")) // libnfc's first; only its after-effect counts
	err := v.connectAs(pcsc.Shared, pcsc.T1)
	if err == nil && v.connection.Protocol() != pcsc.T1 {
		return fmt.Errorf("the client got protocol %d", v.connection.Protocol())
	}
	return err
})

var bareReplyStep = connected("a reply with no status word", func(v *visit) error {
	got, err := v.connection.Transmit(testutil.Hex("FF 00 51 7F 00"))
	if err == nil && !bytes.Equal(bytes.TrimSuffix(got, []byte{0x90, 0}), []byte{0x7F}) {
		return fmt.Errorf("%w: % X", errWrongReply, got)
	}
	return err
})

func (v *visit) update(size int, status ...byte) error {
	return exchange(v.connection, append([]byte{0, 0xD6, 0, 0, byte(size)}, isocard.Pattern(size)...), status)
}

var longCommandStep = connected("commands of several packets", func(v *visit) error {
	long := func() error { return v.update(100, 0x90, 0) }
	return inOrder(long, long, v.charge, long)
})

var abortedChainStep = connected("a card that aborts a chain and answers", func(v *visit) error {
	return inOrder(v.tap, v.connect, func() error { return v.update(200, v.habits.AbortAnswer...) })
})

var keypadStep = connected("the keypad's own status", func(v *visit) error {
	got, err := v.connection.Control(codes.VerifyPIN, testutil.Hex("00 00 82 04 00 0404 02 01 0904 00 000000 09000000 0020000104 FFFFFFFF"))
	if err == nil && !bytes.Equal(got, v.generic.KeypadStatus) {
		return fmt.Errorf("%w: % X", errWrongReply, got)
	}
	return err
})

var boundariesStep = connected("replies that end with a packet", func(v *visit) error {
	for _, size := range []int{200, 52, 200, 116, 200, 48} { // 48 for a T=1 block
		if err := exchange(v.connection, []byte{0x80, 0xE0, 0, 0, byte(size)}, append(isocard.Pattern(size), 0x90, 0)); err != nil {
			return err
		}
	}
	return nil
})
