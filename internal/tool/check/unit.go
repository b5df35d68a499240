package check

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/internal/wire/codes"
	"goifd/internal/wire/trace"
)

// Unit is the slots of one reader that goifd drives, those that another program holds included.
type Unit []slot.Slot

// Units sorts slots into readers, and returns those of which a slot is chosen.
func Units(all []slot.Slot, choice slot.Choice) (units []Unit) {
	chosen := choice.Among(all)
	for _, s := range all {
		has := func(u Unit) bool { return s.SameUnit(u.first()) }
		if s.Ours && !slices.ContainsFunc(units, has) {
			units = append(units, Unit{s})
		}
	}
	for i, u := range units {
		known := slices.DeleteFunc(slices.Clone(all), func(s slot.Slot) bool { return !s.Ours || !s.SameUnit(u[0]) })
		units[i] = slices.DeleteFunc(slices.Clone(all), func(s slot.Slot) bool { return !slices.ContainsFunc(known, s.SameUnit) })
	}
	return slices.DeleteFunc(units, func(u Unit) bool {
		return !slices.ContainsFunc(chosen, func(c slot.Slot) bool {
			return slices.ContainsFunc(u, func(s slot.Slot) bool { return s.Name == c.Name })
		})
	})
}

// Choose returns the one reader that is meant.
func Choose(ctx *pcsc.Context, choice slot.Choice) (Unit, error) {
	all, err := slot.All()
	if err != nil {
		return nil, err
	}
	if units := Units(all, choice); len(units) == 1 {
		return units[0], nil
	}
	return choice.Unit(ctx) // it says why not
}

// first returns a slot that could be asked.
func (u Unit) first() slot.Slot { return slot.Prefer(u, func(s slot.Slot) bool { return s.Ours })[0] }

// Link returns "usb", "serial", "tcp", "ble" or "virtual".
func (u Unit) Link() string {
	link, _, _ := strings.Cut(u.first().Identity, ":")
	return link
}

// Recording returns what the driver's flight recorder holds of each of the reader's interfaces, with
// the ATRs cut down by impersonal. The error is for those that it could not read.
func (u Unit) Recording() (traces []*trace.Trace, failure error) {
	var done []slot.Slot
	for _, s := range u {
		if slices.ContainsFunc(done, func(d slot.Slot) bool { return sameInterface(d, s) }) {
			continue
		}
		done = append(done, s)
		found, err := recordingOf(slices.DeleteFunc(slices.Clone(u), func(o slot.Slot) bool { return !sameInterface(o, s) }))
		traces, failure = append(traces, found...), errors.Join(failure, err)
	}
	return traces, failure
}

// sameInterface goes by pcscd's names, which differ only in the slot's number.
func sameInterface(a, b slot.Slot) bool {
	return slot.Slot{Name: a.Name}.SameUnit(slot.Slot{Name: b.Name})
}

// recordingOf asks whichever of an interface's slots is free.
func recordingOf(slots []slot.Slot) ([]*trace.Trace, error) {
	var text []byte
	var err error = pcsc.ErrSharingViolation
	for _, s := range slices.Concat(slot.Prefer(slots, func(s slot.Slot) bool { return !s.InUse() }), slots) {
		if err != nil && s.Ours {
			text, err = visit(s, pcsc.Direct, func(c *pcsc.Card) ([]byte, error) { return c.Control(codes.Recording, nil) })
		}
	}
	if errors.Is(err, pcsc.ErrUnsupported) {
		return nil, errors.New("the driver that pcscd has loaded is older than this tool; restart pcscd")
	} else if err != nil || len(text) == 0 {
		return nil, err
	}
	traces, err := trace.Parse(text)
	for _, t := range traces {
		maskATRs(t)
	}
	return traces, err
}

var errNoAnswer = errors.New("no answer came in time")

// visit is slot.Visit, but tells a reader that hangs from a program that is in the way.
func visit[T any](s slot.Slot, mode pcsc.ShareMode, work func(*pcsc.Card) (T, error)) (T, error) {
	var working atomic.Bool
	slot.EndOverdue()
	result, err := slot.Visit(s, mode, func(c *pcsc.Card) (T, error) {
		working.Store(true)
		defer working.Store(false)
		return work(c)
	})
	if working.Load() {
		err = errNoAnswer
	}
	return result, err
}

// label names a slot without pcscd's name for it, which may hold a serial number.
func (u Unit) label(i int) string {
	if u[i].Role == "" {
		return fmt.Sprint("slot ", i)
	}
	return fmt.Sprintf("slot %d, %s", i, u[i].Role)
}
