package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/tool/readerctl"
)

type listedSetting struct {
	Name   string `json:"name"`
	Value  string `json:"value,omitempty"`  // absent if the reader does not tell
	Values string `json:"values,omitempty"` // absent if it cannot be set
	Help   string `json:"help"`
}

func (c readerCommands) get() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get [NAME...]",
		Short: "Show the reader's settings, and what each can be",
		Long: `Show the settings that the reader itself keeps. With one name, print only its value.
A value of "?" is one that the reader lets you set but does not tell.`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: c.completeSettings(false),
	}
	asJSON := jsonFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, names []string) error {
		if len(names) == 1 && !*asJSON {
			values, err := s.Get(names)
			if err != nil {
				return err
			} else if !values[0].Readable() {
				return fmt.Errorf("the reader does not tell %s; it can only be set", values[0].Name)
			}
			fmt.Fprintln(cmd.OutOrStdout(), values[0].Text)
			return nil
		}
		return showSettings(cmd, s, names, "", *asJSON)
	})
}

// showSettings with no names shows all that start with prefix and that this version of the reader has.
func showSettings(cmd *cobra.Command, s *readerctl.Session, names []string, prefix string, asJSON bool) error {
	values, err := s.Get(names)
	if len(names) == 0 {
		values, err = s.GetAll(prefix)
	}
	if err != nil {
		return err
	}
	var list []listedSetting
	for _, v := range values {
		list = append(list, listedSetting{v.Name, v.Text, v.Values(), v.Help})
	}
	if asJSON {
		return printJSON(cmd, list)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, l := range list {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", l.Name, cmp.Or(l.Value, "?"), cmp.Or(l.Values, "read-only"), l.Help)
	}
	return table.Flush()
}

func (c readerCommands) completeSettings(withValues bool) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (words []string, _ cobra.ShellCompDirective) {
		_ = c.with(func(s *readerctl.Session) error { // with no reader there is nothing to offer
			for _, setting := range s.Settings() {
				if !withValues {
					words = append(words, setting.Name+"\t"+setting.Help)
				} else if values := setting.Values(); strings.Contains(values, "|") {
					for value := range strings.SplitSeq(values, "|") {
						words = append(words, setting.Name+"="+value)
					}
				}
			}
			return nil
		})
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

func (c readerCommands) set() *cobra.Command {
	return c.bind(&cobra.Command{
		Use:   "set NAME=VALUE...",
		Short: "Change the reader's settings",
		Long: `Change settings that the reader itself keeps; "goifd reader get" lists them.
Nothing is sent unless every assignment is right, and each value is read back where the reader allows it.`,
		Example:           "  goifd reader set beep-on-card=off polling-interval=500ms",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: c.completeSettings(true),
	}, func(_ *cobra.Command, s *readerctl.Session, args []string) error { return s.Set(args) })
}

func (c readerCommands) led() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "led [COLOUR=on|off...]",
		Short:   "Show or switch the LEDs",
		Long:    `Show or switch the LEDs. The reader also switches them by itself while its "light-on" settings are on.`,
		Example: "  goifd reader led red=off green=on",
		Args:    cobra.ArbitraryArgs,
	}
	asJSON := jsonFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, args []string) error {
		if len(args) == 0 {
			return showSettings(cmd, s, nil, readerctl.LEDPrefix, *asJSON)
		}
		for i, arg := range args {
			args[i] = readerctl.LEDPrefix + strings.TrimPrefix(arg, readerctl.LEDPrefix)
		}
		return s.Set(args)
	})
}

func (c readerCommands) beep() *cobra.Command {
	return c.bind(&cobra.Command{
		Use:     "beep [TIME]",
		Short:   "Sound the buzzer, for 200ms unless a time is given",
		Example: "  goifd reader beep 1s",
		Args:    cobra.MaximumNArgs(1),
	}, func(_ *cobra.Command, s *readerctl.Session, args []string) error {
		length, err := time.ParseDuration(append(args, "200ms")[0])
		if err != nil {
			return fmt.Errorf("%q is no time; write it as 200ms or 1.5s", args[0])
		}
		return s.Beep(length)
	})
}

func (c readerCommands) poll() *cobra.Command {
	return c.bind(&cobra.Command{
		Use:   "poll",
		Short: "Look once for a contactless card, and fail if there is none",
	}, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		if found, err := s.Poll(); !found {
			return cmp.Or(err, errors.New("no contactless card is in the field"))
		}
		fmt.Fprintln(cmd.OutOrStdout(), "A contactless card is in the field.")
		return nil
	})
}

func (c readerCommands) updateCounters() *cobra.Command {
	return c.bind(&cobra.Command{
		Use:   "update-counters",
		Short: "Have an ACR1281 update its counts of cards, and show them",
	}, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		contact, contactless, err := s.UpdateCounters()
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "contact-count=%d contactless-count=%d\n", contact, contactless)
		}
		return err
	})
}

func (c readerCommands) reboot() *cobra.Command {
	return c.bind(&cobra.Command{Use: "reboot", Short: "Restart a Jinmuyu reader"},
		func(_ *cobra.Command, s *readerctl.Session, _ []string) error { return s.Reboot() })
}

func (c readerCommands) factoryReset() *cobra.Command {
	cmd := &cobra.Command{Use: "factory-reset", Short: "Give a Jinmuyu reader its factory settings"}
	confirm := yesFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		if err := confirm(cmd, fmt.Sprintf("Reset every setting of %s?", s.Slot.Identity)); err != nil {
			return err
		}
		return s.FactoryReset()
	})
}
