package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/readerctl"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

func init() { register(newReaderCommand) }

// session is a connection to a reader itself.
type session struct {
	readerctl.Reader
	slot slot
	link *pcsc.Card
}

// readerAction is the body of a subcommand of "goifd reader".
type readerAction func(cmd *cobra.Command, s *session, args []string) error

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
		c.info(), c.fact("version", "Show the firmware's version", (*session).Version),
		c.fact("serial-number", "Show the serial number", (*session).SerialNumber),
		c.fact("battery", "Show the battery level of an ACR3901U-S1 on Bluetooth", (*session).battery),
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
		return c.with(func(s *session) error { return action(cmd, s, args) })
	}
	return cmd
}

func (c readerCommands) with(do func(*session) error) error {
	ctx, err := connectPCSCD()
	if err != nil {
		return err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	slots, err := c.choice.pickUnit(ctx)
	if err != nil {
		return err
	}
	s, err := openSession(ctx, slots)
	if err != nil {
		return err
	}
	defer s.link.Disconnect(pcsc.Leave) //nolint:errcheck // as above
	if err = do(s); errors.Is(err, readerctl.ErrUnsupported) && s.Model.Key == "" {
		return fmt.Errorf(`%w; if it follows a manual that goifd knows, set "model" for %s in the settings`, err, s.slot.identity)
	}
	return err
}

func openSession(ctx *pcsc.Context, slots []slot) (*session, error) {
	// A slot that no program uses comes first.
	s := &session{slot: prefer(slots, func(s slot) bool { return !s.inUse() })[0]}
	s.Model = s.slot.model
	mode, protocols := pcsc.Direct, pcsc.NoProtocol
	s.Exchange = func(command []byte) ([]byte, error) {
		reply, err := s.link.Control(codes.Escape, command)
		return reply, explainExchange(err)
	}
	if s.Model.Dialect == readers.DialectJinmuyu {
		i := slices.IndexFunc(slots, func(s slot) bool { return s.role == readers.Controller.String() })
		if i < 0 { // the models without one take the same APDUs on any slot that has a card
			i = slices.IndexFunc(slots, slot.hasCard)
		}
		if i < 0 {
			return nil, errors.New("this reader has no device controller, so it takes commands only while it has a card; present one")
		}
		s.slot, mode, protocols = slots[i], pcsc.Shared, pcsc.AnyProtocol
		s.Exchange = func(command []byte) ([]byte, error) {
			reply, err := s.link.Transmit(command)
			return reply, explainExchange(err)
		}
	}
	var err error
	if s.link, err = ctx.Connect(s.slot.name, mode, protocols); err != nil {
		return nil, fmt.Errorf("%s: %w", s.slot.name, err)
	}
	return s, nil
}

func explainExchange(err error) error {
	if errors.Is(err, pcsc.ErrNotTransacted) {
		return fmt.Errorf(`%w; the reader is off, out of reach, or lacks the command: see "goifd doctor" and "journalctl -u pcscd"`, err)
	}
	return err
}
