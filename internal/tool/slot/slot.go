// Package slot asks pcscd about its slots, and finds the one that a user means.
package slot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

// Slot is what PC/SC calls a reader. The fields after Ours are empty unless goifd drives it.
type Slot struct {
	Name   string
	State  pcsc.State
	ATR    []byte
	Busy   bool   // another program has it, so it could not be asked
	Denied bool   // polkit keeps this user from it, so it could not be asked
	Node   string // the usbfs file, if the driver tells

	Ours     bool
	Online   bool           // goifd has a link to it
	Model    *readers.Model // never nil
	Role     string
	Identity string
}

// HasCard reports whether a card is in, be it mute.
func (s Slot) HasCard() bool { return s.State.Has(pcsc.StatePresent) }

// InUse reports whether a program is connected to the card.
func (s Slot) InUse() bool { return s.State&(pcsc.StateInUse|pcsc.StateExclusive) != 0 }

// Unasked reports whether nothing is known of the slot's driver.
func (s Slot) Unasked() bool { return s.Busy || s.Denied }

// ErrStuck says that pcscd accepts a connection and then says nothing, as it does while a driver
// hangs in opening a reader.
var ErrStuck = errors.New("pcscd does not answer")

// Establish is pcsc.Establish, but gives up on a stuck pcscd.
func Establish() (*pcsc.Context, error) {
	const patience = 10 * time.Second
	var ctx *pcsc.Context
	done := make(chan error, 1)
	go func() {
		var err error
		ctx, err = pcsc.Establish()
		done <- err
	}()
	select {
	case err := <-done:
		return ctx, err
	case <-time.After(patience):
		return nil, fmt.Errorf("%w within %v", ErrStuck, patience)
	}
}

// All describes every slot that pcscd has.
func All() ([]Slot, error) {
	ctx, err := Establish()
	if err != nil {
		return nil, err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	return Describe(names)
}

// Describe asks each of the named slots in turn. It powers no card and sends nothing to one.
func Describe(names []string) (slots []Slot, err error) {
	for _, name := range names {
		state, err := State(name)
		if errors.Is(err, pcsc.ErrUnknownReader) {
			continue // unplugged meanwhile
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		s, err := Slot{Name: name, State: state.State, ATR: state.ATR, Model: readers.Unknown}.ask()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		slots = append(slots, s)
	}
	return slots, nil
}

// State returns what pcscd knows of a slot. It takes a new context for each try, since a lost step spoils one.
func State(name string) (state pcsc.ReaderState, err error) {
	for range 5 {
		var ctx *pcsc.Context
		if ctx, err = Establish(); err != nil {
			break
		}
		state, err = ctx.State(name)
		_ = ctx.Release() // nothing was connected
		if !LostStep(state, err) {
			break
		}
	}
	return state, err
}

// LostStep reports whether libpcsclite 2.5.1 may have taken an event for pcscd's reply, as it does if one
// comes in the middle of SCardGetStatusChange. It then fails, or misses a reader that is there.
func LostStep(state pcsc.ReaderState, err error) bool {
	return errors.Is(err, pcsc.ErrUnsupported) || errors.Is(err, pcsc.ErrUnknownReader) || state.State.Has(pcsc.StateUnknown)
}

func (s Slot) ask() (Slot, error) {
	known, err := Visit(s, pcsc.Direct, func(reader *pcsc.Card) (Slot, error) { return s.withAttributes(reader), nil })
	if err == nil {
		return known, nil
	}
	s.Busy, s.Denied = errors.Is(err, pcsc.ErrSharingViolation), errors.Is(err, pcsc.ErrAccessDenied)
	if errors.Is(err, pcsc.ErrNoService) {
		return s, err
	}
	return s, nil
}

func (s Slot) withAttributes(reader *pcsc.Card) Slot {
	attribute := func(tag codes.Attribute) string {
		value, _ := reader.Attribute(tag)
		return string(value)
	}
	const usbChannel = 0x0020
	id := []byte(attribute(codes.ChannelID))
	if s.Online = len(id) >= 4; s.Online && binary.NativeEndian.Uint32(id)>>16 == usbChannel {
		at := binary.NativeEndian.Uint32(id)
		s.Node = fmt.Sprintf("/dev/bus/usb/%03d/%03d", byte(at>>8), byte(at))
	}
	if s.Ours = attribute(codes.Driver) == "goifd"; s.Ours {
		s.Role, s.Identity = attribute(codes.SlotRole), attribute(codes.Identity)
		if m := readers.ByKey(attribute(codes.Model)); m != nil {
			s.Model = m
		}
	}
	return s
}

// pcscd ends each name with two numbers: one for the reader, one for its slot.
const numberSuffix = len(" 00")

// BaseName returns the name without those numbers.
func (s Slot) BaseName() string { return s.Name[:max(0, len(s.Name)-2*numberSuffix)] }

// SameUnit reports whether both slots are in one physical reader.
func (s Slot) SameUnit(other Slot) bool {
	if s.Identity != "" && other.Identity != "" {
		return s.Identity == other.Identity
	}
	return s.Name[:max(0, len(s.Name)-numberSuffix)] == other.Name[:max(0, len(other.Name)-numberSuffix)]
}
