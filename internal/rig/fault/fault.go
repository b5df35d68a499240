// Package fault makes a reader's firmware misbehave, by script or at random, on any transport.
package fault

import (
	"fmt"
	"time"

	wire "goifd/internal/wire/fwmsg"
)

// Kind is what goes wrong with one command. The command runs unless the comment says otherwise.
type Kind int

// Faults of any transport.
const (
	None Kind = iota

	Drop      // it does not run and gets no reply; on serial, no ACK either
	Fail      // it does not run, and fails with bError Code
	Swallow   // it gets no reply, and the slot is free again
	Overtaken // the reply comes only once the next command has arrived; the slot is free meanwhile

	// With these the command stays outstanding: see Injector.
	Hang           // no reply
	Late           // the reply comes after Delay
	Extend         // N time extensions with multiplier Code, each followed by Delay, then the reply
	ExtendThenHang // the same with no reply
	ExtendForever

	Repeat    // the reply comes twice
	Pad       // N zero bytes follow the reply
	ShortData // the reply is well formed but keeps only N bytes of data
	Rewrite   // the function Rewrite gives the messages to send

	// These replace the reply, or precede it if ThenReply is set.
	Empty     // a message of no bytes
	Cut       // the reply without its last N bytes (at least 1)
	WrongType // the reply with another type
	WrongSlot // the reply with bSlot + 1
	WrongSeq  // the reply with bSeq + N, or with bSeq - 1 if N is 0
	Echo      // the command itself
	Answer    // Bytes

	RemoveCard         // the card leaves, then the command fails with 42 FE
	RemoveCardSilently // the card leaves and there is no reply

	// Faults of the serial line, which other transports ignore.
	CorruptCommand   // it does not run; the reader sends the error frame Code, or FF
	LoseACK          // the reply comes without its ACK
	LoseReply        // the reply is lost, and so are N repeats of it
	LoseACKAndReply  // both of those
	CorruptReply     // the reply has a flipped bit, and so have N repeats of it
	LoseReplyToEvent // the reply is lost and an event follows, so a NAK repeats the event
	Noise            // Bytes, or some default, come before the ACK and before the reply
	Split            // ACK and reply come N bytes (at least 1) at a time, Delay apart
	EventBeforeReply // an event that reports no change comes between ACK and reply
)

var kindNames = [...]string{
	"None", "Drop", "Fail", "Swallow", "Overtaken", "Hang", "Late", "Extend", "ExtendThenHang", "ExtendForever",
	"Repeat", "Pad", "ShortData", "Rewrite", "Empty", "Cut", "WrongType", "WrongSlot", "WrongSeq", "Echo", "Answer",
	"RemoveCard", "RemoveCardSilently", "CorruptCommand", "LoseACK", "LoseReply", "LoseACKAndReply",
	"CorruptReply", "LoseReplyToEvent", "Noise", "Split", "EventBeforeReply",
}

func (k Kind) String() string {
	if k < 0 || int(k) >= len(kindNames) {
		return fmt.Sprintf("Kind(%d)", int(k))
	}
	return kindNames[k]
}

// Always, as Fault.Times, keeps a fault in the script for good.
const Always = -1

// Fault is a Kind, the commands that it strikes, and its details.
type Fault struct {
	Kind  Kind
	On    byte                      // a message type of package fwmsg; 0 is any
	Match func(command []byte) bool // nil is any; it must not call the Injector
	Times int                       // how many commands in a script; 0 is one

	N         int
	Code      byte
	Delay     time.Duration
	Bytes     []byte
	ThenReply bool
	Rewrite   func(command, reply []byte) [][]byte // it must not call the Injector or the firmware
}

func (f *Fault) strikes(command wire.Message) bool {
	return (f.On == 0 || f.On == command.Type()) && (f.Match == nil || f.Match(command))
}

// Survivable returns faults after which the right reply still comes, for Random.
func Survivable() []Fault {
	return []Fault{
		{Kind: Late, Delay: time.Millisecond},
		{Kind: Extend, On: wire.XfrBlock, N: 2, Code: 1, Delay: time.Millisecond},
		{Kind: Repeat},
		{Kind: Pad, N: 100},
		{Kind: Empty, ThenReply: true},
		{Kind: WrongSlot, ThenReply: true},
		{Kind: WrongSeq, ThenReply: true},
	}
}

// Fatal returns faults that cost a command its reply, for Random.
func Fatal() []Fault {
	return []Fault{
		{Kind: Drop},
		{Kind: Fail, Code: 0xC3},
		{Kind: Swallow},
		{Kind: Overtaken},
		{Kind: Hang, On: wire.XfrBlock},
		{Kind: ExtendThenHang, On: wire.XfrBlock, N: 1, Code: 1},
		{Kind: ShortData, On: wire.XfrBlock, N: 1},
		{Kind: Empty},
		{Kind: Cut, N: 1},
		{Kind: WrongType},
		{Kind: WrongSlot},
		{Kind: WrongSeq},
		{Kind: Echo},
	}
}

// Line returns the faults of a serial line that NAK and bSeq can settle, for Random.
func Line() []Fault {
	return []Fault{
		{Kind: Drop},
		{Kind: CorruptCommand},
		{Kind: LoseACK},
		{Kind: LoseReply},
		{Kind: LoseACKAndReply},
		{Kind: CorruptReply},
		{Kind: Noise},
		{Kind: Split, N: 3},
		{Kind: EventBeforeReply},
	}
}
