package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/feeder"
	"goifd/internal/tool/private"
	"goifd/internal/tool/setup"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run a command with a private pcscd and a virtual reader",
		Long: `Run a command with a pcscd of its own, which has a virtual reader and none of the machine's. The
command's exit status and signals are passed on, and nothing is left behind. Inside, "goifd card
insert" and "goifd card eject" change the cards.

The driver is the installed one, or the libgoifd.so that GOIFD_LIBRARY names.`,
		Example: `  goifd run --card ticket.card -- pytest
  goifd run --card ticket.nfc --model mr801 --pull-after 3 -- ./kiosk`,
		Args: cobra.MinimumNArgs(1),
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	cards := flags.StringArray("card", nil, "a card `file` or a dump, for the first free slot that it fits; may be repeated")
	sams := flags.StringArray("sam", nil, "a processor card's `file`, for a SAM slot; may be repeated")
	name := flags.String("name", "", "the reader's `name`; by default \""+setup.VirtualName+"\", and the model if one is given")
	log := flags.String("log", "", "write pcscd's log to this `file`")
	keep, load, chosen, pulled := keepFlag(cmd), loadFlags(cmd), virtualModelFlag(cmd), pullFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		model, err := chosen()
		pull, pullErr := pulled()
		if err = errors.Join(err, pullErr); err != nil {
			return err
		}
		o := private.Options{Command: args, Name: *name, Model: model, Log: *log}
		if !flags.Changed("name") {
			if o.Name = setup.VirtualName; flags.Changed("model") {
				o.Name += " " + strings.ToUpper(model.Name)
			}
		}
		if o.Cards, err = feeder.Deal(model, *cards, *sams, *keep, load); err != nil {
			return err
		}
		if len(o.Cards) > 0 {
			o.Cards[0].Pull = pull
		} else if pull.Command > 0 {
			return errors.New("there is no card to pull; give one with --card")
		}
		status, err := private.Run(o)
		if err != nil {
			cmd.PrintErrln("goifd:", err)
		}
		private.Exit(status)
		return nil
	}
	return cmd
}

func newSupervisorCommand() *cobra.Command {
	return &cobra.Command{
		Use: private.SupervisorCommand + " DESCRIPTOR", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return private.Supervise(args[0]) },
	}
}

// virtualModelFlag gives a command --model.
func virtualModelFlag(cmd *cobra.Command) func() (cardfolder.Model, error) {
	name := cmd.Flags().String("model", cardfolder.Default.Name, "the reader's `model`: "+strings.Join(cardfolder.ModelNames(), ", "))
	_ = cmd.RegisterFlagCompletionFunc("model", cobra.FixedCompletions(cardfolder.ModelNames(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return func() (cardfolder.Model, error) { return cardfolder.FindModel(*name) }
}
