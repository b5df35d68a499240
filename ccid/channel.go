package ccid

import (
	"errors"
	"fmt"
	"io"
	"time"

	"goifd/readers"
)

const (
	statusTimeout = 3 * time.Second
	abortTimeout  = 300 * time.Millisecond
)

// channel is one slot's part of the conversation: its turns, its exchanges and its card's presence.
// Slot builds the card's protocol on it.
type channel struct {
	reader *Reader
	index  byte
	traits readers.Traits

	busy chan struct{} // full from begin to end
	call *call         // the turn taken by begin

	presence               // guarded by reader.mu
	removed  chan struct{} // nudges a begin that waits for its turn
}

func newChannel(r *Reader, index int) *channel {
	position := r.link.Position
	position.Slot = index
	return &channel{
		reader: r, index: byte(index), traits: r.link.Model.Traits(position),
		busy: make(chan struct{}, 1), removed: make(chan struct{}, 1),
	}
}

// Role returns what the slot is for.
func (ch *channel) Role() readers.Role { return ch.traits.Role }

// begin takes the slot and a turn at the reader, for all the exchanges of one operation: a reader
// that runs one slot at a time may have one buffer, which another slot must not touch in mid-chain.
// It stops waiting if the card leaves. If it succeeds, end must follow.
func (ch *channel) begin() error { return ch.beginUnless(ch.removed) }

func (ch *channel) beginUnless(removed chan struct{}) error {
	select {
	case <-removed: // of an earlier card
	default:
	}
	if !ch.tryBusy() {
		select {
		case ch.busy <- struct{}{}:
		case <-removed:
			return ErrNoCard
		}
	}
	if err := ch.awaitTurn(removed); err != nil {
		<-ch.busy
		return err
	}
	return ch.checkReader()
}

func (ch *channel) tryBusy() bool {
	select {
	case ch.busy <- struct{}{}:
		return true
	default:
		return false
	}
}

func (ch *channel) awaitTurn(removed chan struct{}) error {
	if ch.tryTurn() {
		return nil
	}
	select {
	case c := <-ch.reader.turns:
		ch.took(c)
		return nil
	case <-removed:
		return ErrNoCard
	case <-ch.reader.dead:
		return ch.reader.Err()
	}
}

func (ch *channel) tryTurn() bool {
	select {
	case c := <-ch.reader.turns:
		ch.took(c)
		return true
	default:
		return false
	}
}

func (ch *channel) took(c *call) {
	r := ch.reader
	ch.call = c
	r.mu.Lock()
	defer r.mu.Unlock()
	r.active++
	r.begun++
	if r.listening && !r.link.Pipelined {
		r.link.Transport.Wake()
	}
}

func (ch *channel) end() {
	r, c := ch.reader, ch.call
	ch.call = nil
	r.mu.Lock()
	r.active--
	r.mu.Unlock()
	r.turns <- c
	<-ch.busy
}

// with runs an operation that needs no card.
func (ch *channel) with(operation func() error) error {
	if err := ch.beginUnless(nil); err != nil {
		return err
	}
	defer ch.end()
	return operation()
}

// checkReader spares a client a second long wait: after a command was given up, the reader must
// first answer a status query. It ends the turn if the link is broken.
func (ch *channel) checkReader() error {
	r := ch.reader
	r.mu.Lock()
	suspect, err := r.suspect, r.err
	r.mu.Unlock()
	if suspect && err == nil && ch.slotsKnown() {
		err = ch.askStatus()
	}
	if err != nil {
		ch.end()
	}
	return err
}

// slotsKnown is false during the greeting, which has its own patience.
func (ch *channel) slotsKnown() bool { return len(ch.reader.slots) > 0 }

// giveUp ends the wait for the call's command, so that the reader is free for the next.
func (ch *channel) giveUp() {
	r, c := ch.reader, ch.call
	aborting := false
	if abandoner, ok := r.link.Transport.(Abandoner); ok {
		r.sendMu.Lock()
		aborting = abandoner.Abandon(ch.index, c.seq)
		r.sendMu.Unlock()
	}
	r.mu.Lock()
	r.owe(c.seq)
	r.suspect = true
	ch.doubt()
	r.mu.Unlock()
	if aborting {
		if _, err := ch.roundTrip(command{kind: abort, timeout: abortTimeout}); err != nil {
			r.log.Debugf("slot %d: aborting: %v", ch.index, err)
		}
	}
}

// pause sleeps, unless the link breaks.
func (ch *channel) pause(d time.Duration) {
	ch.call.timer.Reset(d)
	defer ch.call.timer.Stop()
	select {
	case <-ch.call.timer.C:
	case <-ch.reader.dead:
	}
}

// exchange sends one command, once, and returns its reply, whose data lasts until the next exchange
// or end. A failure that the reader reports is a *slotError. After any other error but ErrNoCard,
// nobody knows whether the card got the command.
func (ch *channel) exchange(cmd command) (reply, error) {
	answer, err := ch.roundTrip(cmd)
	if err == nil || ch.reader.Err() != nil {
		return answer, err
	}
	if !answered(err) && ch.call.sent {
		ch.giveUp()
	}
	return answer, err
}

// Escape sends a command to the reader itself. It needs no card.
func (ch *channel) Escape(data, response []byte) (int, error) {
	ch.reader.mu.Lock()
	if ch.missing {
		ch = ch.reader.channels[0]
	}
	ch.reader.mu.Unlock()
	if limit := max(int(ch.reader.link.Descriptor.MaxCCIDMessageLength)-HeaderLength, 0); len(data) > limit {
		return 0, fmt.Errorf("the escape command has %d bytes; the reader takes %d", len(data), limit)
	}
	n := 0
	err := ch.with(func() error {
		answer, err := ch.exchange(command{kind: escape, data: data})
		if err != nil {
			return err
		}
		n, err = deliver(response, answer.data)
		return err
	})
	return n, err
}

// deliver copies all of data or none of it.
func deliver(to, data []byte) (int, error) {
	if len(data) > len(to) {
		return 0, fmt.Errorf("the reply has %d bytes and the buffer holds %d: %w", len(data), len(to), io.ErrShortBuffer)
	}
	return copy(to, data), nil
}

// recoverable reports whether the link outlives a Transport's error.
func recoverable(err error) bool {
	return errors.Is(err, ErrTimeout) || errors.Is(err, ErrWoken) || errors.Is(err, ErrReplyLost)
}

// cardLeft reports whether the card that was last powered on has left.
func (ch *channel) cardLeft() bool {
	ch.reader.mu.Lock()
	defer ch.reader.mu.Unlock()
	return ch.sessionOver
}

// hold keeps every operation off the slot until release, and needs no turn at the reader.
func (ch *channel) hold()    { ch.busy <- struct{}{} }
func (ch *channel) release() { <-ch.busy }
