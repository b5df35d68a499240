package usb

import (
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/wire/ccidmsg"
	"goifd/iso7816"
)

// Version A's StatusByte.
const (
	iccReady        = 0x00
	iccReadyForData = 0x10 // in either direction; the low bits are a chain parameter
	iccStatusWord   = 0x20
	iccBusy         = 0x40 // the low bits count, to show that the token lives
	iccMute         = 0x80
)

// Version B's bResponseType, where it is no chain parameter.
const (
	responseStatus  = 0x40
	responsePolling = 0x80
)

const (
	t0Header = 5
	// chainNext asks for the next piece of a chain.
	chainNext = 0x10
)

func (t *iccd) powerOn() ([]byte, error) {
	if t.versionB {
		t.started = true
		return nil, t.out(requestPowerOn, 1, nil)
	}
	atr, err := t.in(requestPowerOn, t.buffer[:iso7816.MaxATR])
	if err != nil {
		return nil, err
	}
	return t.finish(0, atr), nil
}

// status asks a token of either version how it is. Only version A can be busy.
func (t *iccd) status() (busy, off bool, err error) {
	if !t.versionB {
		b, err := t.in(requestICCStatus, t.statusByte[:])
		return err == nil && b[0]&iccBusy != 0, err == nil && b[0] == iccMute, err
	}
	b, err := t.in(requestSlotStatus, t.buffer[:3])
	return false, len(b) > 1 && b[1]&3 != 0, err // bStatus follows bResponseType
}

// settle is the step after a power-off: a token is asked for its status, until it is not busy.
// One that refuses the question may still take a power-on.
func (t *iccd) settle() ([]byte, error) {
	busy, _, err := t.status()
	switch {
	case err != nil && !errors.Is(err, unix.EPIPE) && !errors.Is(err, errOutOfStep):
		return nil, err
	case busy:
		t.nextStep = time.Now().Add(pollInterval)
		return nil, nil
	}
	if t.settling = false; t.command.Type() == ccidmsg.IccPowerOn {
		return t.powerOn()
	}
	return t.finish(0, nil), nil
}

func (t *iccd) slotStatus() ([]byte, error) {
	_, off, err := t.status()
	if err != nil {
		return nil, err
	}
	t.powered = t.powered && !off
	return t.finish(0, nil), nil
}

func (t *iccd) data() []byte {
	data, _ := t.command.Data() // the Reader's commands are whole
	return data
}

func (t *iccd) startA() error {
	data := t.data()
	if t.headers {
		if len(data) > t0Header {
			t.rest = data[t0Header:]
		}
		header := t.buffer[:t0Header]
		clear(header[copy(header, data):])
		data = header
	}
	t.received = 0
	return t.out(requestXfrBlock, t.command.LevelParameter()<<8, data)
}

func (t *iccd) pollA() ([]byte, error) {
	if _, err := t.in(requestICCStatus, t.statusByte[:]); err != nil {
		return nil, err
	}
	status := t.statusByte[0]
	switch {
	case status&0xF0 == iccBusy && status != t.busyCount:
		t.busyCount = status
		return t.extend(pollInterval), nil
	case status&0xF0 == iccBusy:
		t.nextStep = time.Now().Add(pollInterval)
		return nil, nil
	case status == iccMute:
		t.powered = false
		return t.refuse(errorMute), nil
	case status == iccStatusWord:
		word, err := t.in(requestDataBlock, t.buffer[t.received:][:2])
		if err != nil {
			return nil, err
		}
		return t.finish(0, t.buffer[:t.received+len(word)]), nil
	case status&0xFC != iccReadyForData && (status != iccReady || t.headers): // libccid fetches after either
		return nil, errOutOfStep
	case t.headers:
		return nil, t.moveT0Data()
	case t.command.LevelParameter()&1 != 0: // the command is to be continued
		return t.finish(chainNext, nil), nil
	}
	data, err := t.in(requestDataBlock, t.buffer[:len(t.buffer)-1])
	if err != nil {
		return nil, err
	}
	return t.finish(status&3, data), nil
}

// moveT0Data sends or fetches the data of a T=0 command, which it has one way at most, and once.
func (t *iccd) moveT0Data() error {
	if data := t.rest; data != nil {
		t.rest = nil
		return t.out(requestXfrBlock, 0, data)
	}
	tpdu := t.data()
	if len(tpdu) != t0Header || t.received > 0 {
		return errOutOfStep
	}
	data, err := t.in(requestDataBlock, t.buffer[:int(tpdu[4]-1)+1])
	t.received = len(data)
	return err
}

func (t *iccd) pollB() ([]byte, error) {
	b, err := t.in(requestDataBlock, t.buffer)
	switch {
	case err != nil:
		return nil, err
	case b[0] <= 3 || b[0] == chainNext:
		return t.finish(b[0], b[1:]), nil
	case b[0] == responsePolling && len(b) >= 3:
		const unit, longest = 10 * time.Millisecond, time.Second
		return t.extend(min(max(time.Duration(binary.LittleEndian.Uint16(b[1:]))*unit, pollInterval), longest)), nil
	case b[0] == responseStatus && len(b) >= 3:
		t.powered = t.powered && b[1]&3 == 0
		return t.refuse(b[2]), nil
	}
	return nil, errOutOfStep
}
