package conversation

import "time"

// Transport is ccid.Transport, which has the contract, as do ccid's optional interfaces for the
// unexported ones here.
type Transport interface {
	Send(message []byte) error
	Receive(deadline time.Time) ([]byte, error)
	Wake()
	Close() error
}

type (
	listener interface {
		Listen(deadline time.Time) ([]byte, error)
	}
	abandoner interface {
		Abandon(slot, seq byte) (aborting bool)
	}
	reviver interface {
		ClearHalt() error
		Reset() error
	}
)

// Pollable is a Transport whose notices can be awaited without a call into it.
type Pollable interface {
	// PollFD returns a descriptor, the same until Close, that has one of the poll(2) events before
	// the transport has anything to do or deliver. ok is false while that does not hold: bytes are
	// buffered, a timer runs, or a read has to be started. It is called while no other method runs.
	PollFD() (fd int, events int16, ok bool)
}
