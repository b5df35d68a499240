// Command goifd sets up, inspects and operates the readers of the goifd driver.
package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"goifd/internal/base/atomicfile"
	"goifd/internal/base/text"
	"goifd/internal/tool/setup"
)

// version is set by the build.
var version = "devel"

// system is the machine that the tool looks after.
var system setup.System

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }

// run returns the exit status.
func run(args []string, in io.Reader, out, errOut io.Writer) int {
	atomicfile.UseChown()
	root := newRoot()
	root.SetArgs(args)
	root.SetIn(in)
	root.SetOut(out)
	root.SetErr(errOut)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(errOut, "goifd:", err)
		return 1
	}
	return 0
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "goifd",
		Short:         "Set up, inspect and operate smart-card readers",
		Version:       version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		newCheckCommand(), newReportCommand(),
		newListCommand(), newDoctorCommand(), newAddCommand(), newRemoveCommand(), newSyncCommand(),
		newSendCommand(), newWatchCommand(), newReaderCommand(), newCardCommand(), newManCommand(),
		newRunCommand(), newSupervisorCommand(),
	)
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(newNDEFCommand())
	explainMisuse(root)
	return root
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nUsage: %s\nSee \"%s --help\".", err, cmd.UseLine(), cmd.CommandPath()) //nolint:staticcheck // whole lines for a person
}

// explainMisuse makes a misspelt subcommand fail, where cobra would show help and succeed, and adds
// the usage line to a complaint about arguments.
func explainMisuse(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return usageError(cmd, err)
			}
			return nil
		}
	}
	if !cmd.Runnable() {
		cmd.Args = cobra.ArbitraryArgs
		cmd.DisableFlagsInUseLine = true
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			var names []string
			for _, sub := range cmd.Commands() {
				if sub.IsAvailableCommand() {
					names = append(names, sub.Name())
				}
			}
			return text.NoneOf("command", args[0], names)
		}
	}
	for _, sub := range cmd.Commands() {
		explainMisuse(sub)
	}
}

// jsonFlag gives a command that lists something the --json flag.
func jsonFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func printJSON[T any](cmd *cobra.Command, value T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func isTerminal(stream any) bool {
	f, _ := stream.(*os.File)
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS) // a nil file has no valid descriptor
	return err == nil
}

func isYes(answer string) bool {
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}
