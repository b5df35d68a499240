package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/base/text"
	"goifd/internal/settings/config"
	"goifd/internal/settings/tcpaddr"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
	"goifd/readers"
	"goifd/serialframe"
)

// addition is a reader on its way to the list.
type addition struct {
	setup.Addition
	next string // what the user might do next
}

// addCommands makes the subcommands of "goifd add", which share its flags.
type addCommands struct {
	name    *string
	restart func(*cobra.Command) error
}

func newAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add",
		Short: "Set up a serial, network, Bluetooth, virtual or further USB reader",
		Long: `Set up a reader, and restart pcscd unless a program is connected to it.
The USB readers that goifd knows need no adding. Added readers outlast an upgrade, and come back if the
package is removed and installed again.`,
	}
	c := addCommands{cmd.PersistentFlags().StringP("name", "n", "", "the `name` that programs see"), restartFlag(cmd)}
	cmd.AddCommand(c.serial(), c.tcp(), c.bluetooth(), c.virtual(), c.usb())
	return cmd
}

func (c addCommands) bind(cmd *cobra.Command, plan func(cmd *cobra.Command, args []string) (addition, error)) *cobra.Command {
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 { // a whole DEVICENAME is as good as its address
			args[0] = strings.TrimPrefix(args[0], append(cmd.Aliases, cmd.Name())[0]+":")
		}
		a, err := plan(cmd, args)
		if err == nil {
			err = c.add(cmd, a)
		}
		return needRoot(err)
	}
	return cmd
}

func (c addCommands) add(cmd *cobra.Command, a addition) error {
	a.Name = strings.TrimSpace(*c.name)
	r, before, err := system.Install(a.Addition)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Added %q (%s).\n", r.Name, r.Device)
	if kind, _ := r.Address(); kind == setup.USB || kind == setup.Serial {
		applyRules(cmd)
	}
	if bare := setup.WithoutNumbers(r.Name); bare != r.Name {
		cmd.PrintErrf("Warning: pcscd adds its own numbers to a name. If these are pcscd's, remove the reader and add it with --name %q.\n", bare)
	}
	warnOfNumbers(cmd, before)
	err = c.restart(cmd)
	fmt.Fprint(cmd.OutOrStdout(), a.next)
	return err
}

func (c addCommands) serial() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serial PORT",
		Short: "Add an ACR1281S-C1 on a serial port",
		Long: `Add an ACR1281S-C1, after asking it for its version at each speed.
A USB adapter's number can change, so its name under /dev/serial is used in place of /dev/ttyUSB0.`,
		Example: `  sudo goifd add serial /dev/ttyUSB0 --name "Front door"`,
		Args:    cobra.ExactArgs(1),
	}
	noProbe := cmd.Flags().Bool("no-probe", false, "take the port as given, even if it is missing or silent")
	return c.bind(cmd, func(cmd *cobra.Command, args []string) (addition, error) {
		port, err := setup.PortPath(args[0])
		a := setup.Addition{Device: "serial:" + port, DefaultName: readers.ACR1281S.Name}
		if err == nil && !*noProbe {
			a.Device, a.Prepare = "serial:"+system.LastingPort(port), probe(cmd, serialframe.Probe, port)
		}
		return addition{Addition: a}, err
	})
}

func (c addCommands) tcp() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tcp HOST:PORT",
		Short: "Add an ACR1281S-C1 behind a serial device server",
		Long: `Add an ACR1281S-C1 behind a serial device server, after asking it for its version.
Set the server to raw TCP at the reader's speed, 9600 baud as it powers up, 8N1. The link is not encrypted.`,
		Example: `  sudo goifd add tcp 192.0.2.7:4001 --name Gate`,
		Args:    cobra.ExactArgs(1),
	}
	noProbe := cmd.Flags().Bool("no-probe", false, "take the address without connecting")
	return c.bind(cmd, func(cmd *cobra.Command, args []string) (addition, error) {
		address, err := tcpaddr.Parse(args[0])
		a := addition{Addition: setup.Addition{Device: "tcp:" + address, DefaultName: readers.ACR1281S.Name}}
		a.next = "The link is not encrypted: whoever is on that network can read and forge card commands.\n"
		if !*noProbe {
			a.Prepare = probe(cmd, serialframe.ProbeTCP, address)
		}
		return a, err
	})
}

// probe returns the step that asks a serial reader for its version.
func probe(cmd *cobra.Command, ask func(string) (string, error), port string) func() error {
	return func() error {
		version, err := ask(port)
		if err != nil {
			return fmt.Errorf("%w\nNothing was added; --no-probe adds the port as it is", err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Found %q on %s.\n", version, port)
		return nil
	}
}

func (c addCommands) usb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usb [VENDOR:PRODUCT]",
		Short: "Have goifd drive a USB CCID reader that it does not list, or rename one",
		Long: `Have goifd drive every USB reader with an ID. With no ID, take the one attached reader that goifd does not list.
If libccid lists it too, goifd comes first and libccid remains the fallback.
With --name it also renames a reader that goifd lists, for programs that know it by another driver's name.`,
		Example: "  sudo goifd add usb\n  sudo goifd add usb 03eb:6121 --model jinmuyu\n  sudo goifd add usb 072f:2224 --name \"ACS ACR1281 1S Dual Reader\"",
		Args:    cobra.MaximumNArgs(1),
	}
	noProbe := cmd.Flags().Bool("no-probe", false, "take the ID although no such reader is attached")
	model := cmd.Flags().String("model", "", "the `model` whose manual the reader follows: "+strings.Join(config.ModelKeys(), ", "))
	_ = cmd.RegisterFlagCompletionFunc("model", cobra.FixedCompletions(config.ModelKeys(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return c.bind(cmd, func(_ *cobra.Command, args []string) (addition, error) {
		v := survey.TakeUSB(system)
		device, err := v.ChooseUSB(args, *noProbe, *c.name != "")
		if err != nil {
			return addition{}, err
		}
		a := addition{Addition: setup.Addition{Device: setup.USBDevice(device.ID), DefaultName: survey.USBName(device)}}
		if rival, found := v.Rival(device); found {
			a.next = fmt.Sprintf("%s lists this reader too, and pcscd picks either driver. To be sure of goifd, %s.\n", rival.Driver, survey.DropRival(rival))
		}
		if *model != "" {
			m := readers.ByKey(*model)
			if m == nil {
				return a, text.NoneOf("model", *model, config.ModelKeys())
			}
			a.Settings = [][2]string{{"model", m.Key}}
		}
		return a, nil
	})
}
