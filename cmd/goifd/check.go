package main

import (
	"bufio"
	"fmt"
	"sync"

	"github.com/spf13/cobra"

	"goifd/internal/tool/check"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Run an acceptance test on a reader",
		Long: `Try the reader's descriptor, firmware, settings and slots, and power, read and reset each card that is in.
On a terminal it also asks for cards to be taken out and put in. It writes nothing to the reader or to a card, spends no try,
and leaves alone a card that another program is using. It fails if a step fails.`,
		Args: cobra.NoArgs,
	}
	choice, asJSON := readerFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		unit, err := chooseUnit(choice)
		if err != nil {
			return err
		}
		result := check.Run(unit, personAt(cmd))
		if !*asJSON {
			fmt.Fprint(cmd.OutOrStdout(), result)
		} else if err := printJSON(cmd, result); err != nil {
			return err
		}
		if n := result.Count(check.Failed); n > 0 {
			return fmt.Errorf(`steps that failed: %d; "goifd report" writes a file for a bug report`, n)
		}
		return nil
	}
	return cmd
}

func chooseUnit(choice *readerChoice) (check.Unit, error) {
	ctx, err := connectPCSCD()
	if err != nil {
		return nil, err
	}
	defer ctx.Release() //nolint:errcheck // nothing was connected
	return check.Choose(ctx, choice.Choice)
}

// personAt returns nil unless someone can both see a request and decline it.
func personAt(cmd *cobra.Command) check.Person {
	in, out := cmd.InOrStdin(), cmd.ErrOrStderr()
	if !isTerminal(in) || !isTerminal(out) {
		return nil
	}
	lines := make(chan struct{}, 64)
	listen := sync.OnceFunc(func() {
		go func() {
			defer close(lines)
			for scanner := bufio.NewScanner(in); scanner.Scan(); {
				lines <- struct{}{}
			}
		}()
	})
	return func(request string) <-chan struct{} {
		for len(lines) > 0 { // an Enter that came too late for the last request is not for this one
			<-lines
		}
		fmt.Fprintf(out, "%s Enter skips this.\n", request)
		listen()
		return lines
	}
}
