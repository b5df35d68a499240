package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"goifd/internal/rig/testutil"
)

func TestCommandsAndFlagsAreThoseReleased(t *testing.T) {
	testutil.Released(t, "testdata/commands.txt", commandLines(newRoot()))
}

func commandLines(cmd *cobra.Command) []string {
	lines := []string{cmd.CommandPath()}
	for _, alias := range cmd.Aliases {
		lines = append(lines, cmd.Parent().CommandPath()+" "+alias)
	}
	add := func(f *pflag.Flag) {
		name := cmd.CommandPath() + " --" + f.Name
		if f.Value.Type() != "bool" {
			name += " VALUE"
		}
		if lines = append(lines, name); f.Shorthand != "" {
			lines = append(lines, fmt.Sprintf("%s is -%s", strings.TrimSuffix(name, " VALUE"), f.Shorthand))
		}
	}
	cmd.LocalFlags().VisitAll(add)
	cmd.InheritedFlags().VisitAll(add)
	for _, sub := range cmd.Commands() {
		lines = append(lines, commandLines(sub)...)
	}
	return lines
}
