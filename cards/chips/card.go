// Package chips emulates cards. A memory chip offers what its wires or its radio do, and leaves
// APDUs to the reader in package virtual.
package chips

import (
	"goifd/internal/card/family"
)

// Card is a chip with its contents. It is for one goroutine at a time.
type Card struct {
	image *family.Image
	chip  chip

	save  func(*family.Image) error
	saved *family.Image
}

type chip interface {
	// restart forgets what a loss of power erases.
	restart()
}

// processor is a chip that runs APDUs.
type processor interface {
	transmit(command, response []byte) []byte
}

// New returns a card that works on image. Unless save is nil, Commit hands it each change.
func New(image *family.Image, save func(*family.Image) error) *Card {
	c := &Card{image: image, save: save}
	if save != nil {
		c.saved = image.Clone()
	}
	switch image.Chip.Family {
	case family.I2CSmall, family.I2CLarge:
		c.chip = &i2c{image: image}
	case family.Classic:
		c.chip = &classic{memory: image.Parts[family.Memory]}
	case family.Ultralight:
		c.chip = newUltralight(image)
	case family.DESFire:
		c.chip = &desfire{image: image}
	case family.Processor, family.TypeA, family.TypeB:
		c.chip = newProcessor(image)
	default:
		c.chip = &synchronous{State: family.State{Image: image}}
	}
	return c
}

// Family returns the card's family.
func (c *Card) Family() *family.Family { return c.image.Chip.Family }

// Reset starts a session and returns the ATR that an ACS reader reports.
func (c *Card) Reset(warm bool) []byte {
	if !warm || !c.Family().StaysOpen {
		c.chip.restart()
	}
	return c.image.ATR()
}

// PowerOff ends the session.
func (c *Card) PowerOff() { c.chip.restart() }

// UID returns the identifier of a contactless card.
func (c *Card) UID() []byte { return c.image.UID() }

// ATS returns nil unless the card is of type A and speaks ISO 14443-4.
func (c *Card) ATS() []byte { return c.image.Parts[family.ATS] }

// TypeB reports whether the card is of ISO 14443 type B.
func (c *Card) TypeB() bool { return c.Family() == family.TypeB }

// Transmit runs an APDU, commits, and appends the answer. A memory card knows no class.
func (c *Card) Transmit(command, response []byte) []byte {
	p, ok := c.chip.(processor)
	if !ok {
		return family.WrongClass.Append(response)
	}
	if answer := p.transmit(command, response); c.Commit() {
		return answer
	}
	return family.MemoryFailure.Append(response)
}

// Commit saves what has changed since the last call. If that fails, it undoes the change and reports false.
func (c *Card) Commit() bool {
	if c.save == nil || c.image.Equal(c.saved) {
		return true
	}
	if c.save(c.image) != nil {
		c.image.CopyFrom(c.saved)
		return false
	}
	c.saved.CopyFrom(c.image)
	return true
}

// Bus returns the wires of an I2C chip, or nil.
func (c *Card) Bus() Bus {
	bus, _ := c.chip.(Bus)
	return bus
}

// Synchronous returns the wires of any other contact memory chip, or nil.
func (c *Card) Synchronous() Synchronous {
	s, _ := c.chip.(Synchronous)
	return s
}

// Frame gives a contactless memory chip a radio command other than a read or a write, and appends its
// answer. It reports false if the chip refused.
func (c *Card) Frame(dst, frame []byte) ([]byte, bool) {
	if u, ok := c.chip.(*ultralight); ok && len(frame) > 0 {
		return u.frame(dst, frame)
	}
	return dst, false
}

// Tag returns the radio of a contactless memory chip, or nil.
func (c *Card) Tag() Tag {
	tag, _ := c.chip.(Tag)
	return tag
}
