package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/feeder"
)

func newCardInsertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "insert [FILE]",
		Short: "Put a card into a virtual reader",
		Long: `Put a copy of a card file or a dump into the virtual reader's slot that it fits, and wait until
programs can see it. A card that is there is ejected first. With no file, the card that was last
ejected or pulled goes back in, as it was when it left.`,
		Example: `  goifd card insert ticket.card
  goifd card insert --pull-after 3 ticket.card
  goifd card insert --reader sam keys.card`,
		Args: cobra.MaximumNArgs(1),
	}
	choice, keep, load, pulled := readerFlag(cmd), keepFlag(cmd), loadFlags(cmd), pullFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pull, err := pulled()
		if err != nil {
			return err
		}
		reader, slots, err := choice.virtual()
		if err != nil {
			return err
		} else if len(args) == 0 {
			return needRoot(reader.PutBack(slots, pull))
		}
		loaded, err := load(args[0])
		if err != nil {
			return err
		}
		card, err := feeder.Prepare(args[0], loaded, *keep, reader.Model, slots)
		if err != nil {
			return err
		}
		card.Pull = pull
		ejected, err := reader.Insert(card)
		if ejected != "" {
			cmd.PrintErrln("note: the card that was in is now", ejected)
		}
		return needRoot(err)
	}
	return cmd
}

func newCardEjectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "eject",
		Short: "Take the card out of a virtual reader, now or at a program's Nth command",
		Long: `Take the card out of a virtual reader, wait until programs can see that, and print the file that now
holds it. With --pull-before or --pull-after, the card stays in until that command.`,
		Example: "  goifd card eject\n  goifd card eject --reader contactless --pull-before 2",
		Args:    cobra.NoArgs,
	}
	choice, pulled := readerFlag(cmd), pullFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		pull, err := pulled()
		if err != nil {
			return err
		}
		reader, slots, err := choice.virtual()
		if err != nil {
			return err
		} else if pull.Command > 0 {
			return needRoot(reader.Arm(slots, pull))
		}
		ejected, err := reader.Eject(slots)
		if ejected != "" {
			fmt.Fprintln(cmd.OutOrStdout(), ejected)
		} else if err == nil {
			cmd.PrintErrln("note: no card was in; a SAM needs --reader sam")
		}
		return needRoot(err)
	}
	return cmd
}

func (c *readerChoice) virtual() (*feeder.Reader, []cardfolder.Slot, error) {
	ctx, err := connectPCSCD()
	if err != nil {
		return nil, nil, err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	return feeder.Find(ctx, c.Choice)
}

func keepFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("keep", false, "save the card's changes in its file, and not in a copy")
}

// pullFlags gives a command --pull-before and --pull-after.
func pullFlags(cmd *cobra.Command) func() (cardfolder.Pull, error) {
	flags := cmd.Flags()
	before := flags.Int("pull-before", 0, "pull the card at command `N`, before that takes effect")
	after := flags.Int("pull-after", 0, "pull the card at command `N`, after that takes effect and before its reply")
	return func() (cardfolder.Pull, error) {
		pull := cardfolder.Pull{Command: max(*before, *after), After: flags.Changed("pull-after")}
		switch {
		case pull.After && flags.Changed("pull-before"):
			return pull, errors.New("give --pull-before or --pull-after, not both")
		case pull.Command < 1 && (pull.After || flags.Changed("pull-before")):
			return pull, errors.New("the commands are counted from 1")
		}
		return pull, nil
	}
}
