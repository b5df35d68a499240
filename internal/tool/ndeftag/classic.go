package ndeftag

import (
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
)

const gpbOffset = family.KeyBOffset - 1 // the general purpose byte of a trailer

// The only keys that are tried. All are public.
var (
	madKey   = sectorKey{family.KeyA, ndef.MADKey}
	nfcKey   = sectorKey{family.KeyA, ndef.NFCKey}
	factoryA = sectorKey{family.KeyA, family.FactoryKey}
	factoryB = sectorKey{family.KeyB, family.FactoryKey}
)

// sector is one of a MIFARE Classic, as the steps planned so far leave it.
type sector struct {
	first, last int       // its blocks; the last is the trailer
	key         sectorKey // that opens it, once one is found
	trailer     []byte    // nil until then
}

// addresses returns those of the data blocks, less the maker's.
func (s *sector) addresses() []int {
	return span(max(s.first, 1)*family.BlockSize, s.last*family.BlockSize)
}

// classic is a MIFARE Classic.
type classic struct {
	*link
	memory
	sectors []*sector
	opened  sector // by the last authentication
}

func newClassic(l *link, size int) *classic {
	c := &classic{link: l}
	c.memory = memory{unit: family.BlockSize, fetch: c.readData, writer: c.writeBlock, blocks: map[int][]byte{}}
	for first := 0; first*family.BlockSize < size; first = family.Trailer(first) + 1 {
		c.sectors = append(c.sectors, &sector{first: first, last: family.Trailer(first)})
	}
	return c
}

func (c *classic) enter(s *sector, key sectorKey) bool {
	if c.opened.last == s.last && c.opened.key == key {
		return true
	}
	if c.opened = (sector{}); c.authenticate(s.last, key) {
		c.opened = sector{last: s.last, key: key}
	}
	return c.opened.last != 0
}

// find reports whether one of the keys opens a sector, and reads its trailer.
func (c *classic) find(s *sector, keys ...sectorKey) bool {
	for _, key := range keys {
		if !c.enter(s, key) {
			continue
		}
		if trailer := c.readBlock(s.last); trailer != nil {
			s.key, s.trailer = key, trailer
			return true
		}
		c.opened = sector{} // a refusal ends the authentication
	}
	return false
}

func (c *classic) readData(block int) (data []byte) {
	if s := c.sectors[family.Sector(block)]; c.enter(s, s.key) {
		data = c.readBlock(block)
	}
	if data == nil {
		c.fail(fmt.Errorf("the card does not show block %d: it has left the reader, or its access bits forbid it", block))
	}
	return data
}

func (c *classic) writeBlock(block int, data []byte) (func() error, error) {
	s := c.sectors[family.Sector(block)]
	key, with := s.key, family.WithA
	if key.kind == family.KeyB {
		with = family.WithB
	}
	_, writable := ndef.SectorAccess(s.trailer[gpbOffset])
	if block != s.last && (family.AccessOf(s.trailer).Data(block).Write&with == 0 || key == nfcKey && !writable) {
		return nil, fmt.Errorf("sector %d of the card is read-only", family.Sector(block))
	}
	return func() error {
		if !c.enter(s, key) {
			return fmt.Errorf("sector %d no longer takes its key", family.Sector(block))
		} else if status := c.update(family.Class, block, data); status != family.OK {
			return fmt.Errorf("the card did not take block %d (%v)", block, status)
		}
		return nil
	}, nil
}

// listed returns the sectors that the directory gives to NDEF.
func (c *classic) listed() (sectors []*sector, err error) {
	head := c.sectors[0]
	if !c.find(head, madKey, factoryA) {
		return nil, errors.New("the card holds no NDEF message and is not blank: sector 0 takes neither the directory's key nor the factory's")
	}
	parts := []int{0}
	switch ndef.MADVersion(head.trailer[gpbOffset]) {
	case 0:
		return nil, errBlank
	case 2:
		if len(c.sectors) <= ndef.MAD2Sector {
			break
		} else if !c.find(c.sectors[ndef.MAD2Sector], madKey, factoryA) {
			return nil, fmt.Errorf("sector %d does not take the directory's key", ndef.MAD2Sector)
		}
		parts = append(parts, ndef.MAD2Sector)
	}
	for _, part := range parts {
		var directory []byte
		for _, address := range c.sectors[part].addresses() {
			directory = append(directory, c.at(address))
		}
		aids, err := ndef.ParseMAD(directory)
		if err != nil {
			return nil, err
		}
		for i, aid := range aids {
			if number := part + 1 + i; aid == ndef.NFCForum && number < len(c.sectors) {
				sectors = append(sectors, c.sectors[number])
			}
		}
	}
	return sectors, nil
}

// public returns the first run of the listed sectors that anyone may read. The others are their issuer's.
func (c *classic) public() (sectors []*sector, err error) {
	listed, err := c.listed()
	for _, s := range listed {
		public := c.find(s, nfcKey, nfcKey) // twice, as a sector that is missed would move the message
		if public {
			public, _ = ndef.SectorAccess(s.trailer[gpbOffset])
		}
		if public {
			sectors = append(sectors, s)
		} else if sectors != nil {
			break
		}
	}
	if err == nil && sectors == nil {
		err = errors.New("the card's application directory has no NDEF sector that the public key opens, and only its issuer can add one")
	}
	return sectors, err
}

func (c *classic) area(sectors []*sector) (area ndef.Area, readOnly bool) {
	for _, s := range sectors {
		area.Addresses = slices.Concat(area.Addresses, s.addresses())
	}
	area.At = c.at
	_, writable := ndef.SectorAccess(sectors[0].trailer[gpbOffset])
	return area, !writable
}

func (c *classic) read() (Content, error) {
	sectors, err := c.public()
	if err != nil {
		return Content{}, err
	}
	area, readOnly := c.area(sectors)
	return c.content("classic", area, readOnly)
}

func (c *classic) plan(message []byte) (*plan, error) {
	sectors, err := c.public()
	if errors.Is(err, errBlank) {
		sectors, err = c.format()
	}
	if err != nil {
		return nil, err
	}
	area, _ := c.area(sectors)
	return c.store(area, message)
}
