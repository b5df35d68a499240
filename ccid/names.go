package ccid

import (
	"errors"
	"time"

	"goifd/internal/base/buffer"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
)

// The card driver's short names for what the codec and the conversation define.

type messageType = ccidmsg.Type

const (
	setParameters = ccidmsg.SetParameters
	iccPowerOn    = ccidmsg.IccPowerOn
	iccPowerOff   = ccidmsg.IccPowerOff
	getSlotStatus = ccidmsg.GetSlotStatus
	secure        = ccidmsg.Secure
	escape        = ccidmsg.Escape
	getParameters = ccidmsg.GetParameters
	xfrBlock      = ccidmsg.XfrBlock
	dataBlock     = ccidmsg.DataBlock
	slotStatus    = ccidmsg.SlotStatus
	parameters    = ccidmsg.Parameters

	iccActive   = ccidmsg.ICCActive
	iccInactive = ccidmsg.ICCInactive
	iccAbsent   = ccidmsg.ICCAbsent

	cmdNotSupported       = errorCode(ccidmsg.CmdNotSupported)
	badRate               = errorCode(ccidmsg.BadRate)
	notEMV                = errorCode(ccidmsg.NotEMV)
	pinCancelled          = errorCode(ccidmsg.PINCancelled)
	pinTimeout            = errorCode(ccidmsg.PINTimeout)
	procedureByteConflict = errorCode(ccidmsg.ProcedureByteConflict)
	xfrOverrun            = errorCode(ccidmsg.XfrOverrun)
	xfrParityError        = errorCode(ccidmsg.XfrParityError)
	iccMute               = errorCode(ccidmsg.ICCMute)

	statusTimeout = conversation.StatusTimeout
)

var errMute, errBadReply = conversation.ErrMute, conversation.ErrBadReply

type errorCode ccidmsg.ErrorCode

func (c errorCode) refusesMessage() bool { return ccidmsg.ErrorCode(c).RefusesMessage() }

type slotError struct {
	error
	command messageType
	code    errorCode
	icc     ccidmsg.ICCStatus
}

func (e *slotError) Unwrap() error { return e.error }

func failureCode(err error) (errorCode, bool) {
	code, ok := conversation.FailureCode(err)
	return errorCode(code), ok
}

type command struct {
	kind    messageType
	params  [3]byte
	data    []byte
	timeout time.Duration
}

type reply struct {
	icc   ccidmsg.ICCStatus
	param byte
	data  []byte
}

func (ch *channel) exchange(cmd command) (reply, error) {
	answer, err := ch.talk.Exchange(conversation.Command{Type: cmd.kind, Params: cmd.params, Data: cmd.data, Timeout: cmd.timeout})
	if e, ok := errors.AsType[*conversation.Refusal](err); ok {
		err = &slotError{err, e.Command, errorCode(e.Code), e.ICC}
	}
	return reply{answer.ICC, answer.Param, answer.Data}, err
}

func (ch *channel) begin() error          { return ch.talk.Begin() }
func (ch *channel) end()                  { ch.talk.End() }
func (ch *channel) hold()                 { ch.talk.Hold() }
func (ch *channel) release()              { ch.talk.End() }
func (ch *channel) pause(d time.Duration) { ch.talk.Pause(d) }

func deliver(to, data []byte) (int, error) { return buffer.Deliver(to, data) }

func answered(err error) bool { return conversation.Answered(err) }
