package main

import (
	"bufio"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/tool/blesetup"
	"goifd/internal/tool/readerctl"
	"goifd/internal/tool/service"
)

// yesFlag gives a command --yes, and returns the step that asks unless it was given.
func yesFlag(cmd *cobra.Command) (confirm func(cmd *cobra.Command, question string) error) {
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	return func(cmd *cobra.Command, question string) error {
		if *yes {
			return nil
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s [y/N] ", question)
		answer, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // no answer is a no
		if !isYes(answer) {
			return errors.New("nothing was changed; --yes goes ahead without asking")
		}
		return nil
	}
}

func (c readerCommands) masterKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "master-key NEW-KEY-FILE",
		Short: "Change an ACR3901U-S1's Bluetooth master key",
		Long: `Change the key that guards an ACR3901U-S1's Bluetooth link, over USB or Bluetooth, and name the new key's
file in the settings. A key file holds 16 bytes in hex. Keep a copy: a lost key cannot be reset.
The driver passes the command only while allow_escape = true is set for the reader.`,
		Example: "  sudo goifd reader master-key --generate /etc/goifd/door.key",
		Args:    cobra.ExactArgs(1),
	}
	generate := cmd.Flags().Bool("generate", false, "make the file, with a random key")
	oldFile := cmd.Flags().String("old", "", "the `file` with the present key; by default key_file, or else the factory key")
	confirm := yesFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, args []string) error {
		change, err := blesetup.PlanKeyChange(system, s, args[0], *oldFile, *generate)
		if err != nil {
			return needRoot(err)
		}
		if err := confirm(cmd, fmt.Sprintf("Give %s the key in %s? Other hosts will need it too.", change.Reader, change.File)); err != nil {
			return err
		}
		if err := change.Run(); err != nil {
			return needRoot(err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The reader has the key in %s, which is now its key_file in %s.\n"+
			"Take allow_escape out again, then run: %s\n", change.File, change.Settings, service.RestartCommand)
		return nil
	})
}
