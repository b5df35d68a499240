package conversation

import (
	"fmt"
	"strings"
	"time"

	"goifd/internal/wire/ccidmsg"
)

// trace logs one exchange, at a level that pcscd shows by default. It leaves out what goes to and
// from a card, since a PIN cannot be found in blocks and pieces: whole APDUs are traced further up.
func (s *Slot) trace(cmd Command, reply Reply, err error, took time.Duration) {
	var line strings.Builder
	hidden := cmd.Type == ccidmsg.XfrBlock || cmd.Type == ccidmsg.Secure ||
		cmd.Type == ccidmsg.Escape && s.reader.options.SecretEscape(cmd.Data)
	show := func(data []byte) {
		if len(data) > 0 && hidden {
			fmt.Fprintf(&line, " (%d bytes)", len(data))
		} else if len(data) > 0 {
			fmt.Fprintf(&line, " [% X]", data)
		}
	}
	fmt.Fprintf(&line, "slot %d bSeq %02X %v", s.index, s.call.seq, cmd.Type)
	show(cmd.Data)
	if err != nil {
		fmt.Fprintf(&line, " -> %v", err)
	} else {
		fmt.Fprintf(&line, " -> %v", reply.Type)
		show(reply.Data)
		fmt.Fprintf(&line, ", %v", reply.ICC)
	}
	if s.call.extended > 0 {
		fmt.Fprintf(&line, ", %d time extensions", s.call.extended)
	}
	s.reader.options.Log.Errorf("trace: %s, %v", &line, took.Round(time.Microsecond))
}
