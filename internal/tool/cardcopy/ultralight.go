package cardcopy

import (
	"fmt"

	"goifd/internal/card/family"
)

func (c *Copier) readUltralight(stage string, chip *family.Chip) (*family.Image, error) {
	image, size := chip.New(), chip.Size(family.Memory)
	for at := 0; at < size; at += family.BlockSize {
		data, err := c.read(readCommand(at/family.PageSize, family.BlockSize), family.BlockSize)
		if err != nil {
			return nil, err
		}
		image.Set(family.Memory, at, data)
		c.Progress(stage, at+family.BlockSize, size)
	}
	return image, nil
}

func (c *Copier) dumpUltralight(chip *family.Chip) (*family.Image, error) {
	image, err := c.readUltralight("reading", chip)
	if err != nil {
		return nil, err
	}
	pages := chip.Size(family.Memory) / family.PageSize
	if _, status, _ := c.exchange(readCommand(pages, family.BlockSize)); status == family.OK {
		c.Note(fmt.Sprintf("the tag has more than the %d pages of an Ultralight, and only those are copied", pages))
	}
	return image, nil
}

func (c *Copier) restoreUltralight(want *family.Image) error {
	card, err := c.readUltralight("reading", want.Chip)
	if err != nil {
		return err
	}
	var p plan
	// Downwards, so that the lock bits come last.
	for page := want.Chip.Size(family.Memory)/family.PageSize - 1; page >= family.LockPage; page-- {
		if err := c.planPage(&p, want, card, page); err != nil {
			return unwritten(err)
		}
	}
	if err := c.run(&p); err != nil {
		return err
	}
	got, err := c.readUltralight("reading back", want.Chip)
	if err != nil {
		return err
	}
	for at, b := range card.Parts[family.Memory] {
		if got.Parts[family.Memory][at] != b {
			return mismatch(family.Memory, at)
		}
	}
	return nil
}

// planPage also makes the change in card.
func (c *Copier) planPage(p *plan, want, card *family.Image, page int) error {
	s := family.Span{Part: family.Memory, Address: page * family.PageSize, Length: family.PageSize}
	changed := s
	if page == family.LockPage {
		changed.Address, changed.Length = family.LockBytes, 2
	}
	data, differs, _ := merged(want, card, changed)
	if !differs {
		return nil
	}
	zone, locks := want.Chip.ZoneAt(s.Part, changed.Address), family.LocksOf(card.Parts[s.Part])
	if zone.Kind == family.OneWay {
		for i, b := range card.Bytes(changed) {
			if b&^data[i] != 0 {
				return fmt.Errorf("the card has %s set that the file has not, and they cannot be cleared", zone.Name)
			}
		}
		p.risk("set %s", zone.Name)
	}
	card.Set(s.Part, changed.Address, data)
	if locks.Holds(page) || (family.LocksOf(card.Parts[s.Part])&^locks)&locks.Frozen() != 0 {
		return fmt.Errorf("the card's lock bits forbid changing page %d", page)
	}
	command := writeCommand(page, card.Bytes(s))
	p.add(func() error {
		_, err := c.send(command, 0)
		return err
	})
	return nil
}
