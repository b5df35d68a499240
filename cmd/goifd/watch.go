package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/tool/watch"
)

func newWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print each card that arrives or is removed",
		Long: `Print each card that arrives or is removed, with its reader, its type and a contactless card's UID, until Ctrl-C.
Cards that are already in count as arrivals. It outlasts replugs and pcscd's restarts, and tells of those on standard error.`,
		Example: "  goifd watch\n  goifd watch -r contactless --json",
		Args:    cobra.NoArgs,
	}
	choice, asJSON := readerFlag(cmd), cmd.Flags().Bool("json", false, "print a line of JSON for each event")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// pcscd resets the card of a client that dies while it is connected.
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait for a stuck pcscd
		w := watch.Watcher{Choice: choice.Choice, Note: func(note string) { cmd.PrintErrln("note:", note) }}
		w.Report = func(e watch.Event) error {
			if *asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(e)
			}
			if e.UID != "" {
				e.Card += ", UID " + e.UID
			} else if e.Error != "" {
				e.Card += ", no UID: " + e.Error
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s  %s  %q  %s\n", e.Time.Format(time.TimeOnly), e.Change, e.Reader, e.Card)
			return err
		}
		if err := w.Run(ctx); !errors.Is(err, watch.ErrNeedsNewProcess) {
			return err
		}
		if ctx.Err() != nil {
			return nil
		}
		return execAgain()
	}
	return cmd
}

// execAgain goes by the program's path, which keeps its name in "ps" and holds after an upgrade.
func execAgain() error {
	self, err := os.Executable()
	if err == nil {
		err = syscall.Exec(self, os.Args, os.Environ())
	}
	return fmt.Errorf("%w, and starting again failed: %w", watch.ErrNeedsNewProcess, err)
}
