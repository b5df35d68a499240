// Package script is a card that a person describes, in rows of "(state) command = reply (state)".
// The first row that fits a command answers it.
package script

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"goifd/internal/base/text"
	"goifd/iso7816"
)

const (
	anyByte = "??"
	anyRun  = "*"
	// unknownCommand answers what no row does.
	unknownCommand = "\x6D\x00"
)

// pattern is bytes, each compared under its mask.
type pattern struct{ value, mask []byte }

func (p pattern) starts(b []byte) bool {
	for i, v := range p.value {
		if b[i]&p.mask[i] != v {
			return false
		}
	}
	return true
}

type row struct {
	line       int
	in, next   string // the state that it needs and the one that it leaves; "" is any, and no change
	head, tail pattern
	open       bool // any bytes may lie between head and tail
	reply      []byte
}

func (r *row) fits(command []byte) bool {
	spare := len(command) - len(r.head.value) - len(r.tail.value)
	return (spare == 0 || spare > 0 && r.open) && r.head.starts(command) && r.tail.starts(command[len(command)-len(r.tail.value):])
}

// Card runs a script. With no rows it knows no command.
type Card struct {
	rows  []row
	state string
}

// PowerOff ends a session.
func (c *Card) PowerOff() { c.state = "" }

// Transmit appends the answer to a command.
func (c *Card) Transmit(command, response []byte) []byte {
	for i := range c.rows {
		if r := &c.rows[i]; (r.in == "" || r.in == c.state) && r.fits(command) {
			if r.next != "" {
				c.state = r.next
			}
			return append(response, r.reply...)
		}
	}
	return append(response, unknownCommand...)
}

// Parse reads rows, with comments from # on. Its errors count the lines from first.
func Parse(s string, first int) (card Card, err error) {
	number, reached := first-1, map[string]bool{"": true}
	for line := range strings.Lines(s) {
		number++
		if content, _, _ := strings.Cut(line, "#"); strings.TrimSpace(content) != "" {
			r, err := parseRow(content)
			if err != nil {
				return Card{}, fmt.Errorf("line %d: %w", number, err)
			}
			r.line, reached[r.next] = number, true
			card.rows = append(card.rows, r)
		}
	}
	if i := slices.IndexFunc(card.rows, func(r row) bool { return !reached[r.in] }); i >= 0 {
		return Card{}, fmt.Errorf("line %d: no reply leads to the state (%.40s)", card.rows[i].line, card.rows[i].in)
	} else if card.rows == nil {
		return Card{}, fmt.Errorf(`line %d: the script has no row such as "00 A4 * = 90 00"`, max(number, first-1))
	}
	return card, nil
}

func parseRow(content string) (r row, err error) {
	command, reply, isPair := strings.Cut(content, "=")
	if !isPair {
		return r, errors.Join(errors.New(`expected "command = reply"`), text.Stray(content))
	}
	command, reply = strings.TrimSpace(command), strings.TrimSpace(reply)
	if end := strings.IndexByte(command, ')') + 1; strings.HasPrefix(command, "(") {
		if r.in, err = parseState(command[:end]); err != nil {
			return r, err
		}
		command = command[end:]
	}
	if start := strings.IndexByte(reply, '('); start >= 0 {
		if r.next, err = parseState(reply[start:]); err != nil {
			return r, err
		}
		reply = reply[:start]
	}
	if err := r.parseCommand(command); err != nil {
		return r, fmt.Errorf("in the command: %w", err)
	}
	if r.reply, err = text.ParseHex(reply); err != nil {
		return r, fmt.Errorf("in the reply: %w", err)
	} else if len(r.reply) < 2 || len(r.reply) > iso7816.MaxResponse {
		return r, fmt.Errorf("a reply has 2 to %d bytes, and ends with a status such as 90 00", iso7816.MaxResponse)
	}
	return r, nil
}

func parseState(s string) (string, error) {
	name, closed := strings.CutSuffix(strings.TrimPrefix(s, "("), ")")
	name = strings.ToLower(strings.TrimSpace(name))
	if !closed || name == "" || strings.ContainsFunc(name, func(r rune) bool { return !unicode.In(r, unicode.L, unicode.N) && !strings.ContainsRune("-_. ", r) }) {
		return "", errors.New("a state is a name in round brackets, before the command or after the reply")
	}
	return name, nil
}

func (r *row) parseCommand(s string) (err error) {
	var head, tail string
	if head, tail, r.open = strings.Cut(s, anyRun); strings.Contains(tail, anyRun) {
		return errors.New("there may be one " + anyRun)
	}
	if r.head, err = parsePattern(head); err != nil {
		return err
	} else if !r.open && r.head.value == nil {
		return errors.New("it has no bytes; " + anyRun + " stands for every command")
	}
	r.tail, err = parsePattern(tail)
	return err
}

func parsePattern(s string) (p pattern, err error) {
	for i, piece := range strings.Split(s, anyByte) {
		if i > 0 {
			p.value, p.mask = append(p.value, 0), append(p.mask, 0)
		}
		b, err := text.ParseHex(piece)
		if err != nil {
			return p, err
		}
		p.value, p.mask = append(p.value, b...), append(p.mask, bytes.Repeat([]byte{0xFF}, len(b))...)
	}
	return p, nil
}
