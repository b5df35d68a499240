package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/tool/readerctl"
)

func placeFlags(cmd *cobra.Command) *readerctl.Place {
	var at readerctl.Place
	cmd.Flags().Uint8Var(&at.Row, "row", 0, "the `row`, from 0 at the top")
	cmd.Flags().Uint8Var(&at.Column, "column", 0, "the `dot` from the left")
	return &at
}

func styleFlags(cmd *cobra.Command) *readerctl.Style {
	var style readerctl.Style
	cmd.Flags().BoolVar(&style.ClearFirst, "clear", false, "clear the display first")
	cmd.Flags().BoolVar(&style.Inverse, "inverse", false, "light on dark")
	cmd.Flags().BoolVar(&style.Backlight, "backlight", true, "turn the backlight on")
	return &style
}

func (c readerCommands) display() *cobra.Command {
	cmd := &cobra.Command{Use: "display", Short: "Draw on a Jinmuyu reader's display"}
	isMR881 := mr881Flag(cmd)
	cmd.AddCommand(
		c.displayText(), c.displayPicture(), c.backlight(),
		c.bind(&cobra.Command{Use: "clear", Short: "Clear the display"},
			func(_ *cobra.Command, s *readerctl.Session, _ []string) error { return s.ClearDisplay(isMR881(s)) }),
		c.displayClock("time", (*readerctl.Session).ShowTime), c.displayClock("date", (*readerctl.Session).ShowDate),
		c.screen("power-on-screen", "at power-on", "how long it stays", readerctl.PowerOnScreen, isMR881),
		c.screen("idle-screen", "when the display is idle", "how long to wait for it", readerctl.IdleScreen, isMR881),
	)
	return cmd
}

func (c readerCommands) displayText() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "text LINE...",
		Short:   "Show text, each argument on a row of its own",
		Example: `  goifd reader display text --clear "Welcome" "Present your card"`,
		Args:    cobra.RangeArgs(1, 16),
	}
	at, style := placeFlags(cmd), styleFlags(cmd)
	return c.bind(cmd, func(_ *cobra.Command, s *readerctl.Session, lines []string) error {
		return s.ShowLines(lines, *at, *style)
	})
}

func (c readerCommands) displayPicture() *cobra.Command {
	cmd := &cobra.Command{Use: "picture FILE.png", Short: "Show a picture; its dark pixels become dots", Args: cobra.ExactArgs(1)}
	at, style := placeFlags(cmd), styleFlags(cmd)
	return c.bind(cmd, func(_ *cobra.Command, s *readerctl.Session, args []string) error {
		picture, err := readerctl.LoadPicture(args[0])
		if err != nil {
			return err
		}
		return s.ShowPicture(picture, *at, *style)
	})
}

func (c readerCommands) backlight() *cobra.Command {
	return c.bind(&cobra.Command{Use: "backlight on|off|SECONDS", Short: "Switch the backlight", Args: cobra.ExactArgs(1)},
		func(_ *cobra.Command, s *readerctl.Session, args []string) error {
			word := strings.ToLower(args[0])
			seconds, err := strconv.ParseUint(strings.TrimSuffix(word, "s"), 10, 8)
			if err != nil && word != "on" && word != "off" {
				return fmt.Errorf("the backlight cannot be %q; it takes on, off, or up to 255 seconds", args[0])
			}
			return s.Backlight(word == "on", byte(seconds))
		})
}

func (c readerCommands) displayClock(what string, show func(*readerctl.Session, bool, readerctl.Place) error) *cobra.Command {
	cmd := &cobra.Command{
		Use: what + " on|off", Short: "Keep the clock's " + what + " on the display",
		Args: cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs), ValidArgs: []string{"on", "off"},
	}
	at := placeFlags(cmd)
	return c.bind(cmd, func(_ *cobra.Command, s *readerctl.Session, args []string) error {
		return show(s, args[0] == "on", *at)
	})
}

func (c readerCommands) screen(name, when, secondsHelp string, screen readerctl.Screen, isMR881 func(*readerctl.Session) bool) *cobra.Command {
	cmd := &cobra.Command{Use: name + " FILE.png|off", Short: "Store the picture that the reader shows " + when, Args: cobra.ExactArgs(1)}
	at, style := placeFlags(cmd), &readerctl.Style{ClearFirst: true, Backlight: true}
	block := cmd.Flags().Int("block", 0, "the first flash `block` to overwrite; a picture takes up to 8")
	seconds := cmd.Flags().Uint8("seconds", 5, secondsHelp+", in `seconds`")
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, args []string) error {
		if args[0] == "off" {
			return s.DisableScreen(screen)
		}
		if !cmd.Flags().Changed("block") {
			return errors.New("say with --block where in the flash the picture may go: from 1303, or from 10360 on an MR881")
		}
		picture, err := readerctl.LoadPicture(args[0])
		if err != nil {
			return err
		}
		return s.Flash(isMR881(s)).SetScreen(screen, picture, *block, *at, *style, *seconds)
	})
}
