package soak

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
)

// client debits the card of one slot. Each debit has a new number, which the card echoes.
type client struct {
	run    *run
	reader *Reader
	slot   int

	context *pcsc.Context
	card    *pcsc.Card
	number  uint64

	lastRun  atomic.Uint64 // the number that a card of this slot last saw
	answerAt atomic.Pointer[time.Time]
}

func (c *client) progress()              { c.answerAt.Store(new(time.Now())) }
func (c *client) silence() time.Duration { return time.Since(*c.answerAt.Load()) }

func (c *client) contactless() bool {
	return c.reader.firmware.Profile().Interfaces[0].Slots[c.slot].Role == readers.Contactless
}

// swap puts a new card into the slot.
func (c *client) swap() {
	card := isocard.New(nil)
	if c.contactless() {
		card = isocard.NewContactless([]byte{1, 2, 3, 4})
	}
	card.OnRun = func(command []byte) {
		number := binary.BigEndian.Uint64(command[len(command)-8:])
		if last := c.lastRun.Swap(number); number <= last {
			c.run.t.Errorf("%s slot %d ran debit %d after debit %d", c.reader.name, c.slot, number, last)
		}
	}
	if err := c.reader.firmware.Insert(c.slot, card); err != nil {
		c.run.t.Error(err)
	}
}

func (c *client) work(quit *atomic.Bool) {
	defer c.disconnect()
	for !quit.Load() {
		if !c.debit() {
			time.Sleep(20 * time.Millisecond)
		}
	}
}

// debit reports whether it got an answer. One in sixteen is long enough to be chained.
func (c *client) debit() bool {
	if c.card == nil && c.connect() != nil {
		c.disconnect()
		return false
	}
	c.number++
	size := 8
	if c.number%16 == 0 {
		size = 600
	}
	data := binary.BigEndian.AppendUint64(isocard.Pattern(size-8), c.number)
	reply, err := c.card.Transmit(slices.Concat([]byte{0x80, 0x40, 0, 0, 0, byte(size >> 8), byte(size)}, data))
	if err != nil {
		c.run.failed.Add(1)
		// While the session lives, the next debit follows with no reset, and so can meet this one's reply.
		if _, err := c.card.Status(); err != nil {
			c.disconnect()
		}
		return false
	}
	// A reply that the firmware cut to one byte is like a DESFire card's, which the driver completes.
	if c.contactless() && len(reply) == 3 && bytes.HasSuffix(reply, []byte{0x90, 0}) {
		c.run.failed.Add(1)
		return false
	}
	if len(reply) < 4 || !bytes.Equal(reply[4:], append(data, 0x90, 0)) || c.lastRun.Load() != c.number {
		c.run.t.Errorf("%s slot %d answered debit %d with %X; the card last ran %d", c.reader.name, c.slot, c.number, reply, c.lastRun.Load())
	}
	c.run.answered.Add(1)
	c.progress()
	return true
}

// connecting keeps the clients from a crash that pcsc.Context describes. A handle is looked for from
// the oldest context on, so the newest can connect unseen. Release is safe, unlike Disconnect.
var connecting sync.Mutex

func (c *client) connect() (err error) {
	connecting.Lock()
	defer connecting.Unlock()
	if c.context, err = pcsc.Establish(); err != nil {
		return err
	}
	names, err := c.context.Readers()
	i := slices.IndexFunc(names, func(name string) bool {
		return strings.Contains(name, c.reader.name) && strings.HasSuffix(name, fmt.Sprintf(" %02X", c.slot))
	})
	if err != nil || i < 0 {
		return pcsc.ErrUnknownReader
	}
	c.card, err = c.context.Connect(names[i], pcsc.Shared, pcsc.AnyProtocol)
	return err
}

// disconnect ignores errors: pcscd may be gone.
func (c *client) disconnect() {
	if c.context != nil {
		_ = c.context.Release()
	}
	c.card, c.context = nil, nil
}
