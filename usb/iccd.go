package usb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
)

// bInterfaceProtocol of tokens that use control transfers alone.
const (
	protocolICCDA = 1
	protocolICCDB = 2
)

// The class requests of ICCD 6.2.
const (
	requestPowerOn    = 0x62
	requestPowerOff   = 0x63
	requestXfrBlock   = 0x65
	requestDataBlock  = 0x6F
	requestSlotStatus = 0x81 // version B
	requestICCStatus  = 0xA0 // version A
)

// The parts of CCID that a token's messages are dressed in.
const (
	messagePowerOn       = 0x62
	messagePowerOff      = 0x63
	messageGetSlotStatus = 0x65
	messageXfrBlock      = 0x6F
	messageDataBlock     = 0x80
	messageSlotStatus    = 0x81

	statusInactive      = 0x01
	statusFailed        = 0x40
	statusTimeExtension = 0x80

	errorNotSupported = 0x00
	errorHardware     = 0xFB
	errorMute         = 0xFE

	featureAutoNegotiation ccid.Features = 0x40
	featureTPDU            ccid.Features = 0x10000
	featureShortAPDU       ccid.Features = 0x20000
	featureExtendedAPDU    ccid.Features = 0x40000
)

const (
	maxControl   = 4096 // usbfs moves no more in one control transfer
	pollInterval = 10 * time.Millisecond
)

var errOutOfStep = errors.New("the token's answer does not fit the request")

// iccd makes a token that knows only control transfers look like a CCID reader whose card never
// leaves. Receive does all the work, a step at a time, so that it can stop between steps.
type iccd struct {
	*claim
	versionB bool
	headers  bool // version A at character level: T=0 with status bytes for procedure bytes

	powered    bool
	command    []byte // the CCID message being served; empty if none
	started    bool
	rest       []byte // the data that follows a T=0 header
	received   int    // how much of a T=0 response is in buffer
	statusByte [1]byte
	busyCount  byte // the last StatusByte that said busy
	nextStep   time.Time
	deadline   time.Time
	reply      []byte
	buffer     []byte
}

// isICCD is false for the readers that claim ICCD's protocol numbers but have bulk endpoints.
func (l *layout) isICCD() bool {
	return (l.protocol == protocolICCDA || l.protocol == protocolICCDB) && (l.bulkIn.packet == 0 || l.bulkOut.packet == 0)
}

func openICCD(c *claim, link *ccid.Link) {
	const shortAPDU = 261
	t, d := &iccd{claim: c, versionB: c.layout.protocol == protocolICCDB}, &link.Descriptor
	switch {
	case d.Features&(featureTPDU|featureShortAPDU|featureExtendedAPDU) == 0:
		// ICCD has no procedure bytes, so what is left of the character level is TPDUs.
		t.headers = !t.versionB
		d.Features |= featureTPDU
	case t.versionB && d.Features&featureShortAPDU != 0:
		d.Features |= featureExtendedAPDU // they chain all the same
	}
	d.Features |= featureAutoNegotiation // no request sets parameters
	// A token's dwMaxCCIDMessageLength counts no header.
	size := min(max(d.MaxCCIDMessageLength, shortAPDU), maxControl-1)
	d.MaxCCIDMessageLength, d.MaxSlotIndex = ccid.HeaderLength+size, 0
	t.buffer = make([]byte, size+1)
	link.Transport, link.Events = t, true // there is none to miss, so nothing to poll for
}

func (t *iccd) Send(message []byte) error {
	t.forget()
	t.command = append(t.command, message...)
	return nil
}

// Abandon counts the token as unpowered if it is in mid-command, since only a reset frees it.
func (t *iccd) Abandon(_, _ byte) bool {
	t.powered = t.powered && !t.started
	t.forget()
	return false
}

func (t *iccd) forget() {
	clear(t.command) // it may hold a PIN
	t.command, t.rest, t.started, t.nextStep = t.command[:0], nil, false, time.Time{}
}

func (t *iccd) Receive(deadline time.Time) ([]byte, error) {
	t.deadline = deadline
	for len(t.command) > 0 && t.nextStep.Before(deadline) && time.Now().Before(deadline) {
		if err := t.sleep(t.nextStep); !errors.Is(err, ccid.ErrTimeout) {
			return nil, err
		}
		if message, err := t.step(); err != nil {
			return t.failed(err)
		} else if message != nil {
			return message, nil
		}
	}
	return nil, t.sleep(deadline)
}

// sleep returns ccid.ErrTimeout unless it is woken or the token leaves. No transfer is ever pending.
func (t *iccd) sleep(until time.Time) error {
	if until.IsZero() {
		return ccid.ErrTimeout
	}
	_, err := t.handle.Reap(until)
	if errors.Is(err, ccid.ErrTimeout) || errors.Is(err, ccid.ErrWoken) {
		return err
	}
	return t.broken("waiting for the token", err)
}

func (t *iccd) failed(err error) ([]byte, error) {
	t.powered = false
	switch {
	case errors.Is(err, unix.ETIMEDOUT):
		t.forget()
		return nil, fmt.Errorf("%w: a control transfer timed out", ccid.ErrReplyLost)
	case errors.Is(err, unix.EPIPE), errors.Is(err, unix.EOVERFLOW), errors.Is(err, errOutOfStep):
		t.log.Infof("the token needs a reset: %v", err)
		return t.refuse(errorHardware), nil
	}
	return nil, t.broken("a control transfer failed", err)
}

// step takes the command forward, and returns a message for the Reader if there is one.
func (t *iccd) step() ([]byte, error) {
	switch kind := t.command[0]; {
	case t.started && t.versionB:
		return t.pollB()
	case t.started:
		return t.pollA()
	case kind == messageGetSlotStatus:
		return t.slotStatus()
	case kind == messagePowerOn || kind == messagePowerOff:
		// A token that is on refuses a power-on, and one that is off may refuse a power-off.
		t.powered = false
		if err := t.out(requestPowerOff, 0, nil); err != nil && !errors.Is(err, unix.EPIPE) {
			return nil, err
		}
		if kind == messagePowerOn {
			return t.powerOn()
		}
		return t.finish(0, nil), nil
	case kind != messageXfrBlock:
		return t.refuse(errorNotSupported), nil
	case !t.powered:
		return t.refuse(errorMute), nil
	}
	t.started = true
	if t.versionB {
		return nil, t.out(requestXfrBlock, t.level()<<8, t.command[ccid.HeaderLength:])
	}
	return nil, t.startA()
}

func (t *iccd) out(request byte, value uint16, data []byte) error {
	_, err := t.control(classOut, request, value, data)
	return err
}

func (t *iccd) in(request byte, to []byte) ([]byte, error) {
	n, err := t.control(classIn, request, 0, to)
	if err != nil {
		return nil, err
	}
	if n == 0 {
		return nil, errOutOfStep
	}
	return to[:n], nil
}

func (t *iccd) control(requestType, request byte, value uint16, data []byte) (int, error) {
	setup := usbfs.Setup{RequestType: requestType, Request: request, Value: value, Index: uint16(t.layout.number)}
	return t.handle.Control(setup, data, time.Until(t.deadline))
}

// finish returns the command's reply.
func (t *iccd) finish(chain byte, data []byte) []byte {
	defer t.forget()
	t.powered = t.powered || t.command[0] == messagePowerOn
	return t.message(0, 0, chain, data)
}

func (t *iccd) refuse(code byte) []byte {
	defer t.forget()
	return t.message(statusFailed, code, 0, nil)
}

// extend passes on the token's request for time.
func (t *iccd) extend(delay time.Duration) []byte {
	t.nextStep = time.Now().Add(delay)
	return t.message(statusTimeExtension, 1, 0, nil)
}

func (t *iccd) message(status, code, chain byte, data []byte) []byte {
	kind := byte(messageSlotStatus)
	if t.command[0] == messagePowerOn || t.command[0] == messageXfrBlock {
		kind = messageDataBlock
	}
	if !t.powered {
		status |= statusInactive
	}
	b := binary.LittleEndian.AppendUint32(append(t.reply[:0], kind), uint32(len(data)))
	t.reply = append(append(b, t.command[5], t.command[6], status, code, chain), data...)
	return t.reply
}
