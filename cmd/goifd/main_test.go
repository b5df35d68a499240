package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestTheManPageHasEveryCommand(t *testing.T) {
	var page strings.Builder
	if status := run([]string{"man"}, nil, &page, &page); status != 0 {
		t.Fatal(page.String())
	}
	for commands := newRoot().Commands(); len(commands) > 0; commands = slices.Concat(commands[1:], commands[0].Commands()) {
		if cmd := commands[0]; !cmd.Hidden && (cmd.Short == "" || !strings.Contains(page.String(), `.SS "`+roff(cmd.CommandPath()))) {
			t.Errorf("%s is missing, or has no summary", cmd.CommandPath())
		}
	}
}

func TestOnlyAYesGoesAhead(t *testing.T) {
	for answer, goesAhead := range map[string]bool{"y\n": true, " YES\r\n": true, "\n": false, "": false, "no\n": false} {
		cmd := &cobra.Command{}
		cmd.SetIn(strings.NewReader(answer))
		cmd.SetErr(new(strings.Builder))
		if err := yesFlag(cmd)(cmd, "?"); (err == nil) != goesAhead {
			t.Errorf("%q: %v", answer, err)
		}
	}
}
