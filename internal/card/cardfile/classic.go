package cardfile

import (
	"bytes"
	"slices"

	"goifd/internal/card/family"
)

// Trailers lists the last block of each sector of a MIFARE Classic.
func Trailers(chip *family.Chip) (blocks []int) {
	for block := 0; block*family.BlockSize < chip.Size(family.Memory); block = family.Trailer(block) + 1 {
		blocks = append(blocks, family.Trailer(block))
	}
	return blocks
}

// KeySpan returns where a trailer holds key A or B.
func KeySpan(trailer int, key family.Keys) family.Span {
	s := family.Span{Part: family.Memory, Address: trailer*family.BlockSize + family.KeyAOffset, Length: family.KeySize}
	if key == family.WithB {
		s.Address += family.KeyBOffset
	}
	return s
}

// AccessSpan returns where a trailer holds the access bits and the byte after them.
func AccessSpan(trailer int) family.Span {
	return family.Span{Part: family.Memory, Address: trailer*family.BlockSize + family.AccessOffset, Length: family.KeyBOffset - family.AccessOffset}
}

// KeysOf returns the known keys of a MIFARE Classic, each once.
func KeysOf(image *family.Image) (keys [][]byte) {
	for _, trailer := range Trailers(image.Chip) {
		for _, which := range []family.Keys{family.WithA, family.WithB} {
			s := KeySpan(trailer, which)
			if key := image.Bytes(s); image.Known(s) && !slices.ContainsFunc(keys, func(k []byte) bool { return bytes.Equal(k, key) }) {
				keys = append(keys, bytes.Clone(key))
			}
		}
	}
	return keys
}
