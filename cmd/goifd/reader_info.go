package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/tool/readerctl"
)

func (c readerCommands) info() *cobra.Command {
	cmd := &cobra.Command{Use: "info", Short: "Show all that the reader tells of itself"}
	asJSON := jsonFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		info, err := s.Info()
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, info)
		}
		for _, field := range [][2]string{
			{"model", s.Model.Name}, {"identity", info.Identity}, {"version", info.Version},
			{"serial number", info.SerialNumber}, {"Bluetooth address", info.BluetoothAddress}, {"battery", info.Battery},
		} {
			if field[1] != "" {
				fmt.Fprintf(cmd.OutOrStdout(), "%-18s %s\n", field[0], field[1])
			}
		}
		return nil
	})
}

// fact makes a command that prints one value.
func (c readerCommands) fact(name, short string, ask func(*readerctl.Session) (string, error)) *cobra.Command {
	return c.bind(&cobra.Command{Use: name, Short: short}, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		value, err := ask(s)
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), value)
		}
		return err
	})
}
