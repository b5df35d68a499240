package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/tool/send"
)

func newSendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send [APDU...]",
		Short: "Send APDUs to a card, and show the replies",
		Long: `Send APDUs to a card in one session, and show each reply in hex with its status in words.
With no argument they come from --file or standard input, one a line; # starts a comment.
Nothing is sent unless all can be read. An error status does not stop the rest, but a missing reply does.`,
		Example: `  goifd send -r contactless FFCA000000
  goifd send -r contact "FF A4 00 00 01 06" "FF B0 00 00 04"
  goifd send --file issue.apdu`,
	}
	choice, asJSON := readerFlag(cmd), cmd.Flags().Bool("json", false, "print a line of JSON for each reply")
	file := cmd.Flags().StringP("file", "f", "", "a `file` of APDUs; - is standard input")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		commands, err := readAPDUs(cmd, args, *file)
		if err != nil {
			return err
		}
		ctx, err := connectPCSCD()
		if err != nil {
			return err
		}
		defer ctx.Release() //nolint:errcheck // nothing to be done about it
		s, err := choice.Card(ctx, nil)
		if err != nil {
			return err
		}
		return send.Run(ctx, s, system.Daemon().Settings, commands, func(e send.Exchange) error {
			if *asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(e)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "> %s\n< %s  (%s)\n", e.Command, strings.TrimSpace(e.Data+" "+e.Status), e.Meaning)
			return err
		})
	}
	return cmd
}

func readAPDUs(cmd *cobra.Command, args []string, file string) ([][]byte, error) {
	switch {
	case len(args) > 0 && file != "":
		return nil, usageError(cmd, errors.New("give APDUs or --file, not both"))
	case len(args) > 0 && !slices.Equal(args, []string{"-"}):
		commands, err := send.ParseArguments(args)
		if err != nil && system.Exists(args[0]) {
			return nil, fmt.Errorf("%s is no APDU; to send what the file holds, write --file before it", args[0])
		}
		return commands, err
	case file == "" || file == "-":
		if isTerminal(cmd.InOrStdin()) {
			cmd.PrintErrln("Type one APDU a line, then Ctrl-D to send them.")
		}
		return send.Read(cmd.InOrStdin())
	}
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	commands, err := send.Read(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	return commands, nil
}
