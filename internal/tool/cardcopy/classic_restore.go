package cardcopy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

func (c *Copier) restoreClassic(want *family.Image) error {
	card := c.newClassic(slices.Concat(c.Keys, KeysOf(want)))
	if err := card.survey("reading", want.Chip); err != nil {
		return err
	}
	var p plan
	for _, trailer := range trailers(want.Chip) {
		if err := card.planSector(&p, want, trailer); err != nil {
			return unwritten(fmt.Errorf("sector %d: %w", family.Sector(trailer), err))
		}
	}
	if err := c.run(&p); err != nil {
		return err
	}
	if err := card.survey("reading back", want.Chip); err != nil {
		return err
	}
	for at := family.BlockSize; at < want.Chip.Size(family.Memory); at++ {
		s := one(family.Memory, at)
		inTrailer := family.Trailer(at/family.BlockSize) == at/family.BlockSize
		if known := card.image.Known(s); want.Known(s) && (known && card.image.Parts[s.Part][at] != want.Parts[s.Part][at] || !known && inTrailer) {
			return mismatch(s.Part, at)
		}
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

func (c *classicCard) planSector(p *plan, want *family.Image, trailer int) error {
	for block := max(firstBlock(trailer), 1); block <= trailer; block++ { // block 0 is the maker's
		data, differs, whole := merged(want, c.image, blockSpan(block, 1))
		switch {
		case !differs:
			continue
		case !c.image.Known(accessSpan(trailer)):
			return errors.New("none of the keys opens it; give its key with --key")
		case !whole:
			return fmt.Errorf("block %d is known only in part, from the file and the card together; give the sector's keys with --key", block)
		}
		right := c.access(trailer).Data(block).Write
		if block == trailer {
			var err error
			if right, err = c.planTrailer(p, want, trailer, data); err != nil {
				return err
			}
		}
		which := c.keyFor(trailer, right)
		switch {
		case right&c.access(trailer).Usable() == 0:
			return fmt.Errorf("its access bits forbid changing block %d", block)
		case which == 0:
			return fmt.Errorf("block %d needs the sector's other key; give it with --key", block)
		}
		key := bytes.Clone(c.image.Bytes(keySpan(trailer, which)))
		p.add(func() error {
			if err := c.open(trailer, which, key); err != nil {
				return err
			}
			if _, err := c.send(writeCommand(block, data), 0); err != nil || block == trailer {
				return err
			}
			// Now, since the new trailer may hide the block.
			got, err := c.send(readCommand(block, len(data)), len(data))
			if err == nil && !bytes.Equal(got, data) {
				err = mismatch(family.Memory, block*family.BlockSize)
			}
			return err
		})
	}
	return nil
}

// planTrailer returns the keys that may make the change.
func (c *classicCard) planTrailer(p *plan, want *family.Image, trailer int, data []byte) (family.Keys, error) {
	next, rights := family.AccessOf(data), c.access(trailer).Trailer()
	if !next.Valid() {
		return 0, errors.New("the file's access bits contradict themselves, and would lock the sector for good")
	}
	right := family.WithA | family.WithB
	for _, key := range []family.Keys{family.WithA, family.WithB} {
		if _, differs, _ := merged(want, c.image, keySpan(trailer, key)); differs {
			right &= rights.WriteKeys
		}
	}
	if _, differs, _ := merged(want, c.image, accessSpan(trailer)); differs {
		right &= rights.WriteAccess
		if next.Trailer().WriteAccess == 0 {
			p.risk("give sector %d access bits that can never be changed", family.Sector(trailer))
		}
	}
	return right, nil
}
