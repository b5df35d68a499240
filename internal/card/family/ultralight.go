package family

import (
	"encoding/binary"
	"slices"
)

// Ultralight is the tags with pages of four bytes: MIFARE Ultralight, its C and EV1, and NTAG21x.
var Ultralight = &Family{Name: "MIFARE Ultralight", Contactless: true, Block: PageSize}

var ultralightNames = []mark{
	{name: 0x0003, size: 64, chip: "ultralight"},
	{name: 0x003A, size: 176, chip: "ultralightc", rare: true}, // less its key
	{name: 0x003D, size: 80, chip: "ultralightev1", rare: true},
	{name: 0x00FF, size: 64, chip: "ultralight"}, // in no standard, but seen on such tags
}

// The layout that all of these tags share.
const (
	PageSize  = 4 // a read gives four pages
	LockPage  = 2
	LockBytes = 10 // the last two of that page
	OTPPage   = 3  // an NTAG's capability container

	firstDynamicPage = 16
)

// The pages of an Ultralight C that follow its lock bits.
const (
	CounterPage = 0x29
	auth0Page   = 0x2A
	auth1Page   = 0x2B
	KeyPage     = 0x2C
	KeyEnd      = 0x30
)

// The four configuration pages of an EV1 or NTAG, as offsets in bytes.
const (
	MirrorOffset     = 0
	MirrorPageOffset = 2
	Auth0Offset      = 3
	TagAccessOffset  = 4
	VCTIDOffset      = 5
	PasswordOffset   = 8
	PACKOffset       = 12
)

// The bits of the ACCESS byte.
const (
	ProtectsReads   = 0x80 // PROT
	LocksConfig     = 0x40 // CFGLCK
	CountsReads     = 0x10 // NFC_CNT_EN
	ProtectsCounter = 0x08 // NFC_CNT_PWD_PROT
	AuthLimit       = 0x07 // AUTHLIM
)

// The layout of Counters: three counters, low byte first, of which an NTAG has only the last.
const (
	TagCounterSize = 3
	NFCCounter     = 2
	WrongPasswords = 9 // the address of their count
)

// The radio commands.
const (
	FrameAuthenticate = 0x1A // Ultralight C
	FramePassword     = 0x1B
	FrameRead         = 0x30
	FrameReadCounter  = 0x39
	FrameFastRead     = 0x3A
	FrameSignature    = 0x3C
	FrameTearing      = 0x3E
	FrameVirtualCard  = 0x4B
	FrameVersion      = 0x60
	FrameWriteBlock   = 0xA0 // the data follows in a frame of its own
	FrameWrite        = 0xA2
	FrameIncrement    = 0xA5
	FrameMore         = 0xAF
)

// Tag is what sets one chip of the Ultralight family apart. A page number is 0 if it lacks that page.
type Tag struct {
	Pages    int
	Readable int    // a read rolls over here: only an Ultralight C's key lies beyond
	Version  string // the answer to GET_VERSION, if it has one
	NTAG     bool

	DynamicLocks int // the page of the lock bits for pages 16 and up
	Config       int // the first of four pages

	step int // pages for each dynamic lock bit
}

// Tags are those of the family's chips, by rising size.
var Tags = [...]*Tag{plainTag, ev1Small, ev1Large, tagC, ntag213, ntag215, ntag216}

var (
	plainTag = &Tag{Pages: 16, Readable: 16}
	tagC     = &Tag{Pages: KeyEnd, Readable: KeyPage, DynamicLocks: 0x28, step: 4}
	ev1Small = &Tag{Pages: 20, Readable: 20, Config: 0x10, Version: "\x00\x04\x03\x01\x01\x00\x0B\x03"}
	ev1Large = &Tag{Pages: 41, Readable: 41, DynamicLocks: 0x24, step: 2, Config: 0x25, Version: "\x00\x04\x03\x01\x01\x00\x0E\x03"}
	ntag213  = ntag(45, 2, "\x0F")
	ntag215  = ntag(135, 16, "\x11")
	ntag216  = ntag(231, 16, "\x13")
)

func ntag(pages, step int, storage string) *Tag {
	return &Tag{
		Pages: pages, Readable: pages, NTAG: true, DynamicLocks: pages - 5, step: step, Config: pages - 4,
		Version: "\x00\x04\x04\x02\x01\x00" + storage + "\x03",
	}
}

func ultralightChips() []*Chip {
	const emptyMessage = "\x03\x00\xFE"
	return []*Chip{
		plainTag.chip("ultralight", ""),
		tagC.chip("ultralightc", ""),
		ev1Small.chip("ultralightev1", ""),
		ev1Large.chip("ultralightev1128", ""),
		ntag213.chip("ntag213", "\xE1\x10\x12\x00"+"\x01\x03\xA0\x0C\x34"+emptyMessage),
		ntag215.chip("ntag215", "\xE1\x10\x3E\x00"+emptyMessage),
		ntag216.chip("ntag216", "\xE1\x10\x6D\x00"+emptyMessage),
	}
}

// chip takes what the factory writes from page 3 on.
func (t *Tag) chip(name, content string) *Chip {
	c := &Chip{Name: name, Family: Ultralight, Tag: t, Parts: []Part{Memory}, format: t.format}
	c.factory[Memory].size = t.Pages * PageSize
	c.factory[Memory].start = "\x04\x67\x6F\x84\x69\x66\x64\x80\xEB\x48\x00\x00" + content
	next := 0
	add := func(name string, kind Kind, size int) {
		c.Zones = append(c.Zones, zone(name, kind, Memory, next, next+size-1, nil, nil))
		next += size
	}
	add("serial number", Identity, LockBytes)
	add("lock bits", OneWay, 2)
	if t.NTAG {
		add("capability container", OneWay, PageSize)
	} else {
		add("one-time bits", OneWay, PageSize)
	}
	add("user memory", Data, t.UserEnd()*PageSize-next)
	switch {
	case t.HasKey():
		add("dynamic lock bits", OneWay, 2)
		add("reserved", Identity, 2)
		add("counter", Tries, PageSize)
		add("configuration", Data, 2*PageSize)
		add("key", Secret, 4*PageSize)
	case t.DynamicLocks != 0:
		add("dynamic lock bits", OneWay, 3)
		add("reserved", Identity, 1)
	}
	if t.Config != 0 {
		add("configuration", Data, 2*PageSize)
		add("password", Secret, PageSize)
		add("password acknowledge", Secret, PageSize)
		c.Parts, c.factory[Counters].size = []Part{Counters, Memory}, WrongPasswords+1
		c.Zones = append(c.Zones,
			zone("counters", Tries, Counters, 0, WrongPasswords-1, nil, nil),
			zone("wrong passwords", Tries, Counters, WrongPasswords, WrongPasswords, nil, nil))
	}
	return c
}

func (t *Tag) format(m *Image) {
	memory := m.Parts[Memory]
	if t.HasKey() {
		memory[auth0Page*PageSize] = KeyEnd
		copy(memory[KeyPage*PageSize:], "BREAKMEIFYOUCAN!")
	}
	if t.Config == 0 {
		return
	}
	copy(memory[t.Config*PageSize:], "\x00\x00\x00\xFF\x00\x05\x00\x00\xFF\xFF\xFF\xFF")
	if t.NTAG {
		memory[t.Config*PageSize] = 0x04 // strong modulation
	}
	if t.DynamicLocks != 0 {
		memory[t.DynamicLocks*PageSize+3] = 0xBD
	}
}

// HasKey holds for the Ultralight C, which has a Triple DES key where others have a password.
func (t *Tag) HasKey() bool { return t.Readable < t.Pages }

// UserEnd returns the page after the user's last.
func (t *Tag) UserEnd() int {
	switch {
	case t.DynamicLocks != 0:
		return t.DynamicLocks
	case t.Config != 0:
		return t.Config
	}
	return t.Pages
}

// Hides reports whether a page never shows: a password reads as zeros, and a key not at all.
func (t *Tag) Hides(page int) bool {
	return page >= t.Readable || t.Config != 0 && page >= t.Config+PasswordOffset/PageSize
}

// Protection returns the first page that needs the password or key to be written, and to be read.
func (t *Tag) Protection(memory []byte) (write, read int) {
	write, reads := t.Pages, false
	if config := memory[t.Config*PageSize:]; t.Config != 0 {
		write, reads = int(config[Auth0Offset]), config[TagAccessOffset]&ProtectsReads != 0
	} else if t.HasKey() {
		write, reads = int(memory[auth0Page*PageSize]), memory[auth1Page*PageSize]&1 == 0
	}
	if reads {
		return min(write, t.Pages), min(write, t.Readable)
	}
	return min(write, t.Pages), t.Readable
}

// Locked reports whether a static or dynamic lock bit makes a page read-only.
func (t *Tag) Locked(memory []byte, page int) bool {
	if page < firstDynamicPage {
		return page < LockPage || LocksOf(memory).Holds(page)
	}
	locks, group := memory[t.DynamicLocks*PageSize:], (page-firstDynamicPage)/max(t.step, 1)
	switch {
	case t.HasKey() && page >= CounterPage:
		return Bit(locks, 12+min(page, KeyPage)-CounterPage)
	case page >= t.DynamicLocks:
		return false
	case t.HasKey(): // each three lock bits follow the bit that freezes them
		return Bit(locks, 1+group+group/3)
	}
	return Bit(locks, group)
}

// Written returns what a page holds after a write that the tag takes: lock and one-time bits are only
// ever set, and frozen lock bits not even that.
func (t *Tag) Written(memory []byte, page int, data []byte) (result [PageSize]byte) {
	old, bits := binary.LittleEndian.Uint32(memory[page*PageSize:]), binary.LittleEndian.Uint32(data)
	switch {
	case page == LockPage:
		bits = old | bits&(uint32(^LocksOf(memory).Frozen())<<16)
	case page == OTPPage:
		bits |= old
	case page == t.DynamicLocks:
		bits = old | bits&t.settable(old)
	case page == CounterPage && t.HasKey() && uint16(old) == 0: // the first write sets it
		bits = old | bits&0xFFFF
	case page == CounterPage && t.HasKey():
		if bits = old + bits&0x0F; uint16(bits) < uint16(old) {
			bits = old
		}
	}
	binary.LittleEndian.PutUint32(result[:], bits)
	return result
}

// settable returns the dynamic lock bits that are not frozen.
func (t *Tag) settable(locks uint32) uint32 {
	if t.HasKey() {
		return 0xFFFF &^ (locks&0x11*0x0E | locks&0x0F00<<4)
	}
	free := uint32(0xFFFFFF)
	for i := range 8 {
		if locks>>(16+i)&1 != 0 {
			free &^= 3 << (2 * i)
		}
	}
	return free
}

// CipherKey returns the three DES keys that an Ultralight C's key pages stand for.
func CipherKey(pages []byte) []byte {
	key := slices.Clone(pages)
	slices.Reverse(key[:8])
	slices.Reverse(key[8:])
	return append(key, key[:8]...)
}

// Locks is the static lock bytes. Bit n locks page n, but the lowest three freeze other bits.
type Locks uint16

// LocksOf returns the lock bytes in a card's memory.
func LocksOf(memory []byte) Locks { return Locks(binary.LittleEndian.Uint16(memory[LockBytes:])) }

// Holds reports whether a page is locked.
func (l Locks) Holds(page int) bool { return page >= OTPPage && l>>page&1 != 0 }

// Frozen returns the bits that can no longer be set.
func (l Locks) Frozen() (frozen Locks) {
	for i, bits := range [...]Locks{0x0008, 0x03F0, 0xFC00} {
		if l>>i&1 != 0 {
			frozen |= bits
		}
	}
	return frozen
}
