package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/tool/survey"
)

func newListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Show the readers, their slots and their cards",
		Long: `Show every reader, whichever its driver, with its slots and the cards in them. It sends nothing to a card.
A reader's identity stays the same across replugs and reboots, and names it in the settings file and in --reader.`,
		Args: cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		v := survey.Take(system)
		if v.PCSCDErr != nil {
			return askDoctor(v.PCSCDErr)
		}
		if *asJSON {
			return printJSON(cmd, v.Readers())
		}
		printReaders(cmd.OutOrStdout(), v.Readers())
		return nil
	}
	return cmd
}

func printReaders(out io.Writer, list []survey.Reader) {
	if len(list) == 0 {
		fmt.Fprintln(out, `No readers. "goifd doctor" finds out why; "goifd add virtual" makes one to try.`)
	}
	for i, r := range list {
		if i > 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintln(out, r.Name)
		for _, field := range [][2]string{{"identity", r.Identity}, {"model", r.Model}, {"driver", r.Driver}} {
			if field[1] != "" {
				fmt.Fprintf(out, "  %-9s %s\n", field[0], field[1])
			}
		}
		if len(r.Slots) == 0 {
			fmt.Fprintln(out, `  pcscd does not show this reader; "goifd doctor" finds out why`)
		}
		for _, s := range r.Slots {
			printSlot(out, s)
		}
	}
}

func printSlot(out io.Writer, s survey.Slot) {
	state := map[string]string{"empty": "no card", "mute": "a card that does not answer", "unavailable": "unavailable"}[s.State]
	if s.Card != nil {
		state = s.Card.Kind
	}
	if s.InUse {
		state += ", in use"
	}
	role := ""
	if s.Role != "" {
		role = " (" + s.Role + ")"
	}
	fmt.Fprintf(out, "  %q%s: %s\n", s.Name, role, state)
	if s.Cause != "" {
		fmt.Fprintf(out, "      %s\n", s.Cause)
	}
	if s.Card != nil {
		fmt.Fprintf(out, "      ATR %s\n", s.Card.ATR)
		if details := s.Card.Details(); len(details) > 0 {
			fmt.Fprintf(out, "      %s\n", strings.Join(details, "; "))
		}
	}
}
