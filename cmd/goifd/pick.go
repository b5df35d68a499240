package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
)

// readerChoice is the value of --reader.
type readerChoice struct{ slot.Choice }

// readerFlag gives a command and its subcommands the --reader flag.
func readerFlag(cmd *cobra.Command) *readerChoice {
	c := &readerChoice{}
	cmd.PersistentFlags().StringVarP((*string)(&c.Choice), "reader", "r", "",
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

// connectPCSCD is slot.Establish with an error that says what to do.
func connectPCSCD() (*pcsc.Context, error) {
	ctx, err := slot.Establish()
	if err != nil {
		return nil, askDoctor(err)
	}
	return ctx, nil
}

func askDoctor(err error) error {
	if errors.Is(err, pcsc.ErrAccessDenied) { // it says why itself
		return err
	}
	return fmt.Errorf(`%w; "goifd doctor" finds out why`, err)
}
