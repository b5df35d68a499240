package cardtest

import (
	"bytes"
	"fmt"

	"goifd/cards"
	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/fwmsg"
	"goifd/iso7816"
	"goifd/readers"
	"goifd/virtual"
)

// Models returns a profile of each reader of the manuals that has a slot for such a card.
func Models(f *family.Family) []virtual.Profile {
	all := []virtual.Profile{virtual.ACR1281U("532.02"), virtual.ACR1281U("503.1"), virtual.ACR1281S()}
	if f.Contactless {
		return append(all, virtual.ACM1281U(), virtual.Jinmuyu("MR801"))
	}
	return append(all, virtual.ACR3901U())
}

// Slot is a layer over one slot of a firmware, with a card in it.
type Slot struct {
	Layer    *cards.Layer
	Firmware *virtual.Firmware
	Log      testutil.Log
	ATR      []byte

	Sent [][]byte // the APDUs that reached the reader
	// Tamper, if set, stands between the layer and the reader.
	Tamper func(command []byte, reader func([]byte) []byte) ([]byte, error)

	number int
	reply  fwmsg.Message
	buffer []byte
}

// NewSlot powers an emulated card on. The card works on image itself.
func NewSlot(p virtual.Profile, image *family.Image, o cards.Options) *Slot {
	if o.Role = readers.Contact; image.Chip.Family.Contactless {
		o.Role = readers.Contactless
	}
	return NewSlotWith(p, chips.New(image, nil), o)
}

// NewSlotWith puts any card into the first slot with the role in o.
func NewSlotWith(p virtual.Profile, card virtual.Card, o cards.Options) *Slot {
	s := &Slot{Firmware: virtual.New(p), buffer: make([]byte, iso7816.MaxResponse)}
	for p.Interfaces[0].Slots[s.number].Role != o.Role {
		s.number++
	}
	o.Dialect, o.Log = p.Model.Dialect, s.Log.Logger()
	s.Layer = cards.NewLayer(o)
	s.Firmware.Interface(0).Connect(func(m []byte) {
		if !fwmsg.IsEvent(m) {
			s.reply = append(s.reply[:0], m...)
		}
	})
	if err := s.Firmware.Insert(s.number, card); err != nil {
		panic(err)
	}
	s.Reset()
	return s
}

func (s *Slot) message(kind byte, data []byte) []byte {
	s.Firmware.Interface(0).Command(fwmsg.Append(nil, kind, byte(s.number), 0, [3]byte{}, data))
	return bytes.Clone(s.reply.Data())
}

// Reset resets the card and returns its ATR.
func (s *Slot) Reset() []byte {
	s.ATR = s.message(fwmsg.PowerOn, nil)
	s.Layer.Reset(s.ATR)
	return s.ATR
}

// Transmit sends a command through the layer.
func (s *Slot) Transmit(command []byte) ([]byte, error) {
	n, err := s.Layer.Transmit(Wire{s}, command, s.buffer)
	return bytes.Clone(s.buffer[:n]), err
}

// Wire is what lies under a slot's layer. It takes short APDUs only.
type Wire struct{ Slot *Slot }

// Transmit makes one exchange.
func (w Wire) Transmit(command, reply []byte) (int, error) {
	s := w.Slot
	s.Sent = append(s.Sent, bytes.Clone(command))
	reader := func(command []byte) []byte { return s.message(fwmsg.XfrBlock, command) }
	var answer []byte
	var err error
	if s.Tamper != nil {
		answer, err = s.Tamper(command, reader)
	} else {
		answer = reader(command)
	}
	switch {
	case err != nil:
		return 0, err
	case len(answer) < 2:
		return 0, fmt.Errorf("the reader failed the command: % X", []byte(s.reply))
	case len(answer) > len(reply):
		return 0, iso7816.ErrOverflow
	}
	return copy(reply, answer), nil
}
