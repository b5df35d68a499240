package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/base/atomicfile"
	"goifd/internal/tool/check"
	"goifd/internal/tool/report"
	"goifd/internal/tool/survey"
)

func newReportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report [FILE]",
		Short: "Write one text file for a bug report",
		Long: `Write versions, the doctor's findings, and each reader's descriptors, check and last messages to FILE, or with "-" to standard output.
The file holds no UID, key, PIN, card data or serial number. Run it at once after a failure: the last messages end with pcscd,
which most systems stop a minute after its last client has left.`,
		Args: cobra.MaximumNArgs(1),
	}
	choice := readerFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := append(args, time.Now().Format("goifd-report-20060102-150405.txt"))[0]
		if err := report.CheckPath(path); err != nil {
			return err
		}
		v := survey.Take(system)
		if choice.Choice != "" && len(check.Units(v.Slots, choice.Choice)) == 0 {
			if _, err := chooseUnit(choice); err != nil {
				return err
			}
		}
		text := report.Make(cmd.Context(), v, report.Options{Version: version, Choice: choice.Choice, Person: personAt(cmd)})
		if path == "-" {
			_, err := io.WriteString(cmd.OutOrStdout(), text)
			return err
		}
		if err := atomicfile.Write(path, []byte(text), 0o644); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. Please attach it to your report.\n", path)
		return nil
	}
	return cmd
}
