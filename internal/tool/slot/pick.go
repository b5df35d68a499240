package slot

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/settings/config"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
)

// Choice is what a user calls a reader: a PC/SC name or a part of one, an identity, a model's key, a
// slot's role, or nothing. It never settles on one of several readers by itself.
type Choice string

// Card returns the one chosen slot that holds a card. If several do, those that fit are preferred; fits
// may be nil. A SAM counts only if nothing else was chosen.
func (c Choice) Card(ctx *pcsc.Context, fits func(Slot) bool) (Slot, error) {
	slots, err := c.Matches(ctx)
	if err != nil {
		return Slot{}, err
	}
	return onlyCard(slots, fits)
}

func onlyCard(slots []Slot, fits func(Slot) bool) (Slot, error) {
	slots = Prefer(slots, func(s Slot) bool { return s.Role != readers.SAM.String() && s.Role != readers.Controller.String() })
	full := Prefer(slots, Slot.HasCard)
	if !full[0].HasCard() {
		return Slot{}, fmt.Errorf("no card found; put one in:%s", lines(slots))
	}
	if fits != nil {
		full = Prefer(full, fits)
	}
	if !slices.ContainsFunc(full, func(s Slot) bool { return !s.Denied }) {
		return Slot{}, fmt.Errorf("%s: %w", full[0].Name, pcsc.ErrCardDenied)
	}
	if len(full) > 1 {
		return Slot{}, fmt.Errorf("several readers hold a card; choose one with --reader:%s", lines(full))
	}
	return full[0], nil
}

// Unit returns all slots of the one chosen reader that goifd drives.
func (c Choice) Unit(ctx *pcsc.Context) ([]Slot, error) {
	slots, err := c.Matches(ctx)
	if err != nil {
		return nil, err
	}
	slots = Prefer(slots, func(s Slot) bool { return s.Ours || s.Unasked() })
	chosen := Prefer(slots, func(s Slot) bool { return s.Ours })[0]
	switch {
	case chosen.Denied:
		return nil, fmt.Errorf("%s: %w", chosen.Name, pcsc.ErrCardDenied)
	case slices.ContainsFunc(slots, func(s Slot) bool { return !s.SameUnit(chosen) }) && (chosen.Ours || chosen.Busy):
		return nil, fmt.Errorf("there are several readers; choose one with --reader:%s", lines(slots))
	case chosen.Busy:
		return nil, fmt.Errorf("another program is using %s; close it and try again", chosen.Name)
	case !chosen.Ours:
		return nil, fmt.Errorf(`goifd does not drive %s; "goifd doctor" tells why`, chosen.Name)
	}
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	others, err := Describe(slices.DeleteFunc(names, func(name string) bool {
		return slices.ContainsFunc(slots, func(s Slot) bool { return s.Name == name })
	}))
	return slices.DeleteFunc(append(slots, others...), func(s Slot) bool { return !s.Ours || !s.SameUnit(chosen) }), err
}

// Matches returns at least one slot.
func (c Choice) Matches(ctx *pcsc.Context) ([]Slot, error) {
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	if slices.Contains(names, string(c)) {
		names = []string{string(c)}
	}
	all, err := Describe(names)
	if err != nil {
		return nil, err
	}
	if len(all) == 0 {
		return nil, errors.New(`pcscd has no reader; "goifd doctor" finds out why`)
	}
	if chosen := c.Among(all); len(chosen) > 0 {
		return chosen, nil
	}
	if slices.ContainsFunc(all, func(s Slot) bool { return s.Denied }) { // its role and identity are unknown
		return nil, pcsc.ErrCardDenied
	}
	for _, s := range all {
		names = append(names, s.BaseName(), s.Role)
	}
	return nil, fmt.Errorf("%w The readers are:%s", text.Unknown("reader", string(c), names), lines(all))
}

// Among returns those of the slots that are meant, if any.
func (c Choice) Among(all []Slot) []Slot {
	wanted := strings.ToLower(string(c))
	for _, fits := range []func(Slot) bool{
		func(s Slot) bool { return c == "" || s.Name == string(c) },
		func(s Slot) bool { return s.isCalled(wanted) },
		func(s Slot) bool { return strings.Contains(strings.ToLower(s.Name), wanted) },
		func(s Slot) bool { // a virtual reader also goes by its folder, and by "Virtual reader", which programs may have stored
			folder, virtual := strings.CutPrefix(strings.ToLower(s.Identity), "virtual:")
			return virtual && (path.Base(folder) == wanted || strings.HasPrefix("virtual reader"+strings.ToLower(s.Name[len(s.BaseName()):]), wanted))
		},
	} {
		if slices.ContainsFunc(all, fits) {
			return Prefer(all, fits)
		}
	}
	return nil
}

func (s Slot) isCalled(name string) bool {
	return s.Identity != "" && config.Canonical(name) == config.Canonical(s.Identity) ||
		strings.EqualFold(name, s.Role) || strings.EqualFold(name, s.Model.Key) || strings.EqualFold(name, s.BaseName())
}

// Prefer returns the slots that fit, or all if none does.
func Prefer(slots []Slot, fits func(Slot) bool) []Slot {
	if !slices.ContainsFunc(slots, fits) {
		return slots
	}
	return slices.DeleteFunc(slices.Clone(slots), func(s Slot) bool { return !fits(s) })
}

// lines lists slots for a user to choose from.
func lines(slots []Slot) string {
	var list strings.Builder
	for _, s := range slots {
		list.WriteString("\n  " + s.Name)
		if s.Role != "" {
			list.WriteString(" (" + s.Role + ")")
		}
		if len(s.ATR) > 0 {
			list.WriteString(": " + DescribeATR(s.ATR).Kind)
		}
	}
	return list.String()
}
