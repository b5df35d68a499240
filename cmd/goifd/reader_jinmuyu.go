package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"goifd/internal/base/atomicfile"
	"goifd/internal/base/text"
	"goifd/internal/tool/readerctl"
	"goifd/internal/tool/survey"
)

func (c readerCommands) clock() *cobra.Command {
	return c.bind(&cobra.Command{
		Use:     "clock [now|TIME]",
		Short:   "Show or set a Jinmuyu reader's clock",
		Long:    `Show or set the clock of an MR801 or MR881. It knows no time zone; "now" is this machine's local time.`,
		Example: "  goifd reader clock now\n  goifd reader clock \"2030-04-12 12:01:00\"",
		Args:    cobra.MaximumNArgs(2),
	}, func(cmd *cobra.Command, s *readerctl.Session, args []string) error {
		if len(args) > 0 {
			t, err := parseClock(strings.Join(args, " "))
			if err != nil {
				return err
			}
			if err := s.SetClock(t); err != nil {
				return err
			}
		}
		t, err := s.Clock()
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), t.Format(time.DateTime))
		}
		return err
	})
}

func parseClock(typed string) (time.Time, error) {
	if strings.EqualFold(typed, "now") {
		return time.Now(), nil
	}
	for _, layout := range []string{time.DateTime, "2006-01-02 15:04"} {
		if t, err := time.Parse(layout, strings.Replace(typed, "T", " ", 1)); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf(`%q is no time; write "now" or YYYY-MM-DD HH:MM:SS`, typed)
}

// mr881Flag returns the test for Jinmuyu's larger model.
func mr881Flag(cmd *cobra.Command) func(*readerctl.Session) bool {
	forced := cmd.PersistentFlags().Bool("mr881", false, "the reader is an MR881, although its name does not say so")
	return func(s *readerctl.Session) bool {
		return *forced || s.IsMR881(survey.TakeUSB(system).Attached)
	}
}

func (c readerCommands) flash() *cobra.Command {
	cmd := &cobra.Command{Use: "flash", Short: "Read and write a Jinmuyu reader's flash"}
	isMR881 := mr881Flag(cmd)
	offset := cmd.PersistentFlags().Int("offset", 0, "the first `byte` within the block")

	read := &cobra.Command{Use: "read BLOCK [LENGTH]", Short: "Read flash: one block of 512 bytes unless a length is given", Args: cobra.RangeArgs(1, 2)}
	output := read.Flags().StringP("output", "o", "", "write the bytes to this `file` rather than show them")
	c.bind(read, func(cmd *cobra.Command, s *readerctl.Session, args []string) error {
		block, err1 := parseNumber(args[0])
		length, err2 := parseNumber(append(args, strconv.Itoa(readerctl.BlockSize))[1])
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		data, err := s.Flash(isMR881(s)).Read(block, *offset, length)
		if err != nil {
			return err
		} else if *output != "" {
			return atomicfile.Write(*output, data, 0o644)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), hex.Dump(data))
		return err
	})

	write := &cobra.Command{
		Use:     "write BLOCK [HEX...]",
		Short:   "Write flash and read it back",
		Long:    "Write flash and read it back. The blocks that hold the fonts are refused: those below 1303, or below 10360 on an MR881.",
		Example: "  goifd reader flash write 1303 CA FE\n  goifd reader flash write 1303 --input logo.bin",
		Args:    cobra.MinimumNArgs(1),
	}
	input := write.Flags().StringP("input", "i", "", "take the bytes from this `file`")
	c.bind(write, func(_ *cobra.Command, s *readerctl.Session, args []string) error {
		block, err1 := parseNumber(args[0])
		data, err2 := text.ParseHex(strings.Join(args[1:], " "))
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		if (*input == "") == (len(data) == 0) {
			return errors.New("give the bytes either in hex or with --input")
		}
		if *input != "" {
			if data, err1 = readerctl.LoadData(*input); err1 != nil {
				return err1
			}
		}
		return s.Flash(isMR881(s)).Write(block, *offset, data)
	})
	cmd.AddCommand(read, write)
	return cmd
}

// parseNumber takes no octal, since the manual writes numbers with leading zeros.
func parseNumber(typed string) (int, error) {
	digits, base := typed, 10
	if rest, ok := strings.CutPrefix(strings.ToLower(typed), "0x"); ok {
		digits, base = rest, 16
	}
	n, err := strconv.ParseUint(digits, base, 31)
	if err != nil {
		return 0, fmt.Errorf("%q is no number; write it as 1303 or 0x517", typed)
	}
	return int(n), nil
}
