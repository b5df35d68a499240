package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"goifd/internal/tool/doctor"
	"goifd/internal/tool/slot"
	"goifd/internal/tool/survey"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Find out why a reader does not show",
		Long: `Check pcscd, the driver's files, the settings and each reader, and give a remedy for each finding.
It changes nothing and sends nothing to a card. It fails if it finds a problem, but not for a note. With sudo it sees more.`,
		Args: cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		v := survey.Take(system)
		findings := doctor.Examine(cmd.Context(), v)
		if !*asJSON {
			printFindings(cmd.OutOrStdout(), findings, v.Slots)
		} else if err := printJSON(cmd, findings); err != nil {
			return err
		}
		if n := findings.Problems(); n > 0 {
			return fmt.Errorf("problems found: %d", n)
		}
		return nil
	}
	return cmd
}

func printFindings(out io.Writer, findings doctor.Findings, slots []slot.Slot) {
	for _, f := range findings {
		fmt.Fprintf(out, "%s (%s): %s\n  remedy: %s\n\n", f.Severity, f.ID, f.What, f.Remedy)
	}
	if findings.Problems() == 0 {
		ours := slices.DeleteFunc(slices.Clone(slots), func(s slot.Slot) bool { return !s.Ours })
		fmt.Fprintf(out, "No problem found. Slots that pcscd shows: %d, of which goifd drives %d.\n", len(slots), len(ours))
	}
}
