package cards

import (
	"io"

	"goifd/internal/base/logging"
	"goifd/internal/card/family"
)

// dialogue is the exchanges that serve one command. It keeps the first failure, after which it sends
// nothing, so a sequence of steps needs no check between them.
type dialogue struct {
	log   logging.Logger
	card  Card
	reply []byte

	length int           // of the data in reply
	status family.Status // the program's answer
	passed bool          // reply holds the reader's own answer, of that length
	err    error

	command  [5 + family.MaxPiece]byte
	response [512]byte // readers add to what was asked for
}

func (d *dialogue) begin(card Card, reply []byte) {
	d.card, d.reply = card, reply
	d.length, d.status, d.passed, d.err = 0, family.OK, false, nil
}

func (d *dialogue) ok() bool { return d.err == nil && d.status == family.OK }

// forgive forgets a bad status, and reports whether there was one.
func (d *dialogue) forgive() bool {
	bad := d.err == nil && d.status != family.OK
	d.status = family.OK
	return bad
}

// anyway runs a step that tidies up, even after a bad status, and reports whether it went well.
func (d *dialogue) anyway(step func()) bool {
	status := d.status
	d.forgive()
	step()
	done := d.ok()
	if status != family.OK {
		d.status = status
	}
	return done
}

// pass gives the program's command to the reader, and the reader's answer to the program.
func (d *dialogue) pass(command []byte) family.Status {
	if !d.ok() {
		return d.status
	}
	d.passed = true
	if d.length, d.err = d.card.Transmit(command, d.reply); d.err != nil {
		return family.NoDiagnosis
	}
	_, status := family.Split(d.reply[:d.length])
	return status
}

// try makes one exchange and leaves its status word to the caller. The data lasts until the next.
func (d *dialogue) try(command []byte) ([]byte, family.Status) {
	if !d.room(0) {
		return nil, family.NoDiagnosis
	}
	var n int
	if n, d.err = d.card.Transmit(command, d.response[:]); d.err != nil {
		return nil, family.NoDiagnosis
	}
	return family.Split(d.response[:n])
}

// send makes one exchange that must succeed.
func (d *dialogue) send(command []byte) []byte {
	data, status := d.try(command)
	if d.ok() {
		d.status = status
	}
	return data
}

// fetch fills dst from the start of a command's answer.
func (d *dialogue) fetch(command, dst []byte) {
	if data := d.send(command); copy(dst, data) < len(dst) && d.ok() {
		d.log.Errorf("the reader answered % X with %d bytes, not %d", command[:4], len(data), len(dst))
		d.status = family.NoDiagnosis
	}
}

// room reports whether all is well so far, and the program's buffer takes n bytes and a status word.
func (d *dialogue) room(n int) bool {
	if d.ok() && len(d.reply) < n+2 {
		d.err = io.ErrShortBuffer
	}
	return d.ok()
}

// answer ends a dialogue that went well with the first n bytes of reply.
func (d *dialogue) answer(n int, status family.Status) {
	if d.room(n) {
		d.length, d.status = n, status
	}
}

func (d *dialogue) end() (int, error) {
	reply := d.reply
	d.card, d.reply = nil, nil
	if d.passed {
		return d.length, d.err
	}
	clear(d.command[:]) // they may have held a key
	clear(d.response[:])
	switch {
	case d.err != nil:
		return 0, d.err
	case len(reply) < d.length+2:
		return 0, io.ErrShortBuffer
	}
	return len(d.status.Append(reply[:d.length])), nil
}
