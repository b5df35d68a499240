package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"goifd/internal/settings/config"
	"goifd/internal/tool/setup"
)

// newManCommand is for the build: the page comes from the help texts, so the two cannot differ.
func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page", Hidden: true, Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { writeManPage(cmd.OutOrStdout(), cmd.Root()) },
	}
}

// roff keeps text from being read as requests, and its hyphens from becoming dashes.
func roff(s string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n", "\n\\&").Replace(s)
}

func writeManPage(out io.Writer, root *cobra.Command) {
	fmt.Fprintf(out, `.TH GOIFD 1 "" "goifd %s"
.ad l
.nh
.SH NAME
goifd \- %s
.SH SYNOPSIS
.B goifd
.I command
.RI [ options ]
.SH DESCRIPTION
goifd is a smart-card reader driver for
.BR pcscd (8).
This is its tool. It exits with status 0 on success and 1 on any failure.
.SH COMMANDS
`, version, strings.ToLower(root.Short))
	writeManCommands(out, root)
	fmt.Fprintln(out, ".SH FILES")
	for _, file := range [][2]string{
		{config.DefaultPath, "The settings, unless the variable " + config.PathVariable + " names another file."},
		{setup.ListFile, "The readers that were added."},
		{setup.StateFolder, "Virtual cards, and the record of Bluetooth key tries."},
		{"/usr/share/doc/goifd", "The manual."},
	} {
		fmt.Fprintf(out, ".TP\n.I %s\n%s\n", roff(file[0]), roff(file[1]))
	}
	fmt.Fprint(out, ".SH SEE ALSO\n.BR pcscd (8),\n.BR reader.conf (5)\n")
}

func writeManCommands(out io.Writer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		description := cmd.Long
		if description == "" || cmd.Name() == "completion" {
			description = cmd.Short + "."
		}
		fmt.Fprintf(out, ".SS \"%s\"\n%s\n", roff(parent.CommandPath()+" "+cmd.Use), roff(description))
		cmd.NonInheritedFlags().VisitAll(func(f *pflag.Flag) {
			value, usage := pflag.UnquoteUsage(f)
			name := "--" + f.Name
			if f.Shorthand != "" {
				name = "-" + f.Shorthand + ", " + name
			}
			fmt.Fprintf(out, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(name), roff(value), roff(usage))
		})
		if cmd.Example != "" {
			fmt.Fprintf(out, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
		}
		if cmd.Name() != "completion" {
			writeManCommands(out, cmd)
		}
	}
}
