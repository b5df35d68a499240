// Package send runs a list of APDUs on a card, and puts the statuses into words.
package send

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"goifd/internal/base/text"
)

const (
	header    = 4                      // CLA, INS, P1 and P2
	maxLength = header + 3 + 65535 + 2 // with extended Lc and Le
)

// ParseArguments takes each argument for an APDU, or all for one if each is a byte. It refuses what may
// be one APDU in pieces, which would reach the card as several commands.
func ParseArguments(args []string) (commands [][]byte, err error) {
	for i, arg := range args {
		command, err := parseAPDU(arg)
		if err != nil {
			return nil, fmt.Errorf("argument %d: %w", i+1, err)
		}
		commands = append(commands, command)
	}
	if whole := slices.Concat(commands...); len(whole) == len(commands) && len(whole) >= header {
		return [][]byte{whole}, nil
	}
	if i := slices.IndexFunc(commands, func(c []byte) bool { return len(c) < header }); i >= 0 && len(commands) > 1 {
		return nil, fmt.Errorf("argument %d is too short for an APDU; put each APDU in quotes, and shorter native commands in a file", i+1)
	}
	return commands, nil
}

// Read takes an APDU from each line. A line may end in a comment, or in a backslash that joins the next.
func Read(in io.Reader) (commands [][]byte, err error) {
	content, err := text.Read(in)
	if err != nil {
		return nil, err
	}
	pending := ""
	for i, line := range strings.Split(strings.TrimRight(content, "\n"), "\n") {
		line, _, _ = strings.Cut(line, "#")
		line, _, _ = strings.Cut(line, "//")
		line, continues := strings.CutSuffix(strings.TrimSpace(line), `\`)
		if pending += " " + line; continues || strings.TrimSpace(pending) == "" {
			continue
		}
		command, err := parseAPDU(pending)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		commands, pending = append(commands, command), ""
	}
	if strings.TrimSpace(pending) != "" {
		return nil, errors.New("the last line ends in a backslash, so its APDU is not whole")
	} else if commands == nil {
		return nil, errors.New("there is no APDU to send")
	}
	return commands, nil
}

func parseAPDU(typed string) ([]byte, error) {
	command, err := text.ParseHex(typed)
	if err == nil && (len(command) == 0 || len(command) > maxLength) {
		err = fmt.Errorf("an APDU cannot have %d bytes", len(command))
	}
	return command, err
}
