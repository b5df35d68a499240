package usb

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
	"goifd/internal/wire/ccidmsg"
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
	cycleTimeout = 2 * time.Second
)

var errOutOfStep = errors.New("the token's answer does not fit the request")

// iccd makes a token that knows only control transfers look like a CCID reader whose card never
// leaves. Receive does all the work, a step at a time, so that it can stop between steps.
type iccd struct {
	*claim
	versionB bool
	headers  bool // version A at character level: T=0 with status bytes for procedure bytes

	powered    bool
	command    ccidmsg.Message // the one being served; empty if none
	settling   bool            // a power-off has been sent, and the token is yet to say that it is ready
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

func openICCD(c *claim, link *ccid.Link) *iccd {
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
	d.MaxCCIDMessageLength, d.MaxSlotIndex = ccidmsg.HeaderLength+size, 0
	t.buffer = make([]byte, size+1)
	link.Transport, link.Events = t, true // there is none to miss, so nothing to poll for
	return t
}

// cycle powers the token on and off, as other drivers do, to end whatever an earlier program left.
// Its failures are left for the first real command to meet.
func (t *iccd) cycle() {
	deadline := time.Now().Add(cycleTimeout)
	for _, kind := range []ccidmsg.Type{ccidmsg.IccPowerOn, ccidmsg.IccPowerOff} {
		t.command = ccidmsg.Append(t.command, kind, 0, 0, [3]byte{}, nil)
		for len(t.command) > 0 {
			if _, err := t.Receive(deadline); err != nil {
				t.forget()
				return
			}
		}
	}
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
	t.command, t.rest, t.nextStep = t.command[:0], nil, time.Time{}
	t.started, t.settling = false, false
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
	t.forget()
	return nil, t.transferFailed(err)
}

// step takes the command forward, and returns a message for the Reader if there is one.
func (t *iccd) step() ([]byte, error) {
	switch kind := t.command.Type(); {
	case t.settling:
		return t.settle()
	case t.started && t.versionB:
		return t.pollB()
	case t.started:
		return t.pollA()
	case kind == ccidmsg.GetSlotStatus:
		return t.slotStatus()
	case kind == ccidmsg.IccPowerOn || kind == ccidmsg.IccPowerOff:
		// A token that is on refuses a power-on, and one that is off may refuse a power-off.
		t.powered, t.settling = false, true
		if err := t.out(requestPowerOff, 0, nil); !errors.Is(err, unix.EPIPE) {
			return nil, err
		}
		return nil, nil
	case kind != ccidmsg.XfrBlock:
		return t.refuse(errorNotSupported), nil
	case !t.powered:
		return t.refuse(errorMute), nil
	}
	t.started = true
	if t.versionB {
		return nil, t.out(requestXfrBlock, t.command.LevelParameter()<<8, t.data())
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
	t.lineErrors = 0
	t.powered = t.powered || t.command.Type() == ccidmsg.IccPowerOn
	return t.message(ccidmsg.Succeeded, 0, chain, data)
}

func (t *iccd) refuse(code byte) []byte {
	defer t.forget()
	return t.message(ccidmsg.Failed, code, 0, nil)
}

// extend passes on the token's request for time.
func (t *iccd) extend(delay time.Duration) []byte {
	t.nextStep = time.Now().Add(delay)
	return t.message(ccidmsg.TimeExtension, 1, 0, nil)
}

func (t *iccd) message(status ccidmsg.CommandStatus, code, chain byte, data []byte) []byte {
	reply := ccidmsg.Reply{
		Type: ccidmsg.SlotStatus, Slot: t.command.Slot(), Seq: t.command.Seq(),
		ICC: ccidmsg.ICCInactive, Status: status, SlotError: code, Param: chain,
	}
	if kind := t.command.Type(); kind == ccidmsg.IccPowerOn || kind == ccidmsg.XfrBlock {
		reply.Type = ccidmsg.DataBlock
	}
	if t.powered {
		reply.ICC = ccidmsg.ICCActive
	}
	t.reply = reply.Append(t.reply[:0], data)
	return t.reply
}
