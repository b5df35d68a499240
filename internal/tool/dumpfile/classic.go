package dumpfile

import (
	"slices"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// The sizes of MIFARE Classic dumps.
const (
	sizeMini = 320
	size1K   = 1024
	sizeEV1  = 1152 // a 1K, and the two sectors that hold its signature
	size2K   = 2048
	size4K   = 4096
)

var classicSizes = []int{sizeMini, size1K, sizeEV1, size2K, size4K}

// looksClassic goes by the access bits, which chance makes valid once in 4096 times, or else by block 0.
func looksClassic(data []byte) bool {
	if !slices.Contains(classicSizes, len(data)) {
		return false
	}
	valid, broken := 0, 0
	for block := 3; block*family.BlockSize < len(data); block = family.Trailer(block + 1) {
		if access := family.AccessOf(data[block*family.BlockSize:]); access.Valid() {
			valid++
		} else if !zeros(access[:]) {
			broken++
		}
	}
	atqa := data[6]&^0x06 == 0 && data[6] != 0 && data[7] == 0
	return valid > broken || data[0]^data[1]^data[2]^data[3] == data[4] && atqa && sizeBySAK(data[5]) != 0
}

// sizeBySAK returns 0 for a value that tells nothing. Block 0 often has the top bit set.
func sizeBySAK(sak byte) int {
	return map[byte]int{0x09: sizeMini, 0x08: size1K, 0x28: size1K, 0x18: size4K, 0x38: size4K}[sak&0x7F]
}

func (d *dump) classicChip(data []byte) *family.Chip {
	said := 0
	if len(d.sak) == 1 {
		said = sizeBySAK(d.sak[0])
	} else if len(data) >= family.BlockSize {
		said = sizeBySAK(data[map[int]int{4: 5, 7: 7}[len(family.ClassicUID(data))]])
	}
	size := len(data)
	switch {
	case d.size != 0:
		size = d.size
	case size == sizeEV1:
		size = size1K
	case d.sparse && size <= sizeMini && (said == sizeMini || said == 0 && size == sizeMini && d.cells[0].Known):
		size = sizeMini
	case d.sparse && size <= size1K && said != size4K:
		size = size1K
	case d.sparse && (size != size2K || said == size4K):
		size = size4K
	default: // libnfc pads a smaller card with zeros, but so does Proxmark3 the sectors that it cannot read
		for _, smaller := range []int{size1K, sizeMini} {
			if smaller < size && said <= smaller && zeros(data[smaller:]) && d.cells[smaller].Known {
				size = smaller
			}
		}
	}
	return chipOfSize(family.Classic, size)
}

// classicFits takes a smaller card's dump as the first sectors, and a larger one that is only padded.
func classicFits(cells []cardfile.Cell, size int, sparse bool) bool {
	n := len(cells)
	return (sparse || slices.Contains(classicSizes, n)) && (n < size || n == sizeEV1 && size == size1K || zeros(values(cells[size:])))
}

// forgetUnreadSectors drops the zeros that programs write for a sector that they could not read: no
// card shows access bits of zeros.
func (c *Card) forgetUnreadSectors() {
	var unread []family.Span
	for sector, trailer := range family.Trailers(c.Chip) {
		if access := family.AccessSpan(trailer); c.Known(access) && zeros(c.Bytes(access)) {
			unread = append(unread, access)
			for block := family.FirstBlock(sector); block < trailer; block++ {
				if s := family.BlockSpan(block, 1); zeros(c.Bytes(s)) {
					unread = append(unread, s)
				}
			}
		}
	}
	c.forget(unread...)
}

// forgetHiddenKeys drops the zeros that a card shows for key A, and for key B unless that may be read.
func (c *Card) forgetHiddenKeys(trustZeros bool) {
	var hidden []family.Span
	for _, trailer := range family.Trailers(c.Chip) {
		access, accessKnown := family.Access(c.Bytes(family.AccessSpan(trailer))), c.Known(family.AccessSpan(trailer))
		for _, key := range []family.Keys{family.WithA, family.WithB} {
			shown := key == family.WithB && accessKnown && access.Valid() && access.Trailer().ReadKeyB != 0
			if s := family.KeySpan(trailer, key); c.Known(s) && zeros(c.Bytes(s)) && !shown && !trustZeros {
				hidden = append(hidden, s)
			}
		}
	}
	if c.forget(hidden...); hidden != nil {
		c.note("%d keys are zeros, as a card shows its keys, so they are unknown; --zero-keys takes the zeros as meant", len(hidden))
	}
}

// forgetUnreadBlocks drops the zeros of a block that only key B reads, where the dump was made with key A alone.
func (c *Card) forgetUnreadBlocks() {
	var unread []family.Span
	for sector, trailer := range family.Trailers(c.Chip) {
		bits := family.AccessSpan(trailer)
		access := family.Access(c.Bytes(bits))
		if !c.Known(bits) || !access.Valid() || !c.Known(family.KeySpan(trailer, family.WithA)) || c.Known(family.KeySpan(trailer, family.WithB)) {
			continue
		}
		for block := family.FirstBlock(sector); block < trailer; block++ {
			s := family.BlockSpan(block, 1)
			if access.Data(block).Read&family.WithA == 0 && zeros(c.Bytes(s)) {
				unread = append(unread, s)
			}
		}
	}
	c.forget(unread...)
}
