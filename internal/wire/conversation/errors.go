package conversation

import (
	"errors"
	"fmt"

	"goifd/internal/linux/fdwait"
	"goifd/internal/wire/ccidmsg"
)

// The errors of a conversation. Package ccid exports those that its users need.
var (
	ErrTimeout      = fdwait.ErrTimeout
	ErrReplyLost    = errors.New("the reply was lost and the command may have run")
	ErrNoCard       = errors.New("no card is in the slot")
	ErrNotSupported = errors.New("the reader does not support the command")
	ErrClosed       = errors.New("the reader is closed")
	ErrMute         = errors.New("the card does not answer")
	ErrBadReply     = errors.New("the reader's reply is malformed")

	errEndlessExtensions = fmt.Errorf("%w: it kept asking for more time (max_command_time)", ErrTimeout)
)

// Refusal is a reader's report that a command failed.
type Refusal struct {
	Command ccidmsg.Type
	Code    ccidmsg.ErrorCode
	ICC     ccidmsg.ICCStatus
}

func (e *Refusal) Error() string {
	return fmt.Sprintf("%v failed: %v (bError %02X, %v)", e.Command, e.Code, byte(e.Code), e.ICC)
}

func (e *Refusal) Is(target error) bool {
	// An Escape needs no card, so the lack of one is never why it failed.
	noCard := e.ICC == ccidmsg.ICCAbsent && e.Command != ccidmsg.Escape
	switch target {
	case ErrNoCard:
		return noCard
	case ErrNotSupported:
		return !noCard && e.Code == ccidmsg.CmdNotSupported
	case ErrMute:
		return !noCard && e.Code == ccidmsg.ICCMute
	}
	return false
}

// FailureCode returns bError if the reader reported err.
func FailureCode(err error) (ccidmsg.ErrorCode, bool) {
	if e, ok := errors.AsType[*Refusal](err); ok {
		return e.Code, true
	}
	return 0, false
}

// stuck reports whether the slot is still held by an earlier command, or by half of an abort.
func stuck(err error) bool {
	code, _ := FailureCode(err)
	return code == ccidmsg.CmdSlotBusy || code == ccidmsg.CmdAborted
}

// Answered reports whether a command drew a proper reply from a slot that is free, even a refusal.
func Answered(err error) bool {
	_, refused := FailureCode(err)
	return err == nil || refused && !stuck(err)
}
