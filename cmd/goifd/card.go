package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/base/atomicfile"
	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

func init() {
	register(newCardCommand)
	atomicfile.UseChown()
}

func newCardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "card",
		Short: "Make, show and convert card files, and copy cards to and from them",
		Long: `A card file is the text form of a card. In the folder of a virtual reader, under the name
contact.card, contactless.card or sam.card, it is the card in that slot.`,
	}
	cmd.AddCommand(newCardNewCommand(), newCardShowCommand(), newCardImportCommand(), newCardExportCommand(),
		newCardDumpCommand(), newCardRestoreCommand())
	return cmd
}

func newCardNewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new TYPE FILE",
		Short: "Make the file of a blank card, with its factory codes and keys",
		Long:  "Make the file of a blank card, with its factory codes and keys. The types are:\n\n" + typeList(),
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
			return fmt.Errorf("%w The types are:\n%s", err, typeList())
		}
		image := chip.New()
		if err := giveUID(image, *uid); err != nil {
			return fmt.Errorf("--uid: %w", err)
		}
		return output.write(args[1], cardfile.Format(image))
	}
	return cmd
}

// typeList has a line for each family.
func typeList() string {
	var lines []string
	var last *family.Family
	for _, chip := range family.Chips() {
		if chip.Family != last {
			lines, last = append(lines, " "), chip.Family
		}
		lines[len(lines)-1] += " " + chip.Name
	}
	return strings.Join(lines, "\n")
}

func giveUID(image *family.Image, wanted string) error {
	uid, err := text.ParseHex(wanted)
	if err != nil || wanted == "" && !image.Chip.Family.Contactless {
		return err
	}
	if wanted == "" {
		uid = append(uid, image.UID()...)
		_, _ = rand.Read(uid[1:]) // it never fails; the first byte has a meaning, and stays
	}
	return image.SetUID(uid)
}

// cardOutput writes a file, and replaces one only with --force.
type cardOutput struct{ force bool }

func outputFlag(cmd *cobra.Command) *cardOutput {
	o := &cardOutput{}
	cmd.Flags().BoolVarP(&o.force, "force", "f", false, "replace the file if it exists")
	return o
}

func (o *cardOutput) check(path string) error {
	if _, err := os.Lstat(path); !o.force && err == nil {
		return fmt.Errorf("%s exists; --force replaces it", path)
	}
	return nil
}

func (o *cardOutput) write(path string, data []byte) error {
	return o.writeAs(path, data, cardfile.Mode)
}

func (o *cardOutput) writeAs(path string, data []byte, mode fs.FileMode) error {
	if err := o.check(path); err != nil {
		return err
	}
	return atomicfile.Write(path, data, mode)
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

func newCardImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import DUMP FILE",
		Short: "Make a card file from a raw (.bin, .mfd) or text (.eml, .mct) dump",
		Long: `Make a card file from another program's dump of a card's memory. What a dump lacks, such as an
SLE4442's code, is marked ?? in the file.`,
		Example: `  goifd card import ticket.mfd desk/contactless.card
  goifd card import --type at24c16 eeprom.bin desk/contact.card`,
		Args: cobra.ExactArgs(2),
	}
	chosen := typeFlag(cmd, "the card's `type`, if the dump does not show it")
	output := outputFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		chip, err := chosen()
		if err != nil {
			return err
		}
		data, err := readDump(args[0])
		if err != nil {
			return err
		}
		image, err := cardfile.Import(args[0], data, chip)
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		return output.write(args[1], cardfile.Format(image))
	}
	return cmd
}

func readDump(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, cardfile.MaxSize+1))
	if len(data) > cardfile.MaxSize {
		return nil, fmt.Errorf("%s: larger than %d MiB", path, cardfile.MaxSize>>20)
	}
	return data, err
}

func newCardExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export FILE DUMP",
		Short: "Write a card file's memory as a raw (.bin, .mfd) or text (.eml, .mct) dump",
		Long: `Write a card file's memory as a dump for other programs. A name that ends in .eml, .mct, .hex or .txt
gets lines of hex, and any other name the raw bytes.`,
		Example: "  goifd card export desk/contactless.card ticket.eml",
		Args:    cobra.ExactArgs(2),
	}
	output := outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if strings.HasSuffix(strings.ToLower(args[1]), ".card") {
			return errors.New("the card file comes first, then the dump")
		}
		file, err := cardfile.Read(args[0])
		if err != nil {
			return err
		}
		image := file.Image()
		data, err := cardfile.Export(args[1], image)
		if err != nil {
			return err
		}
		if !cardfile.IsTextDump(args[1]) && !image.Known(image.Whole(family.Memory)) {
			cmd.PrintErrln("note: a raw dump cannot mark unknown bytes, so it has those of a new card in their place")
		}
		info, err := os.Stat(args[0])
		if err != nil {
			return err
		}
		return output.writeAs(args[1], data, info.Mode().Perm()|0o200) // no more readable than the keys were
	}
	return cmd
}
