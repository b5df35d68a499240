package cardcopy

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/family"
)

// contactCard is a contact memory card, and what is known of it.
type contactCard struct {
	*Copier
	family.State
	values map[*family.Code][]byte // the codes given
}

func (c *Copier) selectType(f *family.Family) error {
	if _, err := c.send(f.Append(nil, family.Request{Op: family.Select}), 0); err != nil {
		return fmt.Errorf("selecting the card type %s: %w", f.Name, err)
	}
	return nil
}

func (c *Copier) dumpContact(chip *family.Chip) (*family.Image, error) {
	card, err := c.openContact(chip)
	if err != nil {
		return nil, err
	}
	return card.Image, nil
}

// openContact reads what is free, and then what each code adds. The code that opens the card stays active.
func (c *Copier) openContact(chip *family.Chip) (*contactCard, error) {
	card := &contactCard{Copier: c, State: family.State{Image: chip.Unknown()}}
	if err := card.matchCodes(); err != nil {
		return nil, err
	}
	if err := c.selectType(chip.Family); err != nil {
		return nil, err
	}
	if err := card.survey("reading"); err != nil {
		return nil, err
	}
	for _, code := range slices.Backward(card.openers()) {
		if err := card.present(code); err != nil {
			return nil, err
		}
		card.Set(code.Part, code.Address, card.values[code])
		if err := card.survey("reading with the code"); err != nil {
			return nil, err
		}
	}
	return card, nil
}

func (c *contactCard) matchCodes() error {
	var names []string
	for _, code := range c.Chip.Codes {
		names = append(names, code.Name)
	}
	c.values = map[*family.Code][]byte{}
	for _, given := range c.Codes {
		i := 0
		if given.Name != "" {
			if i = slices.Index(names, strings.ToLower(given.Name)); i < 0 {
				return fmt.Errorf("%w Type %s has: %s", text.Unknown("code", given.Name, names), c.Chip.Name, strings.Join(names, ", "))
			}
		}
		code := &c.Chip.Codes[i]
		switch {
		case len(given.Value) != code.Length:
			return fmt.Errorf("the code %q of type %s has %d bytes, not %d; no try was used", code.Name, c.Chip.Name, code.Length, len(given.Value))
		case c.values[code] != nil:
			return fmt.Errorf("the code %q is given twice; a card's tries are too few to try several", code.Name)
		}
		c.values[code] = given.Value
	}
	return nil
}

// openers returns the given codes that erase nothing, in the chip's order.
func (c *contactCard) openers() (codes []*family.Code) {
	for i := range c.Chip.Codes {
		if code := &c.Chip.Codes[i]; c.values[code] != nil && code.Erases.Length == 0 {
			codes = append(codes, code)
		}
	}
	return codes
}

// fetch returns what a span reads as.
func (c *contactCard) fetch(s family.Span) ([]byte, error) {
	f := c.Chip.Family
	if s.Part == family.Security {
		data, err := c.read(f.Append(nil, family.Request{Op: family.ReadCounter, Part: s.Part}), s.End())
		if err != nil {
			return nil, fmt.Errorf("reading the try counter, which an SLE4432 lacks: %w", err)
		}
		return data[s.Address:], nil
	}
	var all []byte
	for at := s.Address; at < s.End(); at = s.Address + len(all) {
		r := family.Request{Op: family.Read, Part: s.Part, Address: at, Length: f.Piece(family.Read, at, s.End()-at)}
		if s.Part == family.Protection {
			r = family.Request{Op: family.ReadProtection, Address: 8 * at, Length: min(s.End()-at, family.MaxProtection)}
			if f == family.SLE4442 { // its command has no address
				data, err := c.read(f.Append(nil, r), s.End())
				return data[min(s.Address, len(data)):], err
			}
		}
		data, err := c.read(f.Append(nil, r), r.Length)
		if err != nil {
			return nil, err
		}
		all = append(all, data...)
	}
	return all, nil
}

// each reads the whole card in pieces.
func (c *contactCard) each(stage string, use func(s family.Span, data []byte) error) error {
	done, total := 0, 0
	for _, part := range c.Chip.Parts {
		total += c.Chip.Size(part)
	}
	for _, part := range c.Chip.Parts {
		for s := (family.Span{Part: part}); s.End() < c.Chip.Size(part); {
			s.Address = s.End()
			s.Length = c.Chip.Family.Piece(family.Read, s.Address, c.Chip.Size(part)-s.Address)
			data, err := c.fetch(s)
			if err == nil {
				err = use(s, data)
			}
			if err != nil {
				return err
			}
			done += s.Length
			c.Progress(stage, done, total)
		}
	}
	return nil
}

// survey keeps the bytes that the card's own rules say are shown. Those rules read the card too, so
// they are asked of all that was seen.
func (c *contactCard) survey(stage string) error {
	seen := family.State{Image: c.Chip.New(), Active: c.Active}
	if err := c.each(stage, func(s family.Span, data []byte) error {
		seen.Set(s.Part, s.Address, data)
		return nil
	}); err != nil {
		return err
	}
	for _, part := range c.Chip.Parts {
		for at, b := range seen.Parts[part] {
			if seen.Shows(part, at) {
				c.Set(part, at, []byte{b})
			}
		}
	}
	return nil
}

func (c *contactCard) triesLeft(code *family.Code) (int, error) {
	counter, err := c.fetch(code.Counter.Span())
	return code.Counter.Left(counter), err
}

// present offers a code once.
func (c *contactCard) present(code *family.Code) error {
	if !c.Usable(code) {
		return fmt.Errorf("this card no longer takes the code %q; leave it out", code.Name)
	}
	left, err := c.triesLeft(code)
	switch {
	case err != nil:
	case left == 0:
		err = fmt.Errorf("the code %q is blocked: it has no try left", code.Name)
	case left == 1:
		err = c.Ask(LastTry, fmt.Sprintf("The code %q has one try left. If it is wrong, the card is locked for good.", code.Name))
	case left-code.Spare <= 1:
		err = c.Ask(LastTry, fmt.Sprintf("The code %q may have only one try left. If it is wrong, the card may be locked for good.", code.Name))
	case !code.Restores:
		err = c.Ask(Irreversible, fmt.Sprintf("Presenting the code %q uses one of its %d tries for good, even if it is right.", code.Name, left))
	}
	if err != nil {
		return err
	}
	if err := c.offer(code); err != nil {
		return err
	}
	if left, err = c.triesLeft(code); err != nil {
		return err
	}
	right := left == code.Counter.Bits
	if !code.Restores {
		shown, err := c.fetch(code.Span)
		if err != nil {
			return err
		}
		right = bytes.Equal(shown, c.values[code])
	}
	if !right {
		return fmt.Errorf("the code %q is wrong; tries left: %d", code.Name, left)
	}
	c.Active = code
	return nil
}

// offer sends a code. A full counter shows success only if the reader took the command.
func (c *contactCard) offer(code *family.Code) error {
	command := c.Chip.Family.AppendPresent(nil, code, c.values[code])
	_, status, err := c.exchange(command)
	if err == nil && !status.Accepted() && status&^0x0F != family.TriesLeft && status != family.Blocked {
		return fmt.Errorf("the reader answered the code %q with %v", code.Name, status)
	}
	return err
}
