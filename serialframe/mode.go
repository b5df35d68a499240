package serialframe

import (
	"bytes"

	"goifd/internal/wire/ccidmsg"
)

// Set Serial Communication Mode is an Escape, which a client may send too.
const (
	setMode   = 0x44
	modeSet   = 0x90
	eventsOn  = 0x80
	speedMask = 0x0F

	bootSpeed = 9600
)

// speeds is indexed by the mode's speed code.
var speeds = []int{9600, 19200, 38400, 57600, 115200, 128000, 230400}

func askedMode(command ccidmsg.Message) (mode byte, ok bool) {
	data, _ := command.Data()
	if command.Type() != ccidmsg.Escape || len(data) != 2 || data[0] != setMode {
		return 0, false
	}
	return data[1], true
}

// strands reports whether a command would take the reader to a speed that the line lacks.
func (t *transport) strands(command ccidmsg.Message) (bool, error) {
	mode, ok := askedMode(command)
	if code := int(mode & speedMask); ok && code < len(speeds) {
		can, err := canRunAt(t.line, speeds[code])
		return !can, err
	}
	return ok, nil
}

// followSpeed switches the line once the reader has confirmed a new speed, whoever asked for it.
func (t *transport) followSpeed(reply ccidmsg.Message) error {
	mode, ok := askedMode(t.command())
	if got, _ := reply.Data(); !ok || !bytes.Equal(got, []byte{modeSet, mode}) {
		return nil
	}
	t.quality = quality{}
	return t.line.setSpeed(speeds[mode&speedMask])
}
