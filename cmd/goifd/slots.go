package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

// How long a slot may take to describe itself. pcscd holds a connection back for as long as another
// program keeps a transaction open.
const (
	idleWait = 5 * time.Second
	busyWait = 1500 * time.Millisecond
)

// slot is what PC/SC calls a reader. The fields after ours are empty unless goifd drives it.
type slot struct {
	name  string
	state pcsc.State
	atr   []byte
	busy  bool   // another program has it, so it could not be asked
	node  string // the usbfs file, if the driver tells

	ours     bool
	online   bool           // goifd has a link to it
	model    *readers.Model // never nil
	role     string
	identity string
	device   string
}

func (s slot) hasCard() bool { return s.state.Has(pcsc.StatePresent) }

func (s slot) inUse() bool { return s.state&(pcsc.StateInUse|pcsc.StateExclusive) != 0 }

// connectPCSCD is pcsc.Establish with an error that says what to do.
func connectPCSCD() (*pcsc.Context, error) {
	ctx, err := pcsc.Establish()
	if err != nil {
		return nil, askDoctor(err)
	}
	return ctx, nil
}

func askDoctor(err error) error { return fmt.Errorf(`%w; "goifd doctor" finds out why`, err) }

// describeSlots asks each of the named slots. It powers no card and sends nothing to one.
// They take turns, because libpcsclite 1.9 can crash when one thread disconnects during another's call.
func describeSlots(ctx *pcsc.Context, names []string) (slots []slot, err error) {
	for _, name := range names {
		state, err := ctx.State(name)
		if errors.Is(err, pcsc.ErrUnknownReader) {
			continue // unplugged meanwhile
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		s, err := slot{name: name, state: state.State, atr: state.ATR, model: readers.Unknown}.ask()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		slots = append(slots, s)
	}
	return slots, nil
}

// ask uses a context of its own, and abandons it if the slot is busy. pcscd clears that up when the
// tool exits, and leaves the card alone.
func (s slot) ask() (slot, error) {
	ctx, err := pcsc.Establish()
	if err != nil {
		return s, err
	}
	var reader *pcsc.Card
	answer := make(chan slot, 1)
	go func() {
		var err error
		known := s
		if reader, err = ctx.Connect(s.name, pcsc.Direct, pcsc.NoProtocol); err == nil {
			known = s.withAttributes(reader)
		}
		known.busy = errors.Is(err, pcsc.ErrSharingViolation)
		answer <- known
	}()
	wait := idleWait
	if s.inUse() {
		wait = busyWait
	}
	select {
	case known := <-answer:
		if reader != nil {
			_ = reader.Disconnect(pcsc.Leave) // the reader may have gone
		}
		return known, ctx.Release()
	case <-time.After(wait):
		busy := s
		busy.busy = true
		return busy, nil
	}
}

func (s slot) withAttributes(reader *pcsc.Card) slot {
	attribute := func(tag codes.Attribute) string {
		value, _ := reader.Attribute(tag)
		return string(value)
	}
	const usbChannel = 0x0020
	id := []byte(attribute(codes.ChannelID))
	if s.online = len(id) >= 4; s.online && binary.NativeEndian.Uint32(id)>>16 == usbChannel {
		at := binary.NativeEndian.Uint32(id)
		s.node = fmt.Sprintf("/dev/bus/usb/%03d/%03d", byte(at>>8), byte(at))
	}
	if s.ours = attribute(codes.Driver) == "goifd"; s.ours {
		s.role, s.identity, s.device = attribute(codes.SlotRole), attribute(codes.Identity), attribute(codes.Device)
		if m := readers.ByKey(attribute(codes.Model)); m != nil {
			s.model = m
		}
	}
	return s
}

// pcscd ends each name with two numbers: one for the reader, one for its slot.
const numberSuffix = len(" 00")

func (s slot) baseName() string { return s.name[:max(0, len(s.name)-2*numberSuffix)] }

// sameUnit reports whether both slots are in one physical reader.
func (s slot) sameUnit(other slot) bool {
	if s.identity != "" && other.identity != "" {
		return s.identity == other.identity
	}
	return s.name[:max(0, len(s.name)-numberSuffix)] == other.name[:max(0, len(other.name)-numberSuffix)]
}
