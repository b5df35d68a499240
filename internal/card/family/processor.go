package family

// The layout of Counters.
const (
	PINTries = 0
	Debits   = 1 // four bytes, high first
)

// processorChips returns the cards that run APDUs themselves.
func processorChips() []*Chip {
	const uid, ats = "\x04\x67\x6F\x69\x66\x64\x80", "\x06\x75\x77\x81\x02\x80"
	contact := application("iso7816", Processor, ATR)
	contact.factory[ATR].start = "\x3B\x95\x18\x81\x31\xFE\x45goifd\xE5"

	a := application("iso14443a", TypeA, UID, ATS)
	a.factory[UID].start, a.factory[ATS].start = uid, "\x0A\x78\x77\x81\x02goifd"

	b := application("iso14443b", TypeB, UID, ATQB, MBLI)
	b.factory[UID].start, b.factory[ATQB].start, b.factory[MBLI].start = uid[1:5], "\x00\x00\x00\x00\x33\x81\x81", "\x00"

	d := &Chip{Name: "desfire", Family: DESFire, Parts: []Part{UID, ATS, Key, Version}}
	d.factory[UID].start, d.factory[ATS].start, d.factory[Key].start = uid, ats, string(make([]byte, 16))
	// Hardware, software, then what follows the UID: batch, week and year.
	d.factory[Version].start = "\x04\x01\x01\x00\x02\x18\x05" + "\x04\x01\x01\x00\x06\x18\x05" + "\x8E\x36\x54\x4D\x40\x26\x04"
	described := scripted(contact.factory[ATR].start, uid, a.factory[ATS].start)
	return []*Chip{contact, described, a, type4(uid, ats), b, d}
}

// Type4Name is the type of an NFC Forum Type 4 tag.
const Type4Name = "type4"

// type4 returns a tag with an empty message. Config is its capability container, and Memory its NDEF file.
func type4(uid, ats string) *Chip {
	const size = 0x2000
	const container = "\x00\x0F\x20\x00\x3B\x00\x34" + "\x04\x06\xE1\x04\x20\x00\x00\x00"
	c := &Chip{Name: Type4Name, Family: TypeA, Parts: []Part{UID, ATS, Config, Memory}, Zones: []Zone{
		zone("capability container", Data, Config, 0, len(container)-1, nil, nil),
		zone("message length", Data, Memory, 0, 1, nil, nil),
		zone("message", Data, Memory, 2, size-1, nil, nil),
	}}
	c.factory[UID].start, c.factory[ATS].start = uid, ats
	c.factory[Config], c.factory[Memory].size = content{size: len(container), start: container}, size
	return c
}

// application returns a card with one file, a PIN and a count of debits.
func application(name string, f *Family, identity ...Part) *Chip {
	c := &Chip{Name: name, Family: f, Parts: append(identity, PIN, Counters, Memory), Zones: []Zone{
		zone("PIN tries", Tries, Counters, PINTries, PINTries, nil, nil),
		zone("debits", Data, Counters, Debits, Debits+3, nil, nil),
		zone("file", Data, Memory, 0, 1<<16-1, nil, nil),
	}}
	c.factory[PIN].start = "1234"
	c.factory[Counters] = content{size: 5, start: "\x03"}
	c.factory[Memory].size = 1 << 16
	return c
}
