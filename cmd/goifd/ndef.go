package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"goifd/internal/card/ndef"
	"goifd/internal/tool/cardcopy"
	"goifd/internal/tool/ndeftag"
	"goifd/internal/tool/slot"
)

func newNDEFCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ndef",
		Short: "Read and write the URL or text that a phone finds on a tag",
		Long:  "Read and write the NDEF message of an Ultralight or NTAG (Type 2), a MIFARE Classic or a Type 4 tag.",
	}
	cmd.AddCommand(newNDEFReadCommand(), newNDEFWriteCommand())
	return cmd
}

func newNDEFReadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "read",
		Short:   "Show the NDEF message of the tag on a reader",
		Long:    "Show the NDEF message of the tag on a reader, a line for each record. Control characters appear as escapes.",
		Example: "  goifd ndef read\n  goifd ndef read -r Desk --json",
		Args:    cobra.NoArgs,
	}
	flags, asJSON := &copyFlags{reader: readerFlag(cmd)}, jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		content, err := withTag(cmd, flags, ndeftag.Read)
		if err != nil {
			return err
		}
		view, err := content.View()
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd, view)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), view.Text())
		return err
	}
	return cmd
}

func newNDEFWriteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "write {--url URL | --text TEXT}",
		Short: "Put a URL or a text on the tag on a reader",
		Long: `Replace the NDEF message of the tag on a reader, and read it back. A blank card is formatted after a
question. A tag that is pulled away meanwhile holds the old message, an empty one or the new one.`,
		Example: `  goifd ndef write --url https://example.com/menu
  goifd ndef write --text "Salle 12" --lang fr --yes`,
		Args: cobra.NoArgs,
	}
	flags := &copyFlags{reader: readerFlag(cmd)}
	url := cmd.Flags().String("url", "", "the `URL` to write, with its scheme")
	text := cmd.Flags().String("text", "", "the `text` to write")
	language := cmd.Flags().String("lang", "en", "the language `code` of the text")
	cmd.Flags().BoolVarP(&flags.yes, "yes", "y", false, "format a blank card, and overwrite data that is no message, without asking")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var record ndef.Record
		switch given := cmd.Flags().Changed; {
		case given("url") == given("text"):
			err = usageError(cmd, errors.New("give either --url or --text"))
		case given("text"):
			record, err = ndef.NewText(*text, *language)
		case given("lang"):
			err = usageError(cmd, errors.New("--lang goes with --text"))
		default:
			record, err = ndef.NewURI(*url)
		}
		if err != nil {
			return err
		}
		content, err := withTag(cmd, flags, func(c *cardcopy.Copier) (ndeftag.Content, error) { return ndeftag.Write(c, ndef.Encode(record)) })
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Wrote %d of the card's %d bytes and read them back.\n", len(content.Message), content.Capacity)
		}
		return err
	}
	return cmd
}

// withTag is withCard for the chosen reader's contactless card, if it has several cards.
func withTag(cmd *cobra.Command, flags *copyFlags, work func(*cardcopy.Copier) (ndeftag.Content, error)) (content ndeftag.Content, err error) {
	ctx, err := connectPCSCD()
	if err != nil {
		return content, err
	}
	s, err := flags.reader.Card(ctx, func(s slot.Slot) bool { return ndeftag.Fits(s.ATR) })
	if _ = ctx.Release(); err != nil { // nothing was connected
		return content, err
	}
	flags.reader.Choice = slot.Choice(s.Name)
	err = flags.withCard(cmd, nil, func(c *cardcopy.Copier) (err error) {
		content, err = work(c)
		return err
	})
	return content, err
}
