package family

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

// The sizes of MIFARE cards.
const (
	BlockSize = 16
	KeySize   = 6
	MaxBlocks = 256 // or pages: their number is one byte
)

// The layout of a sector's trailer.
const (
	KeyAOffset   = 0
	AccessOffset = 6 // three bytes of access bits, and one for the user
	KeyBOffset   = 10
)

// What the readers call keys and value operations.
const (
	KeyA, KeyB = 0x60, 0x61
	StoredKeys = 0x20 // numbered from 0
	SessionKey = 0x20 // the one more that ACS readers have

	ValueStore, ValueIncrement, ValueDecrement, ValueCopy = 0, 1, 2, 3
)

// The bits of Load Keys' P1. ACS readers know only NonVolatile.
const (
	ReaderKey   = 0x80
	Enciphered  = 0x40 // with two-key Triple DES, under the reader key
	NonVolatile = 0x20
)

// FactoryKey opens every sector of a new card, and is in the reader's session key at first.
const FactoryKey = "\xFF\xFF\xFF\xFF\xFF\xFF"

// Classic is the cards with sectors, each opened by one of two keys.
var Classic = &Family{Name: "MIFARE Classic", Contactless: true, Block: BlockSize}

// classicNames are those of PC/SC part 3, and FFh with the SAK, which ACS readers give to the rest.
var classicNames = []mark{
	{name: 0x0026, size: 320, chip: "mifaremini"},
	{name: 0x0001, size: 1024, chip: "mifare1k"},
	{name: 0x0002, size: 4096, chip: "mifare4k"},
	{name: 0x0036, size: 2048, chip: "mifareplus2k"}, // MIFARE Plus at security level 1
	{name: 0x0037, size: 4096, chip: "mifare4k"},
	{name: 0x0038, size: 2048}, // level 2 has the same sectors, behind AES keys
	{name: 0x0039, size: 4096},
	{name: 0xFF88, size: 1024, chip: "mifare1k"}, // Infineon SLE 66R35
	{name: 0xFF28, size: 1024, chip: "mifare1k"}, // processor cards that emulate one
	{name: 0xFF38, size: 4096, chip: "mifare4k"},
}

func classicChips() []*Chip {
	return []*Chip{classic("mifaremini", 320), classic("mifare1k", 1024), classic("mifareplus2k", 2048), classic("mifare4k", 4096)}
}

func classic(name string, size int) *Chip {
	c := &Chip{Name: name, Family: Classic, Parts: []Part{UID, Memory}, format: formatClassic}
	c.factory[UID].start, c.factory[Memory].size = "\x67\x6F\x69\x66", size
	c.Zones = []Zone{zone("manufacturer block", Identity, Memory, 0, BlockSize-1, nil, nil)}
	for first, sector := 1, 0; first*BlockSize < size; first, sector = Trailer(first)+1, sector+1 {
		at := Trailer(first) * BlockSize
		trailer := zone(fmt.Sprint("trailer ", sector), Secret, Memory, at, at+BlockSize-1, nil, nil)
		trailer.Explain = explainTrailer
		c.Zones = append(c.Zones, zone(fmt.Sprint("sector ", sector), Data, Memory, first*BlockSize, at-1, nil, nil), trailer)
	}
	return c
}

func formatClassic(m *Image) {
	m.Set(Memory, 0, manufacturerBlock(m.Parts[UID], len(m.Parts[Memory])))
	for _, trailer := range Trailers(m.Chip) {
		m.Set(Memory, trailer*BlockSize, []byte(FactoryKey+"\xFF\x07\x80\x69"+FactoryKey))
	}
}

// manufacturerBlock returns the start of block 0: the UID, its check byte if it is short, SAK and ATQA.
func manufacturerBlock(uid []byte, size int) []byte {
	var sak, atqa byte = 0x08, 0x04
	if size < 1024 {
		sak = 0x09
	} else if size > 2048 {
		sak, atqa = 0x18, 0x02
	}
	if len(uid) == 4 {
		return slices.Concat(uid, []byte{xor(uid), sak, atqa, 0, 0, 0})
	}
	return slices.Concat(uid, []byte{sak, atqa | 0x40, 0})
}

// ClassicUID returns the UID that a manufacturer block starts with.
func ClassicUID(block []byte) []byte {
	// A short UID has a check byte and an ATQA that ends at byte 7; a long one an ATQA for its size at 8.
	if short := xor(block[:5]) == 0 && block[7] == 0; !short && block[8]&0xC0 == 0x40 && block[9] == 0 {
		return block[:7]
	}
	return block[:4]
}

// Trailer returns the last block of a block's sector. Sectors have 4 blocks, and 16 from block 128 on.
func Trailer(block int) int {
	if block < 128 {
		return block | 3
	}
	return block | 15
}

// Sector returns the number of a block's sector.
func Sector(block int) int {
	if block < 128 {
		return block / 4
	}
	return 32 + (block-128)/16
}

// FirstBlock returns the first block of a sector.
func FirstBlock(sector int) int {
	if sector < 32 {
		return 4 * sector
	}
	return 128 + 16*(sector-32)
}

// BlockSpan returns where n blocks lie.
func BlockSpan(block, n int) Span {
	return Span{Part: Memory, Address: block * BlockSize, Length: n * BlockSize}
}

// Trailers lists the last block of each sector of a MIFARE Classic.
func Trailers(chip *Chip) (blocks []int) {
	for block := 0; block*BlockSize < chip.Size(Memory); block = Trailer(block) + 1 {
		blocks = append(blocks, Trailer(block))
	}
	return blocks
}

// KeySpan returns where a trailer holds key A or B.
func KeySpan(trailer int, key Keys) Span {
	s := Span{Part: Memory, Address: trailer*BlockSize + KeyAOffset, Length: KeySize}
	if key == WithB {
		s.Address += KeyBOffset
	}
	return s
}

// AccessSpan returns where a trailer holds the access bits and the byte after them.
func AccessSpan(trailer int) Span {
	return Span{Part: Memory, Address: trailer*BlockSize + AccessOffset, Length: KeyBOffset - AccessOffset}
}

// KeysOf returns the known keys of a MIFARE Classic, each once.
func KeysOf(image *Image) (keys [][]byte) {
	for _, trailer := range Trailers(image.Chip) {
		for _, which := range []Keys{WithA, WithB} {
			s := KeySpan(trailer, which)
			if key := image.Bytes(s); image.Known(s) && !slices.ContainsFunc(keys, func(k []byte) bool { return bytes.Equal(k, key) }) {
				keys = append(keys, bytes.Clone(key))
			}
		}
	}
	return keys
}

// Run returns how many of n blocks, from block on, an ACS reader moves at once: the data blocks of
// one sector, or a trailer alone.
func Run(block, n int) int { return max(1, min(n, Trailer(block)-block)) }

// Access is the three bytes of a trailer that hold each access bit twice, once inverted.
type Access [3]byte

// AccessOf returns the access bits of a trailer.
func AccessOf(trailer []byte) Access { return Access(trailer[AccessOffset:]) }

// Valid reports whether the two copies agree. If they do not, the sector is locked for good.
func (a Access) Valid() bool {
	return ^a[0] == a[1]>>4|a[2]<<4 && ^a[1]&0x0F == a[2]>>4
}

// condition returns C1, C2 and C3 of a block as a number from 0 to 7.
func (a Access) condition(block int) byte {
	group := block & 3
	if block >= 128 {
		group = block & 15 / 5
	}
	return a[1]>>(4+group)&1<<2 | a[2]>>group&1<<1 | a[2]>>(4+group)&1
}

// explainTrailer says what a trailer holds, and whether its access bits can change.
func explainTrailer(image *Image, trailer Span) string {
	switch access := AccessOf(image.Bytes(trailer)); {
	case !image.Known(Span{Address: trailer.Address + AccessOffset, Length: len(access)}):
		return ""
	case !access.Valid():
		return "key A, access bits, key B; the bits contradict themselves, so the sector is locked"
	case access.Trailer().WriteAccess == 0:
		return "key A, access bits, key B; the bits cannot be changed"
	}
	return "key A, access bits, key B"
}

// HoldsHiddenKey reports whether a trailer has zeros for a key that a card shows as zeros.
func HoldsHiddenKey(trailer []byte) bool {
	var zeros [KeySize]byte
	return [KeySize]byte(trailer) == zeros ||
		[KeySize]byte(trailer[KeyBOffset:]) == zeros && AccessOf(trailer).Trailer().ReadKeyB == 0
}

// Keys is a set of a sector's two keys.
type Keys uint8

// The sets.
const (
	WithA Keys = 1 << iota
	WithB
	withBoth = WithA | WithB
)

// DataRights says which keys may do what to a data block. Decrement covers restore and transfer.
type DataRights struct{ Read, Write, Increment, Decrement Keys }

// TrailerRights says the same of a trailer. Key A can never be read, the access bits always.
type TrailerRights struct{ WriteKeys, WriteAccess, ReadKeyB Keys }

// Data returns the rights to a data block.
func (a Access) Data(block int) DataRights {
	return [8]DataRights{
		0b000: {withBoth, withBoth, withBoth, withBoth},
		0b010: {Read: withBoth},
		0b100: {Read: withBoth, Write: WithB},
		0b110: {withBoth, WithB, WithB, withBoth},
		0b001: {Read: withBoth, Decrement: withBoth},
		0b011: {Read: WithB, Write: WithB},
		0b101: {Read: WithB},
	}[a.condition(block)]
}

// Trailer returns the rights to the trailer.
func (a Access) Trailer() TrailerRights {
	return [8]TrailerRights{
		0b000: {WriteKeys: WithA, ReadKeyB: WithA},
		0b010: {ReadKeyB: WithA},
		0b100: {WriteKeys: WithB},
		0b001: {WithA, WithA, WithA},
		0b011: {WriteKeys: WithB, WriteAccess: WithB},
		0b101: {WriteAccess: WithB},
	}[a.condition(3)]
}

// Usable returns the keys that give any right: a key B that can be read is mere data.
func (a Access) Usable() Keys {
	switch {
	case !a.Valid():
		return 0
	case a.Trailer().ReadKeyB != 0:
		return WithA
	}
	return withBoth
}

// ValueBlock returns a block that holds a value three times and an address four times.
func ValueBlock(value int32, address byte) (block [BlockSize]byte) {
	for i, v := range [...]int32{value, ^value, value} {
		binary.LittleEndian.PutUint32(block[4*i:], uint32(v))
	}
	block[12], block[13], block[14], block[15] = address, ^address, address, ^address
	return block
}

// ParseValue reads what ValueBlock makes.
func ParseValue(block []byte) (value int32, address byte, ok bool) {
	value, address = int32(binary.LittleEndian.Uint32(block)), block[12]
	want := ValueBlock(value, address)
	return value, address, bytes.Equal(block, want[:])
}

// Authentication is either form of the command.
type Authentication struct{ Block, KeyType, KeyNumber byte }

// ParseAuthentication decodes FF 86, or FF 88, which is no well-formed APDU.
func ParseAuthentication(b []byte) (Authentication, bool) {
	switch {
	case len(b) == 6 && b[1] == InsOldAuth && b[2] == 0:
		return Authentication{b[3], b[4], b[5]}, true
	case len(b) == 10 && string(b[1:7]) == "\x86\x00\x00\x05\x01\x00":
		return Authentication{b[7], b[8], b[9]}, true
	}
	return Authentication{}, false
}

// Append encodes the command as FF 86.
func (a Authentication) Append(dst []byte) []byte {
	return append(dst, Class, InsAuthenticate, 0, 0, 5, 1, 0, a.Block, a.KeyType, a.KeyNumber)
}
