package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/tool/cardview"
	"goifd/internal/tool/dumpfile"
)

func newCardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "card",
		Short: "Make, show and convert card files, copy cards, and insert or eject virtual ones",
		Long: `A card file is the text form of a card. In the folder of a virtual reader, under the name
contact.card, contactless.card or sam.card, it is the card in that slot.`,
	}
	cmd.AddCommand(newCardNewCommand(), newCardShowCommand(), newCardImportCommand(), newCardExportCommand(),
		newCardDumpCommand(), newCardRestoreCommand(), newCardInsertCommand(), newCardEjectCommand())
	return cmd
}

func newCardNewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new TYPE FILE",
		Short: "Make the file of a blank card, with its factory codes and keys",
		Long:  "Make the file of a blank card, with its factory codes and keys. The types are:\n\n" + cardview.Types(),
		Example: `  goifd card new sle4442 desk/contact.card
  goifd card new mifare1k --uid 04:A1:B2:C3 desk/contactless.card`,
		Args: cobra.ExactArgs(2),
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return family.Names(), cobra.ShellCompDirectiveNoFileComp
			}
			return nil, cobra.ShellCompDirectiveDefault
		},
	}
	uid := cmd.Flags().String("uid", "", "a contactless card's identifier in `hex`; by default a random one")
	output := outputFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		chip, err := cardfile.FindType(args[0])
		if err != nil {
			return fmt.Errorf("%w The types are:\n%s", err, cardview.Types())
		}
		image, err := cardfile.Blank(chip, *uid)
		if err != nil {
			return fmt.Errorf("--uid: %w", err)
		}
		output.Path = args[1]
		return saveCard(cmd, output, image, cardfile.Mode, nil)
	}
	return cmd
}

// outputFlag gives a command --force. The command sets the path.
func outputFlag(cmd *cobra.Command) *dumpfile.Output {
	o := &dumpfile.Output{}
	cmd.Flags().BoolVarP(&o.Force, "force", "f", false, "replace the file if it exists")
	return o
}

func saveCard(cmd *cobra.Command, o *dumpfile.Output, image *family.Image, mode fs.FileMode, source fs.FileInfo) error {
	notes, err := o.Save(image, mode, source)
	if err == nil {
		printNotes(cmd, notes)
	}
	return err
}

func printNotes(cmd *cobra.Command, notes []string) {
	for _, note := range notes {
		cmd.PrintErrln("note:", note)
	}
}

// typeFlag gives a command --type. The result is nil if that is not used.
func typeFlag(cmd *cobra.Command, usage string) func() (*family.Chip, error) {
	name := cmd.Flags().StringP("type", "t", "", usage)
	_ = cmd.RegisterFlagCompletionFunc("type", cobra.FixedCompletions(family.Names(), cobra.ShellCompDirectiveNoFileComp)) // fails only for a missing flag
	return func() (*family.Chip, error) {
		if *name == "" {
			return nil, nil
		}
		return cardfile.FindType(*name)
	}
}

// loadFlags gives a command the flags for reading a dump. The result loads a card in any format.
func loadFlags(cmd *cobra.Command) func(path string) (*dumpfile.Card, error) {
	chosen := typeFlag(cmd, "the card's `type`, if a dump does not show it")
	zeroKeys := cmd.Flags().Bool("zero-keys", false, "take a dump's keys and codes of zeros as meant, not as unread")
	return func(path string) (*dumpfile.Card, error) {
		chip, err := chosen()
		if err != nil {
			return nil, err
		}
		card, err := dumpfile.Load(path, dumpfile.Options{Chip: chip, ZeroKeys: *zeroKeys})
		if err == nil {
			printNotes(cmd, card.Notes)
		}
		return card, err
	}
}

func newCardShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show FILE",
		Short:   "Show a card file or a dump in hex, with its zones named",
		Example: "  goifd card show desk/contact.card",
		Args:    cobra.ExactArgs(1),
	}
	asJSON, load := jsonFlag(cmd), loadFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		card, err := load(args[0])
		if err != nil {
			return err
		}
		view := cardview.Of(card.Image)
		if *asJSON {
			return printJSON(cmd, view)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), view.Text())
		return err
	}
	return cmd
}

func newCardImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import DUMP FILE",
		Short: "Make a card file from another program's dump",
		Long: `Make a card file from a dump, which is known by its content: raw memory (.bin, .mfd), lines of hex
(.eml), MIFARE Classic Tool's (.mct), Proxmark3's (.json, .bin, .eml) or Flipper's (.nfc). What a dump
lacks, such as a code or key that the card hid, is marked ?? in the file.`,
		Example: `  goifd card import ticket.mfd desk/contactless.card
  goifd card import --type at24c16 eeprom.bin desk/contact.card`,
		Args: cobra.ExactArgs(2),
	}
	load, output := loadFlags(cmd), outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		card, err := load(args[0])
		if err != nil {
			return err
		} else if card.Format == dumpfile.CardFile {
			return errors.New(args[0] + ": it is a card file already")
		}
		output.Path = args[1]
		if err := saveCard(cmd, output, card.Image, cardfile.Mode, card.Source); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Imported the %s as type %s.\n", card.Format, card.Chip.Name)
		return nil
	}
	return cmd
}

func newCardExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export FILE DUMP",
		Short: "Write a card file's memory as a dump for other programs",
		Long: `Write a card file's memory as a dump for other programs. The name chooses the format: .json for
Proxmark3, .nfc for Flipper, .mct for MIFARE Classic Tool, .eml, .hex or .txt for lines of hex, and
.bin, .mfd or any other for the raw bytes.`,
		Example: "  goifd card export desk/contactless.card ticket.eml",
		Args:    cobra.ExactArgs(2),
	}
	load, output := loadFlags(cmd), outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		output.Path, output.Export = args[1], true
		if err := output.Check(nil); err != nil {
			return err
		}
		card, err := load(args[0])
		if err != nil {
			return err
		}
		return saveCard(cmd, output, card.Image, cardfile.Mode, card.Source)
	}
	return cmd
}
