package ndeftag

import (
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
)

// The access bits that makers deliver: key A may do everything, or key B may.
const (
	transportA = "\xFF\x07\x80"
	transportB = "\x7F\x07\x88"
)

// The sectors that the two parts of the directory list.
const mad1Entries, mad2Entries = 15, 23

// takes reports whether a sector is as its maker left it, or has the trailer that an interrupted format gave it.
func (c *classic) takes(s *sector, formatted string) bool {
	key := sectorKey{family.KeyA, formatted[:family.KeySize]}
	if !c.find(s, factoryA, key) {
		return false
	}
	switch access := string(s.trailer[family.AccessOffset:gpbOffset]); {
	case s.key == key:
		return string(s.trailer[family.AccessOffset:family.KeyBOffset]) == formatted[family.KeySize:]
	case access == transportB && c.find(s, factoryB):
		copy(s.trailer[family.KeyBOffset:], family.FactoryKey)
		return true
	default:
		return access == transportA
	}
}

// unused reports whether a sector holds only zeros, after an empty message at most.
func (c *classic) unused(s *sector) bool {
	addresses := s.addresses()
	if string(c.bytesAt(addresses[0])[:len(ndef.EmptyArea)]) == ndef.EmptyArea {
		addresses = addresses[len(ndef.EmptyArea):]
	}
	return !slices.ContainsFunc(addresses, func(address int) bool { return c.at(address) != 0 })
}

// seal plans a sector's trailer. Key B stays as it is.
func (c *classic) seal(s *sector, start string) {
	if key := (sectorKey{family.KeyA, start[:family.KeySize]}); s.key != key {
		trailer := append([]byte(start), s.trailer[family.KeyBOffset:]...)
		step, _ := c.writeBlock(s.last, trailer) // takes has checked the right to it
		c.planned.steps = append(c.planned.steps, step)
		s.key, s.trailer = key, trailer
	}
}

// freeRun returns the longest run of unused sectors before end, as phones want those of NDEF side by side.
func (c *classic) freeRun(end int) (longest []*sector) {
	var run []*sector
	for number := 1; number < end; number++ {
		if s := c.sectors[number]; number == ndef.MAD2Sector {
			continue
		} else if !c.takes(s, ndef.NFCTrailer) || !c.unused(s) {
			run = nil
		} else if run = append(run, s); len(run) > len(longest) {
			longest = run
		}
	}
	return longest
}

// format plans NDEF sectors and a directory, and returns the sectors. The trailer of sector 0 goes
// last: until then the card counts as blank, and a second try takes up the work.
func (c *classic) format() ([]*sector, error) {
	trailer, end := []byte(ndef.MADTrailer), min(len(c.sectors), ndef.MAD2Sector)
	trailer[gpbOffset] |= 1
	if !c.takes(c.sectors[0], string(trailer)) {
		return nil, errors.New("the card holds no NDEF message and is not blank: the keys or access bits of sector 0 are not the factory's")
	}
	if second := string(trailer[:gpbOffset]) + "\xC2"; len(c.sectors) > end && c.takes(c.sectors[end], second) {
		trailer, end = []byte(second), len(c.sectors)
	}
	sectors := c.freeRun(end)
	if sectors == nil {
		return nil, errors.New("the card has no unused sector with the factory's keys")
	}
	c.risk(fmt.Sprintf("format the card for NDEF, which gives its directory and sectors %d to %d the public keys A and new access bits",
		family.Sector(sectors[0].first), family.Sector(sectors[len(sectors)-1].first)))
	c.put(sectors[0].addresses(), []byte(ndef.EmptyArea))
	for _, s := range sectors {
		c.seal(s, ndef.NFCTrailer)
	}
	if end > ndef.MAD2Sector {
		c.list(ndef.MAD2Sector, mad2Entries, sectors, string(trailer))
	}
	c.list(0, mad1Entries, sectors, string(trailer))
	return sectors, nil
}

// list plans the part of the directory that lies in a sector.
func (c *classic) list(part, entries int, sectors []*sector, trailer string) {
	aids := slices.Repeat([]ndef.AID{ndef.NotApplicable}, entries)
	for i, s := range c.sectors[part+1 : min(len(c.sectors), part+1+entries)] {
		if aids[i] = ndef.Reserved; slices.Contains(sectors, s) {
			aids[i] = ndef.NFCForum
		}
	}
	s, directory := c.sectors[part], ndef.EncodeMAD(aids)
	for i, address := range s.addresses() {
		if old := c.at(address); old != 0 && old != directory[i] {
			c.risk(fmt.Sprintf("overwrite the data in sector %d with the directory", part))
		}
	}
	c.put(s.addresses(), directory)
	c.seal(s, trailer)
}
