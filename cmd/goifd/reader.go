package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/tool/readerctl"
)

// readerAction is the body of a subcommand of "goifd reader".
type readerAction func(cmd *cobra.Command, s *readerctl.Session, args []string) error

// readerCommands makes the subcommands of "goifd reader", which share its --reader flag.
type readerCommands struct{ choice *readerChoice }

func newReaderCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reader",
		Short: "Operate a reader itself: version, LEDs, buzzer, settings, display",
		Long:  "Operate a reader that goifd drives. No card is needed, and none is disturbed.",
	}
	c := readerCommands{readerFlag(cmd)}
	cmd.AddCommand(
		c.info(), c.fact("version", "Show the firmware's version", (*readerctl.Session).Version),
		c.fact("serial-number", "Show the serial number", (*readerctl.Session).SerialNumber),
		c.fact("battery", "Show the battery level of an ACR3901U-S1 on Bluetooth", (*readerctl.Session).Battery),
		c.get(), c.set(), c.led(), c.beep(), c.poll(), c.updateCounters(),
		c.clock(), c.display(), c.flash(), c.reboot(), c.factoryReset(), c.masterKey(),
	)
	return cmd
}

// bind makes cmd run action on the chosen reader.
func (c readerCommands) bind(cmd *cobra.Command, action readerAction) *cobra.Command {
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return c.with(func(s *readerctl.Session) error { return action(cmd, s, args) })
	}
	return cmd
}

func (c readerCommands) with(do func(*readerctl.Session) error) error {
	ctx, err := connectPCSCD()
	if err != nil {
		return err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	slots, err := c.choice.Unit(ctx)
	if err != nil {
		return err
	}
	s, err := readerctl.Open(ctx, slots)
	if err != nil {
		return err
	}
	defer s.Close()
	if err = do(s); errors.Is(err, readerctl.ErrUnsupported) && s.Model.Key == "" {
		return fmt.Errorf(`%w; if it follows a manual that goifd knows, set "model" for %s in the settings`, err, s.Slot.Identity)
	}
	return err
}
