package cardcopy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

// classicCard is a MIFARE Classic, and what is known of it.
type classicCard struct {
	*Copier
	image *family.Image
	keys  [][]byte // the last that fitted is first

	number int    // under which the reader takes a key; -1 until found
	loaded []byte // the key that it holds

	newKeys, zeroKeys int // that a restore would write
}

func (c *classicCard) zeroKeysRemark() string {
	if c.zeroKeys == 0 {
		return ""
	}
	return fmt.Sprintf(", %d of them to zeros, which is also what a hidden key reads as", c.zeroKeys)
}

func (c *Copier) newClassic(keys [][]byte) *classicCard {
	card, seen := &classicCard{Copier: c, number: -1}, map[string]bool{}
	for _, key := range keys {
		if !seen[string(key)] {
			card.keys, seen[string(key)] = append(card.keys, bytes.Clone(key)), true
		}
	}
	return card
}

// forgetKey puts the default key back into the reader, where any program could use the last one.
func (c *classicCard) forgetKey() {
	if c.number < 0 {
		return
	}
	defer c.shield()()
	for range 2 {
		if c.loaded = nil; c.load([]byte(family.FactoryKey)) == nil {
			return
		}
	}
	c.Note("the reader may still hold one of the keys, where other programs can use it; unplug it, or dump any card with --key FFFFFFFFFFFF")
}

func (c *Copier) dumpClassic(chip *family.Chip) (*family.Image, error) {
	if len(c.Keys) == 0 {
		return nil, errors.New("give the card's keys with --key or --keys; a new card has --key FFFFFFFFFFFF")
	}
	card := c.newClassic(c.Keys)
	defer card.forgetKey()
	uid, status, err := c.exchange([]byte{family.Class, family.InsGetData, 0, 0, 0})
	if err == nil {
		err = card.survey("reading", chip)
	}
	if err != nil {
		return nil, err
	}
	if status != family.OK || chip.Check(family.UID, uid) != nil {
		uid = family.ClassicUID(card.image.Parts[family.Memory])
	}
	card.image.Parts[family.UID] = bytes.Clone(uid)
	return card.image, nil
}

// load puts a key into the reader's volatile memory, under the first number that it takes.
func (c *classicCard) load(key []byte) error {
	if bytes.Equal(key, c.loaded) {
		return nil
	}
	numbers := []int{family.SessionKey, family.StoredKeys - 1, 0}
	if c.number >= 0 {
		numbers = []int{c.number}
	}
	for _, number := range numbers {
		_, status, err := c.exchange(append([]byte{family.Class, family.InsLoadKey, 0, byte(number), family.KeySize}, key...))
		if errors.Is(err, ErrStopped) {
			return err
		} else if err != nil || status == family.OK {
			c.number, c.loaded = number, bytes.Clone(key)
			return err
		}
	}
	return errors.New("the reader takes no MIFARE key")
}

func (c *classicCard) authenticate(trailer int, which family.Keys, key []byte) (bool, error) {
	if err := c.load(key); err != nil {
		return false, err
	}
	a := family.Authentication{Block: byte(trailer), KeyType: family.KeyA, KeyNumber: byte(c.number)}
	if which == family.WithB {
		a.KeyType = family.KeyB
	}
	_, status, err := c.exchange(a.Append(nil))
	return status == family.OK, err
}

// find tries the keys as key A or B of a sector, and records the one that fits.
func (c *classicCard) find(trailer int, which family.Keys) (bool, error) {
	for i, key := range c.keys {
		if ok, err := c.authenticate(trailer, which, key); err != nil || ok {
			c.keys[0], c.keys[i] = key, c.keys[0]
			c.image.Set(family.Memory, family.KeySpan(trailer, which).Address, key)
			return ok, err
		}
	}
	return false, nil
}

// keyFor returns a known key among those with a right, or none.
func (c *classicCard) keyFor(trailer int, right family.Keys) family.Keys {
	if !c.image.Known(family.AccessSpan(trailer)) {
		return 0
	}
	for _, key := range []family.Keys{family.WithA, family.WithB} {
		if key&right&c.access(trailer).Usable() != 0 && c.image.Known(family.KeySpan(trailer, key)) {
			return key
		}
	}
	return 0
}

func (c *classicCard) access(trailer int) family.Access {
	return family.AccessOf(c.image.Bytes(family.BlockSpan(trailer, 1)))
}

// open authenticates with a key that is known to fit.
func (c *classicCard) open(trailer int, which family.Keys, key []byte) error {
	ok, err := c.authenticate(trailer, which, key)
	if err == nil && !ok {
		err = fmt.Errorf("sector %d no longer takes its key; hold the card still", family.Sector(trailer))
	}
	return err
}

func readCommand(block, n int) []byte {
	return []byte{family.Class, family.InsRead, 0, byte(block), byte(n)}
}

func writeCommand(block int, data []byte) []byte {
	return append([]byte{family.Class, family.InsUpdate, 0, byte(block), byte(len(data))}, data...)
}

// survey reads every sector afresh.
func (c *classicCard) survey(stage string, chip *family.Chip) error {
	c.image = chip.Unknown()
	all, opened := family.Trailers(chip), false
	for i, trailer := range all {
		err := c.readTrailer(trailer)
		if err == nil {
			err = c.readData(trailer)
		}
		if err != nil {
			return fmt.Errorf("sector %d: %w", family.Sector(trailer), err)
		}
		opened = opened || c.image.Known(family.AccessSpan(trailer))
		c.Progress(stage, i+1, len(all))
	}
	if !opened {
		return errors.New("none of the keys opens any sector; give the card's keys with --key or --keys")
	}
	return nil
}

func (c *classicCard) readTrailer(trailer int) error {
	for _, which := range []family.Keys{family.WithA, family.WithB} {
		if c.image.Known(family.KeySpan(trailer, which)) {
			break // key A showed it
		}
		ok, err := c.find(trailer, which)
		if err != nil {
			return err
		}
		if !ok || c.image.Known(family.AccessSpan(trailer)) {
			continue
		}
		data, status, err := c.exchange(readCommand(trailer, family.BlockSize))
		if err != nil {
			return err
		}
		if status != family.OK || len(data) < family.BlockSize {
			continue // a key B that is mere data, or a sector locked for good
		}
		c.image.Set(family.Memory, family.AccessSpan(trailer).Address, data[family.AccessOffset:family.KeyBOffset])
		if c.access(trailer).Trailer().ReadKeyB&which != 0 {
			c.image.Set(family.Memory, family.KeySpan(trailer, family.WithB).Address, data[family.KeyBOffset:family.BlockSize])
		}
	}
	return nil
}

func (c *classicCard) readData(trailer int) error {
	reader := func(block int) family.Keys { return c.keyFor(trailer, c.access(trailer).Data(block).Read) }
	var current family.Keys
	for next := family.FirstBlock(family.Sector(trailer)); next < trailer; {
		block, key := next, reader(next)
		for next++; c.MultiBlock && next < trailer && reader(next) == key; {
			next++
		}
		if key == 0 {
			continue
		}
		if key != current {
			if err := c.open(trailer, key, c.image.Bytes(family.KeySpan(trailer, key))); err != nil {
				return err
			}
			current = key
		}
		s := family.BlockSpan(block, next-block)
		data, err := c.read(readCommand(block, s.Length), s.Length)
		if err != nil {
			return err
		}
		c.image.Set(s.Part, s.Address, data)
	}
	return nil
}

func (c *Copier) restoreClassic(want *family.Image) error {
	card := c.newClassic(slices.Concat(c.Keys, family.KeysOf(want)))
	defer card.forgetKey()
	if err := card.survey("reading", want.Chip); err != nil {
		return err
	}
	var p plan
	for _, trailer := range family.Trailers(want.Chip) {
		if err := card.planSector(&p, want, trailer); err != nil {
			return unwritten(fmt.Errorf("sector %d: %w", family.Sector(trailer), err))
		}
	}
	if card.newKeys > 0 {
		p.risk("change %d of the card's %d keys%s", card.newKeys, 2*len(family.Trailers(want.Chip)), card.zeroKeysRemark())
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

func (c *classicCard) planSector(p *plan, want *family.Image, trailer int) error {
	for block := max(family.FirstBlock(family.Sector(trailer)), 1); block <= trailer; block++ { // block 0 is the maker's
		data, differs, whole := merged(want, c.image, family.BlockSpan(block, 1))
		switch {
		case !differs:
			continue
		case !c.image.Known(family.AccessSpan(trailer)):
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
		key := bytes.Clone(c.image.Bytes(family.KeySpan(trailer, which)))
		if block == trailer { // for the read-back: a key may be partly the file's and partly the card's
			c.keys = c.newClassic(append(c.keys, data[:family.KeySize], data[family.KeyBOffset:])).keys
		}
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
		if value, differs, _ := merged(want, c.image, family.KeySpan(trailer, key)); differs {
			right &= rights.WriteKeys
			if c.newKeys++; uniform(value) && value[0] == 0 {
				c.zeroKeys++
			}
		}
	}
	if _, differs, _ := merged(want, c.image, family.AccessSpan(trailer)); differs {
		right &= rights.WriteAccess
		if next.Trailer().WriteAccess == 0 {
			p.risk("give sector %d access bits that can never be changed", family.Sector(trailer))
		}
	}
	return right, nil
}
