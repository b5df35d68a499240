package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/tool/cardcopy"
	"goifd/internal/tool/dumpfile"
	"goifd/internal/tool/slot"
)

func newCardDumpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump FILE",
		Short: "Copy the memory card in a reader to a card file",
		Long: `Copy the memory card in a reader to a card file, reading everything twice. No code or key is tried
but those given; what the card does not show without one is marked ?? in the file.`,
		Example: `  goifd card dump --code FFFFFF member.card
  goifd card dump --type at24c256 eeprom.card
  goifd card dump --reader contactless --key FFFFFFFFFFFF ticket.card`,
		Args: cobra.ExactArgs(1),
	}
	chosen := typeFlag(cmd, "the card's `type`, if its ATR does not tell it")
	flags, output := addCopyFlags(cmd), outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		chip, err := chosen()
		output.Path = args[0]
		if err = errors.Join(err, output.Check(chip)); err != nil {
			return err
		}
		var image *family.Image
		if err := flags.withCard(cmd, chip, func(c *cardcopy.Copier) (err error) {
			if chip == nil {
				chip, err = c.Identify()
			}
			if err == nil {
				err = output.Check(chip)
			}
			if err == nil {
				image, err = c.Dump(chip)
			}
			return err
		}); err != nil {
			return err
		}
		// Once the card is let go, as the file may be in a virtual reader's folder. It holds real keys.
		if err := saveCard(cmd, output, image, cardfile.Mode&^0o007, nil); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Saved the %s in %s.\n", chip.Name, args[0])
		return nil
	}
	return cmd
}

func newCardRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Write a card file or a dump to the memory card in a reader",
		Long: `Write a card file to the memory card in a reader, and read it back. The file's codes, keys, protection
bits and fuses are written too; its serial number, try counters and ?? bytes are not. Give the code
that the card has now: the file's is never tried. MIFARE keys cost no try, so the file's are tried too.

If the card's rules forbid a part of the change, or you decline a change of keys or one that cannot
be undone, nothing is written.`,
		Example: `  goifd card restore --code FFFFFF member.card
  goifd card restore --code F0F0 --code erase1=FFFFFFFFFFFF purse.card
  goifd card restore --key FFFFFFFFFFFF ticket.card`,
		Args: cobra.ExactArgs(1),
	}
	flags, load := addCopyFlags(cmd), loadFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		card, err := load(args[0])
		if err != nil {
			return err
		} else if card.Format != dumpfile.CardFile {
			cmd.PrintErrf("Read the %s as type %s.\n", card.Format, card.Chip.Name)
		}
		if err := flags.withCard(cmd, card.Chip, func(c *cardcopy.Copier) error { return c.Restore(card.Image) }); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s to the card and read it back.\n", args[0])
		return nil
	}
	return cmd
}

// copyFlags are those of dump and restore.
type copyFlags struct {
	reader                *readerChoice
	codes, keys, keyFiles []string
	yes, lastTry          bool
}

func addCopyFlags(cmd *cobra.Command) *copyFlags {
	f := &copyFlags{reader: readerFlag(cmd)}
	cmd.Flags().StringArrayVarP(&f.codes, "code", "c", nil, "a contact card's code or a tag's password in `hex`; NAME=HEX for one of its other codes")
	cmd.Flags().StringArrayVarP(&f.keys, "key", "k", nil, "a MIFARE key in `hex`, to try on every sector; may be repeated")
	cmd.Flags().StringArrayVar(&f.keyFiles, "keys", nil, "a `file` of MIFARE keys: a list, a table, Proxmark3's .bin, or a card file or dump")
	cmd.Flags().BoolVarP(&f.yes, "yes", "y", false, "change keys, and do what cannot be undone, without asking")
	cmd.Flags().BoolVar(&f.lastTry, "last-try", false, "use the last try of a code without asking")
	return f
}

func (f *copyFlags) secrets(c *cardcopy.Copier) error {
	for _, given := range f.codes {
		code, err := cardcopy.ParseCode(given)
		if err != nil {
			return fmt.Errorf("--code: %w", err)
		}
		c.Codes = append(c.Codes, code)
	}
	for _, given := range f.keys {
		key, err := dumpfile.ParseKey(given)
		if err != nil {
			return fmt.Errorf("--key: %w", err)
		}
		c.Keys = append(c.Keys, key)
	}
	for _, path := range f.keyFiles {
		keys, err := dumpfile.LoadKeys(path)
		if err != nil {
			return err
		}
		c.Keys = append(c.Keys, keys...)
	}
	return nil
}

// withCard runs work on the card that fits a type, which may be nil.
func (f *copyFlags) withCard(cmd *cobra.Command, chip *family.Chip, work func(*cardcopy.Copier) error) error {
	screen := &copyScreen{out: cmd.ErrOrStderr(), in: bufio.NewReader(cmd.InOrStdin()), flags: f}
	defer screen.endLine()
	c := &cardcopy.Copier{Ask: screen.ask, Progress: screen.progress, Note: screen.note}
	if err := f.secrets(c); err != nil {
		return err
	}
	ctx, err := connectPCSCD()
	if err != nil {
		return err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	s, err := f.reader.Card(ctx, func(s slot.Slot) bool { return c.Fits(s.ATR, chip) })
	if err != nil {
		return err
	}
	// The first signal lets the copier clear the reader's key and close the card; a second one kills.
	signalled, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	context.AfterFunc(signalled, stop)
	c.Stop, screen.stop = signalled.Done(), signalled.Done()
	return c.InSlot(ctx, s, func() error { return work(c) })
}
