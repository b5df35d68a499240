// Package presence decides whether a slot holds a card, whether it is still the same one, and what
// pcscd is told of it. State is a pure state machine: it has no clock, lock or I/O.
//
//	notices, replies --> what the reader has shown --> what pcscd has seen <-- pcscd's calls
//	                          (reader.go)                  (pcscd.go)
//
// A notice is a reason to ask, and the reader's status is the truth. A notice decides by itself only
// where the status cannot: a swap of a card without power, a swap in a slot that activates cards
// unasked, and a reader that cannot be asked.
package presence

import "time"

// Event is one input of the machine.
type Event uint8

// What the conversation with the reader reports.
const (
	NoticeIn Event = iota // NotifySlotChange with the slot's changed bit
	NoticeOut
	Doubt     // any other reason to ask
	CannotAsk // the reader stays busy, so the notice is believed

	StatusSent
	StatusActive
	StatusInactive
	StatusAbsent
	NoSuchSlot

	PowerOnSent
	PoweredOn
	PoweredOnContactless // the ATR has the form that PC/SC gives contactless cards
	PowerLost            // a power-off was sent, or a power-on failed
	RefusedInactive      // a command failed with this bmICCStatus
	RefusedAbsent
	CardWorks // a time extension showed the card active

	SAMEmpty
	SAMLookAgain

	LinkUp // pcscd's calls can reach the reader
	LinkDown
)

// What pcscd does.
const (
	Opened Event = iota + LinkDown + 1
	Closed
	Answered  // it was told Visible
	ToldEmpty // a transmit failed for want of a card
	PollBegan
	PollEnded
	PollStopped
)

// Kind is what is known of a slot before any card.
type Kind struct {
	SAM         bool // only a power-on shows a card
	Contactless bool // the status may not show a swap
	Activates   bool // the descriptor says that cards are activated on insertion
}

// State is all that is known of one slot. The zero value is an empty slot with no link.
type State struct {
	removals uint64 // outlasts links
	reader   readerView
	pcscd    pcscdView
}

// Step returns the state after an event.
func (s State) Step(e Event, now time.Time) State {
	switch {
	case e == LinkUp:
		s.pcscd.online = true
	case e == LinkDown:
		s.remove()
		s.reader, s.pcscd.online = readerView{left: true}, false
	case e > LinkDown:
		s.stepPcscd(e, now)
	case s.reader.missing:
	case s.reader.kind.SAM && s.stepSAM(e):
	default:
		s.stepReader(e, now)
	}
	return s
}

// Connect returns the state at the start of a link to a slot of that kind.
func (s State) Connect(kind Kind) State {
	s.reader = readerView{kind: kind, probe: kind.SAM, ask: true}
	return s
}

// Removals tells one card from the next.
func (s State) Removals() uint64 { return s.removals }
