// Package trace reads and writes logs of CCID messages, in the text format of docs/traces.md.
package trace

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"goifd/readers"
)

// Direction is the mark that starts a message's line.
type Direction byte

// The directions.
const (
	Command Direction = '>'
	Reply   Direction = '<'
	Notice  Direction = '!'
)

// Message is one message, as far as the log shows it.
type Message struct {
	Line      int           // in the file that was parsed
	At        time.Duration // since any fixed moment, if the Trace is Timed
	Direction Direction
	Bytes     []byte // a masked byte is 0
	Masked    []bool // as long as Bytes, or nil if none is
}

// IsMasked reports whether the log leaves out the byte at i.
func (m *Message) IsMasked(i int) bool { return i < len(m.Masked) && m.Masked[i] }

// Trace is the log of one interface of one reader. Whatever the file does not say is zero.
type Trace struct {
	Name       string
	ID         readers.ID
	BCDDevice  uint16
	Interface  int
	Model      string        // a key of the readers' table
	Firmware   string        // the version that the reader gives
	Descriptor []byte        // the CCID class descriptor
	NoNotices  bool          // the reader has no way to send them
	Timeout    time.Duration // the setting of that name
	Level      readers.Level // likewise
	Timed      bool
	Messages   []Message
}

// String returns the trace as Parse reads it.
func (t *Trace) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "reader: %s %04X:%04X bcdDevice %X.%02X interface %d\n",
		oneLine(t.Name), t.ID.Vendor, t.ID.Product, t.BCDDevice>>8, t.BCDDevice&0xFF, t.Interface)
	field := func(key, value string) {
		if value != "" {
			fmt.Fprintf(&b, "%s: %s\n", key, value)
		}
	}
	field("model", t.Model)
	field("firmware", oneLine(t.Firmware))
	field("descriptor", fmt.Sprintf("% X", t.Descriptor))
	if t.NoNotices {
		field("notices", "no")
	}
	if t.Timeout != 0 {
		field("timeout", t.Timeout.String())
	}
	if t.Level != readers.LevelUnset {
		field("level", t.Level.String())
	}
	for _, m := range t.Messages {
		if t.Timed {
			fmt.Fprintf(&b, "%d.%06d ", m.At/time.Second, m.At%time.Second/time.Microsecond)
		}
		b.WriteString(m.String() + "\n")
	}
	return b.String()
}

// oneLine is for a reader's own strings, which may hold anything.
func oneLine(s string) string {
	return strings.Join(strings.FieldsFunc(s, unicode.IsControl), " ")
}

// String returns the message's line, without its time.
func (m *Message) String() string {
	b := []byte{byte(m.Direction)}
	for i := 0; i < len(m.Bytes); {
		run := 0
		for m.IsMasked(i + run) {
			run++
		}
		switch run {
		case 0:
			b = fmt.Appendf(b, " %02X", m.Bytes[i])
		case 1:
			b = append(b, " "+mask...)
		default:
			b = fmt.Appendf(b, " %s*%d", mask, run)
		}
		i += max(run, 1)
	}
	return string(b)
}
