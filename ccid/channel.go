package ccid

import (
	"fmt"

	"goifd/internal/base/buffer"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/internal/wire/presence"
	"goifd/readers"
)

// HeaderLength is the size of every bulk message's header.
const HeaderLength = ccidmsg.HeaderLength

// MaxAPDU is the longest command that pcscd passes on; a response is shorter.
const MaxAPDU = 65548

// channel is a slot without its card's protocol, which Slot builds on it.
type channel struct {
	reader *Reader
	index  byte
	traits readers.Traits
	talk   *conversation.Slot
}

func newChannel(r *Reader, index int, p *presence.Slot, watchRemoval bool) *channel {
	position := r.link.Position
	position.Slot = index
	traits, descriptor := r.link.Model.Traits(position), r.link.Descriptor
	descriptor.override(&traits)
	return &channel{reader: r, index: byte(index), traits: traits, talk: r.talk.AddSlot(p, conversation.SlotOptions{
		Kind: presence.Kind{
			SAM: traits.Role == readers.SAM, Contactless: traits.Role == readers.Contactless,
			Activates: descriptor.Features.has(featureAutoActivation),
		},
		Removable:    traits.Role == readers.Contact || traits.Role == readers.Contactless,
		WatchRemoval: traits.WatchRemoval || watchRemoval,
		SeqLags:      traits.SeqLagsAfterLong,
	})}
}

// Role returns what the slot is for.
func (ch *channel) Role() readers.Role { return ch.traits.Role }

// Present reports whether a card is in. It asks the reader, in case a notice was lost, unless the
// answer is fresh or the reader is busy; then Watch asks as soon as it can.
func (s *Slot) Present() bool { return s.talk.Present() }

// card returns a number that changes whenever a card leaves the slot.
func (ch *channel) card() uint64 { return ch.talk.State().Removals() }

// cardLeft reports whether the card that was last powered on has left.
func (ch *channel) cardLeft() bool { return ch.talk.State().CardLeft() }

// with runs an operation that needs no card.
func (ch *channel) with(operation func() error) error {
	if err := ch.talk.BeginWithoutCard(); err != nil {
		return err
	}
	defer ch.talk.End()
	return operation()
}

// Escape sends a command to the reader itself. It needs no card.
func (ch *channel) Escape(data, response []byte) (n int, err error) {
	if ch.talk.State().Missing() {
		ch = ch.reader.channels[0]
	}
	if limit := max(int(ch.reader.link.Descriptor.MaxCCIDMessageLength)-HeaderLength, 0); len(data) > limit {
		return 0, fmt.Errorf("the escape command has %d bytes; the reader takes %d", len(data), limit)
	}
	err = ch.with(func() error {
		answer, err := ch.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: data})
		if err == nil {
			n, err = buffer.Deliver(response, answer.Data)
		}
		return err
	})
	return n, err
}
