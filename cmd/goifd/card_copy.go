package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/tool/cardcopy"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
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
		if err = errors.Join(err, output.check(args[0])); err != nil {
			return err
		}
		var image *family.Image
		if err := flags.withCard(cmd, func(c *cardcopy.Copier) (err error) {
			if chip == nil {
				chip, err = c.Identify()
			}
			if err == nil {
				image, err = c.Dump(chip)
			}
			return err
		}); err != nil {
			return err
		}
		// Once the card is let go, as the file may be in a virtual reader's folder. It holds real keys.
		if err := output.writeAs(args[0], cardfile.Format(image), cardfile.Mode&^0o007); err != nil {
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
		Short: "Write a card file to the memory card in a reader",
		Long: `Write a card file to the memory card in a reader, and read it back. The file's codes, keys, protection
bits and fuses are written too; its serial number, try counters and ?? bytes are not. Give the code
that the card has now: the file's is never tried. MIFARE keys cost no try, so the file's are tried too.

If the card's rules forbid a part of the change, or you decline one that cannot be undone, nothing
is written.`,
		Example: `  goifd card restore --code FFFFFF member.card
  goifd card restore --code F0F0 --code erase1=FFFFFFFFFFFF purse.card
  goifd card restore --key FFFFFFFFFFFF ticket.card`,
		Args: cobra.ExactArgs(1),
	}
	flags := addCopyFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := cardfile.Read(args[0])
		if err != nil {
			return err
		}
		if err := flags.withCard(cmd, func(c *cardcopy.Copier) error { return c.Restore(file.Image()) }); err != nil {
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
	cmd.Flags().StringArrayVarP(&f.codes, "code", "c", nil, "a contact card's code in `hex`; NAME=HEX for one of its other codes")
	cmd.Flags().StringArrayVarP(&f.keys, "key", "k", nil, "a MIFARE key in `hex`, to try on every sector; may be repeated")
	cmd.Flags().StringArrayVar(&f.keyFiles, "keys", nil, "a `file` of MIFARE keys, one a line, or a card file that has them")
	cmd.Flags().BoolVarP(&f.yes, "yes", "y", false, "do what cannot be undone without asking")
	cmd.Flags().BoolVar(&f.lastTry, "last-try", false, "use the last try of a code without asking")
	return f
}

func (f *copyFlags) secrets(c *cardcopy.Copier) error {
	for _, given := range f.codes {
		name, digits, named := strings.Cut(given, "=")
		if !named {
			name, digits = "", given
		}
		value, err := text.ParseHex(digits)
		if err != nil {
			return fmt.Errorf("--code: %w", err)
		}
		c.Codes = append(c.Codes, cardcopy.Code{Name: strings.TrimSpace(name), Value: value})
	}
	for _, given := range f.keys {
		key, err := parseMifareKey(given)
		if err != nil {
			return fmt.Errorf("--key: %w", err)
		}
		c.Keys = append(c.Keys, key)
	}
	for _, path := range f.keyFiles {
		keys, err := readMifareKeys(path)
		if err != nil {
			return err
		}
		c.Keys = append(c.Keys, keys...)
	}
	return nil
}

func parseMifareKey(s string) ([]byte, error) {
	key, err := text.ParseHex(s)
	if err == nil && len(key) != family.KeySize {
		err = fmt.Errorf("a MIFARE key has %d bytes, not %d", family.KeySize, len(key))
	}
	return key, err
}

func readMifareKeys(path string) (keys [][]byte, err error) {
	s, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(s, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if keys == nil && strings.Contains(line, "=") {
			file, err := cardfile.Read(path)
			if err != nil {
				return nil, err
			}
			if image := file.Image(); image.Chip.Family == family.Classic {
				keys = cardcopy.KeysOf(image)
			}
			break
		}
		if strings.TrimSpace(line) != "" {
			key, err := parseMifareKey(line)
			if err != nil {
				return nil, fmt.Errorf("%s: line %d: %w", path, i+1, err)
			}
			keys = append(keys, key)
		}
	}
	if keys == nil {
		return nil, fmt.Errorf("%s has no MIFARE key", path)
	}
	return keys, nil
}

// withCard has the card to itself while work runs, and resets it afterwards so that it is not left open.
func (f *copyFlags) withCard(cmd *cobra.Command, work func(*cardcopy.Copier) error) error {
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
	s, err := f.reader.pickCard(ctx)
	if err != nil {
		return err
	}
	card, err := ctx.Connect(s.name, pcsc.Shared, pcsc.AnyProtocol)
	if err == nil {
		err = card.BeginTransaction()
	}
	if err != nil {
		return fmt.Errorf("connecting to the card in %s: %w", s.name, err)
	}
	defer card.Disconnect(pcsc.Reset) //nolint:errcheck // it fails only if the card has left
	status, err := card.Status()
	if err != nil {
		return err
	}
	c.Card, c.ATR, c.MultiBlock = card, status.ATR, s.model.Dialect == readers.DialectACR1281
	return work(c)
}

// copyScreen shows progress and asks questions.
type copyScreen struct {
	out   io.Writer
	in    *bufio.Reader
	flags *copyFlags
	bar   string // on the current line
}

func (s *copyScreen) endLine() {
	if s.bar != "" {
		fmt.Fprintln(s.out)
	}
	s.bar = ""
}

// progress redraws the bar on a terminal; a log gets the full bar only.
func (s *copyScreen) progress(stage string, done, total int) {
	const width = 30
	bar := fmt.Sprintf("%-21s [%-*s] %3d%%", stage, width, strings.Repeat("#", width*done/total), 100*done/total)
	switch {
	case bar == s.bar:
	case s.onTerminal():
		fmt.Fprint(s.out, "\r", bar)
		if s.bar = bar; done == total {
			s.endLine()
		}
	case done == total:
		fmt.Fprintln(s.out, bar)
	}
}

func (s *copyScreen) onTerminal() bool {
	f, ok := s.out.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS)
	return err == nil
}

func (s *copyScreen) note(text string) {
	s.endLine()
	fmt.Fprintln(s.out, "note:", text)
}

func (s *copyScreen) ask(risk cardcopy.Risk, question string) error {
	allowed, flag := s.flags.yes, "--yes"
	if risk == cardcopy.LastTry {
		allowed, flag = s.flags.lastTry, "--last-try"
	}
	s.endLine()
	fmt.Fprintln(s.out, question)
	if allowed {
		return nil
	}
	fmt.Fprint(s.out, "Go on? [y/N] ")
	answer, err := s.in.ReadString('\n')
	if err != nil {
		fmt.Fprintln(s.out)
	}
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	return fmt.Errorf("stopped; to go on, answer y or add %s", flag)
}
