package trace

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

// MaxMessage is above the length of the longest APDU.
const MaxMessage = 1 << 17

const (
	mask             = "??"
	descriptorLength = 54
)

var (
	fields = []string{"reader", "model", "firmware", "notices", "timeout", "level", "descriptor"}
	plain  = strings.NewReplacer("\uFEFF", "", "\r\n", "\n", "\r", "\n", "\u00A0", " ")

	// A line that only starts like a message, such as a quotation, is prose.
	messageLine = regexp.MustCompile(`^(?:(\d\S*)\s+)?([<>!])\s*((?:[[:xdigit:]]{2}\s+[[:xdigit:]]{2}|\d[[:xdigit:]]+|\?\?(?:\*\d+)?)(?:\s.*)?|[[:xdigit:]]{2}|)$`)
	seconds     = regexp.MustCompile(`^\d{1,9}(\.\d{1,9})?$`)

	usbID     = regexp.MustCompile(`\b([[:xdigit:]]{4}):([[:xdigit:]]{4})\b`)
	release   = regexp.MustCompile(`\bbcdDevice ([[:xdigit:]]{1,2})\.([[:xdigit:]]{2})\b`)
	numbering = regexp.MustCompile(`\binterface (\d{1,2})\b`)
)

// Parse returns the traces in a file, one for each reader that has messages.
func Parse(file []byte) ([]*Trace, error) {
	if bytes.IndexByte(file, 0) >= 0 {
		return nil, errors.New("the file is binary or UTF-16; save it as UTF-8")
	}
	text := plain.Replace(string(file))
	traces := []*Trace{{}}
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		key, value, _ := strings.Cut(line, ":")
		key, value = strings.ToLower(key), strings.TrimSpace(value)
		var err error
		switch t, parts := traces[len(traces)-1], messageLine.FindStringSubmatch(line); {
		case parts != nil && (parts[3] != "" || parts[2] == string(Reply)): // a reader can send an empty packet
			err = t.addMessage(i+1, parts[1], Direction(parts[2][0]), parts[3])
		case value == "":
		case key == "reader":
			traces = append(traces, parseReader(value))
		default:
			err = t.setField(key, value)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	if traces = slices.DeleteFunc(traces, func(t *Trace) bool { return len(t.Messages) == 0 }); len(traces) == 0 {
		return nil, errors.New(`no line holds a message, such as "> 65 00 00 00 00 00 00 00 00 00"`)
	}
	return traces, nil
}

// Prose returns text with a mark before each line that Parse could take for more than prose.
func Prose(text string) string {
	lines := strings.Split(plain.Replace(strings.ReplaceAll(text, "\x00", "")), "\n")
	for i, line := range lines {
		key, _, isField := strings.Cut(strings.ToLower(strings.TrimSpace(line)), ":")
		if isField && slices.Contains(fields, key) || messageLine.MatchString(strings.TrimSpace(line)) {
			lines[i] = "# " + line
		}
	}
	return strings.Join(lines, "\n")
}

func parseReader(text string) *Trace {
	// take cuts the pattern's last match from the text, since a name may look like one.
	take := func(pattern *regexp.Regexp, base int) (numbers [2]uint16) {
		matches := pattern.FindAllStringSubmatchIndex(text, -1)
		if matches == nil {
			return numbers
		}
		at := matches[len(matches)-1]
		for i := range pattern.NumSubexp() {
			n, _ := strconv.ParseUint(text[at[2+2*i]:at[3+2*i]], base, 16) // the pattern has checked it
			numbers[i] = uint16(n)
		}
		text = text[:at[0]] + text[at[1]:]
		return numbers
	}
	number, bcd, id := take(numbering, 10), take(release, 16), take(usbID, 16)
	return &Trace{
		Name: strings.Join(strings.Fields(text), " "), ID: readers.ID{Vendor: id[0], Product: id[1]},
		BCDDevice: bcd[0]<<8 | bcd[1], Interface: int(number[0]),
	}
}

func (t *Trace) setField(key, value string) (err error) {
	switch key {
	case "model":
		if t.Model = value; readers.ByKey(value) == nil {
			return fmt.Errorf("no model is called %q", value)
		}
	case "firmware":
		t.Firmware = value
	case "notices":
		if t.NoNotices = strings.EqualFold(value, "no"); !t.NoNotices && !strings.EqualFold(value, "yes") {
			return fmt.Errorf("notices is %q, not yes or no", value)
		}
	case "timeout":
		if t.Timeout, err = time.ParseDuration(value); err != nil || t.Timeout <= 0 {
			return fmt.Errorf("timeout is %q, not a time such as 3s", value)
		}
	case "level":
		for t.Level = readers.LevelCharacter; !strings.EqualFold(value, t.Level.String()); t.Level++ {
			if t.Level == readers.LevelExtendedAPDU {
				return fmt.Errorf("level is %q, not character, tpdu, short or extended", value)
			}
		}
	case "descriptor":
		if t.Descriptor, err = hex.DecodeString(strings.Join(strings.Fields(value), "")); err != nil || len(t.Descriptor) != descriptorLength {
			return fmt.Errorf("a descriptor is %d bytes in hex", descriptorLength)
		}
	}
	return nil
}

func (t *Trace) addMessage(line int, at string, direction Direction, words string) error {
	m := Message{Line: line, Direction: direction}
	if len(t.Messages) == 0 {
		t.Timed = at != ""
	}
	switch {
	case t.Timed != (at != ""):
		return errors.New("either all of a reader's messages have a time or none has")
	case t.Timed && !seconds.MatchString(at):
		return fmt.Errorf("%q is no time in seconds, such as 12.034", at)
	case t.Timed:
		m.At, _ = time.ParseDuration(at + "s") // the pattern has checked it
		m.At = m.At.Truncate(time.Microsecond)
		if n := len(t.Messages); n > 0 && m.At < t.Messages[n-1].At {
			return fmt.Errorf("the time %s is before that of line %d", at, t.Messages[n-1].Line)
		}
	}
	words, _, _ = strings.Cut(words, "#")
	for word := range strings.FieldsSeq(words) {
		if err := m.addWord(word); err != nil {
			return err
		}
	}
	if err := m.check(); err != nil {
		return err
	}
	t.Messages = append(t.Messages, m)
	return nil
}

func (m *Message) addWord(word string) error {
	b, err := hex.DecodeString(word)
	count, masked := strings.CutPrefix(word, mask+"*")
	if word == mask {
		count, masked = "1", true
	}
	if masked {
		var n uint64
		n, err = strconv.ParseUint(count, 10, 17)
		b = make([]byte, min(n, MaxMessage))
	}
	switch {
	case err != nil || len(b) == 0:
		return fmt.Errorf("%q is neither hex, %s nor %[2]s*COUNT", word, mask)
	case len(m.Bytes)+len(b) > MaxMessage:
		return fmt.Errorf("the message has over %d bytes", MaxMessage)
	}
	m.Bytes, m.Masked = append(m.Bytes, b...), append(m.Masked, slices.Repeat([]bool{masked}, len(b))...)
	return nil
}

// check lets a reply be as broken as a reader makes it.
func (m *Message) check() error {
	first := slices.Index(m.Masked, true)
	if first < 0 {
		m.Masked = nil
	} else if junk := m.Direction == Reply && !slices.Contains(m.Masked, false); first < ccidmsg.HeaderLength && !junk {
		return errors.New("a header or a notice cannot be masked")
	}
	if m.Direction != Command {
		return nil
	}
	command, ok := ccidmsg.Parse(m.Bytes)
	if !ok {
		return fmt.Errorf("a command has at least %d bytes, not %d", ccidmsg.HeaderLength, len(m.Bytes))
	}
	if follow := len(command) - ccidmsg.HeaderLength; int64(command.Length()) != int64(follow) {
		return fmt.Errorf("the command's dwLength is %d, and %d bytes follow its header", command.Length(), follow)
	}
	return nil
}
