package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

func (c addCommands) virtual() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "virtual [NAME|FOLDER]",
		Short: "Add a reader that needs no hardware",
		Long: `Add a reader whose cards are files in a folder. A name with no slash makes a folder in ` + setup.VirtualFolder + `,
which pcscd can write to even in its sandbox, and names the reader: desk gives "Desk".`,
		Example: "  sudo goifd add virtual desk",
		Args:    cobra.MaximumNArgs(1),
	}
	chosen := virtualModelFlag(cmd)
	return c.bind(cmd, func(_ *cobra.Command, args []string) (a addition, err error) {
		model, err := chosen()
		if err != nil {
			return a, err
		}
		folder, name, err := setup.VirtualPlace(append(args, "reader")[0])
		if err != nil {
			return a, err
		} else if len(args) == 0 {
			name = setup.VirtualName
		}
		a.Device, a.DefaultName = "virtual:"+folder, name
		a.Prepare = func() error {
			if err := system.MakeCardFolder(folder); err != nil || !cmd.Flags().Changed("model") {
				return err
			}
			return cardfolder.WriteModel(system.Path(folder), model)
		}
		example, first := "sle4442", model.Slots(folder)[0]
		if first.Role == readers.Contactless {
			example = "mifare1k"
		}
		a.next = fmt.Sprintf("To put a card in, run: sudo goifd card new %s %q\n", example, first.Path)
		return a, nil
	})
}
