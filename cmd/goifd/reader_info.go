package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"goifd/internal/tool/readerctl"
)

type readerInfo struct {
	Model            string `json:"model,omitempty"`
	Identity         string `json:"identity"`
	Version          string `json:"version,omitempty"`
	SerialNumber     string `json:"serial_number,omitempty"`
	BluetoothAddress string `json:"bluetooth_address,omitempty"`
	Battery          string `json:"battery,omitempty"`
}

func (c readerCommands) info() *cobra.Command {
	cmd := &cobra.Command{Use: "info", Short: "Show all that the reader tells of itself"}
	asJSON := jsonFlag(cmd)
	return c.bind(cmd, func(cmd *cobra.Command, s *readerctl.Session, _ []string) error {
		version, err := s.Version()
		if err != nil && !errors.Is(err, readerctl.ErrUnsupported) {
			return err
		}
		// Whether these exist depends on the firmware and the link.
		info := readerInfo{Model: s.Model.Key, Identity: s.Slot.Identity, Version: version}
		info.SerialNumber, _ = s.SerialNumber()
		info.BluetoothAddress, _ = s.Address()
		info.Battery, _ = s.Battery()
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
