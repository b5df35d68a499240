// Package cardcopy copies a memory card in a reader to an image, and back. It sends only the short
// commands of the manuals and judges a code by its counter, so it works with either dialect setting.
// It tries no code or key that it was not given.
package cardcopy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/iso7816"
)

// Card is a card in a reader.
type Card interface {
	Transmit(command []byte) ([]byte, error)
}

// Code is a secret of a contact card, or a tag's password. With no name it is the one that opens the card.
type Code struct {
	Name  string
	Value []byte
}

// ParseCode reads "HEX" or "NAME=HEX".
func ParseCode(s string) (Code, error) {
	name, digits, named := strings.Cut(s, "=")
	if !named {
		name, digits = "", s
	}
	value, err := text.ParseHex(digits)
	return Code{Name: strings.TrimSpace(name), Value: value}, err
}

// Risk is what a question is about.
type Risk uint8

// The risks.
const (
	LastTry Risk = iota
	Irreversible
)

// Copier works on one card. Ask, Progress and Note must be set.
type Copier struct {
	Card       Card
	ATR        []byte
	Codes      []Code
	Keys       [][]byte     // each is tried on each MIFARE sector
	MultiBlock bool         // the reader moves several MIFARE blocks at once
	Frames     bool         // the reader passes radio frames to a tag
	Reselect   func() error // wakes a tag that has halted; may be nil

	Ask      func(risk Risk, question string) error // an error stops the work
	Progress func(stage string, done, total int)
	Note     func(text string)
	Stop     <-chan struct{} // closing it ends the work before the next command; may be nil

	shielded bool // Stop must wait
}

// ErrStopped says that Stop ended the work.
var ErrStopped = errors.New("interrupted")

// shield lets commands through in spite of Stop, until its result is called.
func (c *Copier) shield() func() {
	c.shielded = true
	return func() { c.shielded = false }
}

// method is how the cards of a family are copied.
type method struct {
	dump    func(*Copier, *family.Chip) (*family.Image, error)
	restore func(*Copier, *family.Image) error
}

// methodOf returns nil for a card with a processor.
func methodOf(f *family.Family) *method {
	switch {
	case f == family.Classic:
		return &method{(*Copier).dumpClassic, (*Copier).restoreClassic}
	case f == family.Ultralight:
		return &method{(*Copier).dumpUltralight, (*Copier).restoreUltralight}
	case f.IsI2C():
		return &method{(*Copier).dumpI2C, (*Copier).restoreI2C}
	case f.Type != 0:
		return &method{(*Copier).dumpContact, (*Copier).restoreContact}
	}
	return nil
}

// Fits reports whether a card with an ATR could be copied as a type, with the Copier's codes and keys.
// With a nil chip, any type will do.
func (c *Copier) Fits(atr []byte, chip *family.Chip) bool {
	trial := Copier{ATR: atr, Codes: c.Codes, Keys: c.Keys}
	if chip != nil {
		return trial.check(chip) == nil
	}
	return slices.ContainsFunc(family.Chips(), func(chip *family.Chip) bool { return trial.check(chip) == nil })
}

// Identify returns the type that the card shows.
func (c *Copier) Identify() (*family.Chip, error) {
	guess := family.FromATR(c.ATR)
	switch {
	case guess.Family == family.Ultralight:
		return c.identifyTag()
	case guess.Family == family.SLE4442:
		if err := c.selectType(guess.Family); err != nil {
			return nil, err
		}
		data, status, err := c.exchange(guess.Family.Append(nil, family.Request{Op: family.ReadCounter, Part: family.Security}))
		if err != nil || status != family.OK || len(data) == 0 || data[0] > 7 {
			return family.ByName("sle4432"), err
		}
	case guess.Chip == "" && (guess.Family != nil || isContactMemory(c.ATR)):
		return nil, fmt.Errorf("the ATR (% X) does not tell the card's type or size; name it with --type", c.ATR)
	case guess.Chip == "":
		return nil, c.notMemory()
	}
	return family.ByName(guess.Chip), nil
}

func (c *Copier) notMemory() error {
	return fmt.Errorf("the card (ATR % X) is no memory card that goifd knows; a card with a processor cannot be copied", c.ATR)
}

func isContactMemory(atr []byte) bool {
	a, err := iso7816.ParseATR(atr)
	return err == nil && a.IsMemoryCard()
}

// check refuses a type that the ATR contradicts, and secrets that the type has no use for.
func (c *Copier) check(chip *family.Chip) error {
	guess, f := family.FromATR(c.ATR), chip.Family
	switch {
	case methodOf(f) == nil:
		return fmt.Errorf("type %s has a processor, and cannot be copied", chip.Name)
	case guess.Family == nil && !isContactMemory(c.ATR):
		return c.notMemory()
	case guess.Family == nil && f.Contactless:
		return fmt.Errorf("the card in the reader is a contact card, not of type %s", chip.Name)
	case guess.Family != nil && guess.Family != f && (!guess.Family.IsI2C() || !f.IsI2C()):
		return fmt.Errorf("the card in the reader is of the family %s, not of type %s", guess.Family.Name, chip.Name)
	case f == family.Classic && guess.Size < chip.Size(family.Memory):
		return fmt.Errorf("the card in the reader has %d bytes, fewer than type %s", guess.Size, chip.Name)
	case len(c.Keys) > 0 && f != family.Classic:
		return fmt.Errorf("type %s has no keys; the code of a contact card goes with --code", chip.Name)
	case len(c.Codes) > 0 && chip.Tag != nil && !c.takesCode(chip.Tag):
		return fmt.Errorf("type %s takes no such code; %w", chip.Name, errTagCode)
	case len(c.Codes) > 0 && len(chip.Codes) == 0 && chip.Tag == nil:
		return fmt.Errorf("type %s has no code; the keys of a MIFARE Classic go with --key", chip.Name)
	}
	return nil
}

// Dump reads all that it may of a card, twice. The rest is marked unknown.
func (c *Copier) Dump(chip *family.Chip) (*family.Image, error) {
	if err := c.check(chip); err != nil {
		return nil, err
	}
	image, err := methodOf(chip.Family).dump(c, chip)
	if err != nil {
		return nil, err
	}
	for _, part := range chip.Parts {
		if unknown := cardfile.UnknownSpans(image, part); unknown != nil {
			c.Note(fmt.Sprintf("the card does not show %s of [%v] with the codes and keys given; the file has ?? there", family.Addresses(unknown), part))
		}
	}
	return image, nil
}

// Restore makes the card equal to the known bytes of an image, but for those that name the card or
// count its tries. It plans first: if something cannot be written or the user declines, nothing is.
func (c *Copier) Restore(image *family.Image) error {
	if err := c.check(image.Chip); err != nil {
		return err
	}
	return methodOf(image.Chip.Family).restore(c, image)
}

// plan is the steps of a restore, and what among them cannot be undone.
type plan struct {
	steps []func() error
	risks []string
}

func (p *plan) add(step func() error) { p.steps = append(p.steps, step) }

// command adds one that must succeed.
func (p *plan) command(c *Copier, command []byte) {
	p.add(func() error {
		_, err := c.send(command, 0)
		return err
	})
}

func (p *plan) risk(format string, args ...any) {
	if risk := fmt.Sprintf(format, args...); !slices.Contains(p.risks, risk) {
		p.risks = append(p.risks, risk)
	}
}

func (c *Copier) run(p *plan) error {
	if len(p.risks) > 0 {
		question := "This cannot be undone:"
		for _, risk := range p.risks {
			question += "\n  - " + risk
		}
		if err := c.Ask(Irreversible, question); err != nil {
			return unwritten(err)
		}
	}
	for i, step := range p.steps {
		if err := step(); err != nil {
			return fmt.Errorf("%w; the card is written only in part", err)
		}
		c.Progress("writing", i+1, len(p.steps))
	}
	return nil
}

// merged returns a span as the file wants it, with the card's bytes where the file has none. It also
// says whether that may differ from the card, and whether every byte is known.
func merged(want, card *family.Image, s family.Span) (data []byte, differs, whole bool) {
	data, whole = bytes.Clone(card.Bytes(s)), true
	for i := range data {
		at := one(s.Part, s.Address+i)
		if want.Known(at) {
			differs = differs || !card.Known(at) || data[i] != want.Bytes(at)[0]
			data[i] = want.Bytes(at)[0]
		}
		whole = whole && (want.Known(at) || card.Known(at))
	}
	return data, differs, whole
}

func unwritten(err error) error { return fmt.Errorf("%w; nothing was written", err) }

func one(part family.Part, address int) family.Span {
	return family.Span{Part: part, Address: address, Length: 1}
}

func (c *Copier) exchange(command []byte) ([]byte, family.Status, error) {
	select {
	case <-c.Stop:
		if !c.shielded {
			return nil, family.NoDiagnosis, ErrStopped
		}
	default:
	}
	reply, err := c.Card.Transmit(command)
	if err != nil {
		return nil, family.NoDiagnosis, fmt.Errorf("sending % X: %w", command[:4], err)
	}
	data, status := family.Split(reply)
	return data, status, nil
}

// send runs a command that must succeed, and returns the first n bytes of its answer.
func (c *Copier) send(command []byte, n int) ([]byte, error) {
	data, status, err := c.exchange(command)
	switch {
	case err != nil:
		return nil, err
	case status != family.OK:
		return nil, fmt.Errorf("the reader answered % X with %v", command[:4], status)
	case len(data) < n:
		return nil, fmt.Errorf("the reader answered % X with %d bytes, not %d", command[:4], len(data), n)
	}
	return data[:n], nil
}

var errUnsteady = errors.New("two reads of the same bytes differ; clean the card's contacts or hold it still")

// read runs a command twice, as the wires of a memory card have no checksum.
func (c *Copier) read(command []byte, n int) ([]byte, error) {
	first, err := c.send(command, n)
	if err != nil {
		return nil, err
	}
	second, err := c.send(command, n)
	if err == nil && !bytes.Equal(first, second) {
		err = errUnsteady
	}
	return first, err
}

func mismatch(part family.Part, address int) error {
	return fmt.Errorf("address %02X of [%v] does not read back as it was written", address, part)
}
