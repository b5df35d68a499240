package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/base/text"
	"goifd/internal/settings/config"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
)

// readerChoice is the value of --reader: a PC/SC name or a part of one, an identity, a model's key or
// a slot's role. It never settles on one of several readers by itself.
type readerChoice struct{ wanted string }

// readerFlag gives a command and its subcommands the --reader flag.
func readerFlag(cmd *cobra.Command) *readerChoice {
	c := &readerChoice{}
	cmd.PersistentFlags().StringVarP(&c.wanted, "reader", "r", "",
		"the reader's `name` or a part of it, its identity, its model or a slot's role; needless if only one fits")
	_ = cmd.RegisterFlagCompletionFunc("reader", completeReaders) // fails only for a missing flag
	return c
}

func completeReaders(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	var names []string
	if ctx, err := pcsc.Establish(); err == nil {
		names, _ = ctx.Readers()
		_ = ctx.Release()
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// pickCard returns the one chosen slot that holds a card. A SAM counts only if nothing else was chosen.
func (c *readerChoice) pickCard(ctx *pcsc.Context) (slot, error) {
	slots, err := c.matches(ctx)
	if err != nil {
		return slot{}, err
	}
	slots = prefer(slots, func(s slot) bool { return s.role != readers.SAM.String() && s.role != readers.Controller.String() })
	full := prefer(slots, slot.hasCard)
	if !full[0].hasCard() {
		return slot{}, fmt.Errorf("no card found; put one in:%s", slotLines(slots))
	}
	if len(full) > 1 {
		return slot{}, fmt.Errorf("several readers hold a card; choose one with --reader:%s", slotLines(full))
	}
	return full[0], nil
}

// pickUnit returns all slots of the one chosen reader that goifd drives.
func (c *readerChoice) pickUnit(ctx *pcsc.Context) ([]slot, error) {
	slots, err := c.matches(ctx)
	if err != nil {
		return nil, err
	}
	slots = prefer(slots, func(s slot) bool { return s.ours || s.busy })
	chosen := prefer(slots, func(s slot) bool { return s.ours })[0]
	switch {
	case slices.ContainsFunc(slots, func(s slot) bool { return !s.sameUnit(chosen) }) && (chosen.ours || chosen.busy):
		return nil, fmt.Errorf("there are several readers; choose one with --reader:%s", slotLines(slots))
	case chosen.busy:
		return nil, fmt.Errorf("another program is using %s; close it and try again", chosen.name)
	case !chosen.ours:
		return nil, fmt.Errorf(`goifd does not drive %s; "goifd doctor" tells why`, chosen.name)
	}
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	others, err := describeSlots(ctx, slices.DeleteFunc(names, func(name string) bool {
		return slices.ContainsFunc(slots, func(s slot) bool { return s.name == name })
	}))
	return slices.DeleteFunc(append(slots, others...), func(s slot) bool { return !s.ours || !s.sameUnit(chosen) }), err
}

// matches returns at least one slot.
func (c *readerChoice) matches(ctx *pcsc.Context) ([]slot, error) {
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	if slices.Contains(names, c.wanted) {
		names = []string{c.wanted}
	}
	all, err := describeSlots(ctx, names)
	if err != nil {
		return nil, err
	}
	if len(all) == 0 {
		return nil, errors.New(`pcscd has no reader; "goifd doctor" finds out why`)
	}
	for _, fits := range []func(slot) bool{
		func(s slot) bool { return c.wanted == "" || s.isCalled(c.wanted) },
		func(s slot) bool { return strings.Contains(strings.ToLower(s.name), strings.ToLower(c.wanted)) },
	} {
		if slices.ContainsFunc(all, fits) {
			return prefer(all, fits), nil
		}
	}
	return nil, fmt.Errorf("%w The readers are:%s", text.Unknown("reader", c.wanted, names), slotLines(all))
}

func (s slot) isCalled(name string) bool {
	return s.identity != "" && config.Canonical(name) == config.Canonical(s.identity) ||
		strings.EqualFold(name, s.role) || strings.EqualFold(name, s.model.Key) || strings.EqualFold(name, s.baseName())
}

// prefer returns the slots that fit, or all if none does.
func prefer(slots []slot, fits func(slot) bool) []slot {
	if !slices.ContainsFunc(slots, fits) {
		return slots
	}
	return slices.DeleteFunc(slices.Clone(slots), func(s slot) bool { return !fits(s) })
}

func slotLines(slots []slot) string {
	var lines strings.Builder
	for _, s := range slots {
		lines.WriteString("\n  " + s.name)
	}
	return lines.String()
}
