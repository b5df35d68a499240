package ccid

import (
	"bytes"
	"strconv"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/internal/wire/presence"
)

// start brings a new link to where every slot's presence is known.
func (r *Reader) start() error {
	first := r.channels[0]
	if err := r.talk.Greet(); err != nil {
		return err
	}
	first.talk.Note(presence.Doubt) // the greeting's reply may have been an earlier process's
	if first.traits.PowerOffAtOpen {
		if err := first.with(first.startPolling); err != nil {
			return err
		}
	}

	position := r.link.Position
	if r.link.Model.Traits(position).AskFirmware {
		position.Firmware = first.firmwareNumber()
	}
	for i, ch := range r.channels {
		position.Slot = i
		ch.traits = r.link.Model.Traits(position)
		slot, err := newSlot(ch)
		if err != nil {
			return err
		}
		r.slots = append(r.slots, slot)
	}
	for _, slot := range r.slots {
		slot.Present()
	}
	for _, ch := range r.channels {
		if err := ch.with(func() error { ch.talk.AwaitQuiet(); return nil }); err != nil {
			return err
		}
	}
	return r.Err()
}

// startPolling sends the power-off that makes a reader look for cards, and gives it the second that
// acsccid does to find one.
func (ch *channel) startPolling() error {
	const looks, interval = 10, 100 * time.Millisecond
	if _, err := ch.talk.Exchange(conversation.Command{Type: ccidmsg.IccPowerOff, Timeout: conversation.StatusTimeout}); err != nil {
		ch.reader.log.Debugf("the power-off at open: %v", err)
	}
	for range looks {
		ch.talk.Pause(interval)
		if err := ch.talk.Refresh(); err != nil || ch.talk.State().Card() {
			return err
		}
	}
	return nil
}

// firmwareNumber returns 532 for "ACR1281U_V532.02", or 0, which the table takes as the oldest.
func (ch *channel) firmwareNumber() int {
	var number int
	err := ch.with(func() error {
		answer, err := ch.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: []byte{0xE0, 0, 0, 0x18, 0}, Timeout: conversation.StatusTimeout})
		if err != nil {
			return err
		}
		_, version, _ := bytes.Cut(answer.Data, []byte("_V"))
		number, err = strconv.Atoi(string(version[:min(3, len(version))]))
		return err
	})
	if err != nil {
		ch.reader.log.Infof("reading the firmware version: %v; assuming the oldest", err)
	}
	return number
}
