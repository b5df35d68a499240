// Package ccid drives the cards in one CCID 1.1 reader, over any transport that carries whole
// messages. A Slot powers its card, agrees on a protocol and carries APDUs at the reader's exchange
// level. Turns, replies and waits are the job of internal/wire/conversation.
package ccid

import (
	"errors"
	"time"

	"goifd/internal/linux/fdwait"
	"goifd/internal/wire/conversation"
	"goifd/readers"
)

// Transport carries whole CCID messages. It needs no thread of its own: while no command runs,
// the Reader calls Receive to hear events.
//
// Send and Receive never overlap unless Link.Pipelined is set, and neither overlaps itself.
// Any error but ErrTimeout, ErrWoken and ErrReplyLost means that the link is broken for good.
type Transport interface {
	// Send starts one PC_to_RDR message and returns within seconds. It keeps no reference to it.
	Send(message []byte) error
	// Receive returns the next RDR_to_PC message, NotifySlotChange included. The bytes are the
	// transport's and last until the next Receive; the Reader checks them.
	Receive(deadline time.Time) ([]byte, error)
	// Wake makes the running Receive, or else the next one that would wait, return ErrWoken.
	// It may be called from any thread, until Close.
	Wake()
	// Close frees everything. No other call is running or follows.
	Close() error
}

// Errors of a Transport.
var (
	ErrTimeout   = fdwait.ErrTimeout
	ErrWoken     = fdwait.ErrWoken
	ErrReplyLost = conversation.ErrReplyLost // the link still works
	ErrUnplugged = errors.New("the reader is unplugged")
)

// Listener is a Transport for which waiting for a reply has a cost that waiting for an event has not.
type Listener interface {
	// Listen is Receive for when no reply is due. It still returns that of a Send made meanwhile.
	Listen(deadline time.Time) ([]byte, error)
}

// Abandoner is a Transport that keeps state for a running command.
type Abandoner interface {
	// Abandon says that nobody waits for this command any more, so it must not be sent later.
	// It reports whether it made CCID's ABORT request, which a PC_to_RDR_Abort must follow.
	// It counts as a Send.
	Abandon(slot, seq byte) (aborting bool)
}

// Reviver is a Transport with remedies for a reader that does not answer. Each counts as both a
// Send and a Receive.
type Reviver interface {
	ClearHalt() error
	Reset() error
}

// BatteryGauge is a Transport whose reader has a battery.
type BatteryGauge interface {
	// Battery returns the level as the reader last reported it. Any thread may call it.
	Battery() (level byte, err error)
}

// Link is an open Transport and what it learned of the reader.
type Link struct {
	Transport  Transport
	Descriptor Descriptor
	Model      *readers.Model   // never nil
	Position   readers.Position // without Slot and Firmware

	Events    bool          // the reader sends NotifySlotChange
	Pipelined bool          // Send may be called while a Receive runs or a reply is due
	Heartbeat time.Duration // how often to check a link that can die with no sign; 0 is never

	USB       readers.ID
	Maker     string
	Serial    string
	Identity  string // the same across replugs
	ChannelID uint32 // for SCARD_ATTR_CHANNEL_ID
}
