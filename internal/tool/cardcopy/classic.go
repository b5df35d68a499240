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
}

func blockSpan(block, n int) family.Span {
	return family.Span{Part: family.Memory, Address: block * family.BlockSize, Length: n * family.BlockSize}
}

// keySpan returns where a trailer holds key A or B.
func keySpan(trailer int, key family.Keys) family.Span {
	s := family.Span{Part: family.Memory, Address: trailer*family.BlockSize + family.KeyAOffset, Length: family.KeySize}
	if key == family.WithB {
		s.Address += family.KeyBOffset
	}
	return s
}

func accessSpan(trailer int) family.Span {
	return family.Span{Part: family.Memory, Address: trailer*family.BlockSize + family.AccessOffset, Length: family.KeyBOffset - family.AccessOffset}
}

// trailers lists the last block of each sector.
func trailers(chip *family.Chip) (blocks []int) {
	for block := 0; block*family.BlockSize < chip.Size(family.Memory); block = family.Trailer(block) + 1 {
		blocks = append(blocks, family.Trailer(block))
	}
	return blocks
}

func firstBlock(trailer int) int {
	first := trailer
	for first > 0 && family.Trailer(first-1) == trailer {
		first--
	}
	return first
}

// KeysOf returns the known keys of a MIFARE Classic, each once.
func KeysOf(image *family.Image) (keys [][]byte) {
	for _, trailer := range trailers(image.Chip) {
		for _, key := range []family.Keys{family.WithA, family.WithB} {
			if s := keySpan(trailer, key); image.Known(s) {
				keys = addKey(keys, image.Bytes(s))
			}
		}
	}
	return keys
}

func addKey(keys [][]byte, key []byte) [][]byte {
	if slices.ContainsFunc(keys, func(k []byte) bool { return bytes.Equal(k, key) }) {
		return keys
	}
	return append(keys, bytes.Clone(key))
}

func (c *Copier) newClassic(keys [][]byte) *classicCard {
	card := &classicCard{Copier: c, number: -1}
	for _, key := range keys {
		card.keys = addKey(card.keys, key)
	}
	return card
}

func (c *Copier) dumpClassic(chip *family.Chip) (*family.Image, error) {
	if len(c.Keys) == 0 {
		return nil, errors.New("give the card's keys with --key or --keys; a new card has --key FFFFFFFFFFFF")
	}
	card := c.newClassic(c.Keys)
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
		if err != nil || status == family.OK {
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
			c.image.Set(family.Memory, keySpan(trailer, which).Address, key)
			return ok, err
		}
	}
	return false, nil
}

// keyFor returns a known key among those with a right, or none.
func (c *classicCard) keyFor(trailer int, right family.Keys) family.Keys {
	if !c.image.Known(accessSpan(trailer)) {
		return 0
	}
	for _, key := range []family.Keys{family.WithA, family.WithB} {
		if key&right&c.access(trailer).Usable() != 0 && c.image.Known(keySpan(trailer, key)) {
			return key
		}
	}
	return 0
}

func (c *classicCard) access(trailer int) family.Access {
	return family.AccessOf(c.image.Bytes(blockSpan(trailer, 1)))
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
	all, opened := trailers(chip), false
	for i, trailer := range all {
		err := c.readTrailer(trailer)
		if err == nil {
			err = c.readData(trailer)
		}
		if err != nil {
			return fmt.Errorf("sector %d: %w", family.Sector(trailer), err)
		}
		opened = opened || c.image.Known(accessSpan(trailer))
		c.Progress(stage, i+1, len(all))
	}
	if !opened {
		return errors.New("none of the keys opens any sector; give the card's keys with --key or --keys")
	}
	return nil
}

func (c *classicCard) readTrailer(trailer int) error {
	for _, which := range []family.Keys{family.WithA, family.WithB} {
		if c.image.Known(keySpan(trailer, which)) {
			break // key A showed it
		}
		ok, err := c.find(trailer, which)
		if err != nil {
			return err
		}
		if !ok || c.image.Known(accessSpan(trailer)) {
			continue
		}
		data, status, err := c.exchange(readCommand(trailer, family.BlockSize))
		if err != nil {
			return err
		}
		if status != family.OK || len(data) < family.BlockSize {
			continue // a key B that is mere data, or a sector locked for good
		}
		c.image.Set(family.Memory, accessSpan(trailer).Address, data[family.AccessOffset:family.KeyBOffset])
		if c.access(trailer).Trailer().ReadKeyB&which != 0 {
			c.image.Set(family.Memory, keySpan(trailer, family.WithB).Address, data[family.KeyBOffset:family.BlockSize])
		}
	}
	return nil
}

func (c *classicCard) readData(trailer int) error {
	reader := func(block int) family.Keys { return c.keyFor(trailer, c.access(trailer).Data(block).Read) }
	var current family.Keys
	for next := firstBlock(trailer); next < trailer; {
		block, key := next, reader(next)
		for next++; c.MultiBlock && next < trailer && reader(next) == key; {
			next++
		}
		if key == 0 {
			continue
		}
		if key != current {
			if err := c.open(trailer, key, c.image.Bytes(keySpan(trailer, key))); err != nil {
				return err
			}
			current = key
		}
		s := blockSpan(block, next-block)
		data, err := c.read(readCommand(block, s.Length), s.Length)
		if err != nil {
			return err
		}
		c.image.Set(s.Part, s.Address, data)
	}
	return nil
}
