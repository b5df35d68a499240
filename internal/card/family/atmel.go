package family

import "fmt"

// HalfAddress is what a chip with two address bytes does when it gets only one. Data sheets leave that open.
type HalfAddress uint8

// The behaviours.
const (
	HalfIsHighByte  HalfAddress = iota // it reads on from there
	HalfIsIgnored                      // it reads on from where it stood
	HalfRepeatsByte                    // it takes the high byte, and gives one byte again and again
	HalfAddresses                      // their number
)

func i2cChips() []*Chip {
	var all []*Chip
	for kbit := 1; kbit <= 1024; kbit *= 2 {
		size := kbit * 128
		c := &Chip{
			Name: fmt.Sprintf("at24c%02d", kbit), Family: I2CSmall, Page: I2CPage(size), Parts: []Part{Memory},
			Zones: []Zone{zone("user memory", Data, Memory, 0, size-1, always, always)},
		}
		if size > I2CSmall.Reach(Read, Memory) {
			c.Family = I2CLarge
		}
		c.factory[Memory] = content{size: size, fill: 0xFF}
		all = append(all, c)
	}
	return all
}

// The fuses of the AT88SC153 and AT88SC1608, as bit numbers.
const (
	fuseFAB = iota
	fuseCMA
	fusePER
)

// FuseNames names them.
var FuseNames = [...]string{fuseFAB: "FAB", fuseCMA: "CMA", fusePER: "PER"}

// The flags of an access register, each in force while it is 0.
const (
	flagWPE = 0x80 // a write needs the write password
	flagRPE = 0x40 // a read needs either password
	flagATE = 0x20 // any access needs authentication
	flagAOW = 0x10 // AT88SC153: a write does
	flagWLM = 0x04 // AT88SC153: the first byte of a page has a lock bit for each of its bytes
	flagMDF = 0x02 // no writes
	flagPGO = 0x01 // writes only clear bits
)

// passwordChip is the layout of an AT88SC153 or AT88SC1608.
type passwordChip struct {
	zones, sets int
	registers   int  // where the access registers start
	passwords   int  // where the sets start: a counter and a write password, a counter and a read password
	setShift    int  // of the set's number in a register
	lacks       byte // the flags whose bits have another use
	spare       int
}

func passwordChips() []*Chip {
	fab, cma, per := untilFuse(fuseFAB), untilFuse(fuseCMA), untilFuse(fusePER)
	small := passwordChip{zones: 3, sets: 2, registers: 0x0C, passwords: 0x30, setShift: 3, spare: 4}
	large := passwordChip{zones: 8, sets: 8, registers: 0x10, passwords: 0x40, setShift: 2, lacks: flagAOW | flagWLM}
	return []*Chip{
		small.chip("at88sc153", AT88SC153, header153,
			zone("ATR and fabrication data", Identity, Config, 0x00, 0x09, always, fab),
			zone("card maker", Data, Config, 0x0A, 0x0B, always, cma),
			zone("access registers", Data, Config, 0x0C, 0x0E, always, per),
			zone("test", Data, Config, 0x0F, 0x0F, always, always),
			zone("issuer data", Data, Config, 0x10, 0x1F, always, per),
			zone("authentication counter", Tries, Config, 0x20, 0x20, always, per),
			zone("cryptogram", Data, Config, 0x21, 0x27, always, per),
			zone("seed", Secret, Config, 0x28, 0x2F, per, per)),
		large.chip("at88sc1608", AT88SC1608, header1608,
			zone("ATR and fabrication data", Identity, Config, 0x00, 0x0B, always, fab),
			zone("card maker", Data, Config, 0x0C, 0x0F, always, cma),
			zone("access registers", Data, Config, 0x10, 0x1F, always, per),
			zone("authentication counter", Tries, Config, 0x20, 0x20, always, per),
			zone("identification and cryptogram", Data, Config, 0x21, 0x2F, always, per),
			zone("seed", Secret, Config, 0x30, 0x37, per, per),
			zone("test", Data, Config, 0x38, 0x3F, always, always)),
	}
}

// untilFuse gives the secure code a right until a fuse is blown.
func untilFuse(fuse int) rule { return both(opened, isSet(Fuses, fuse)) }

func (p passwordChip) chip(name string, f *Family, header string, config ...Zone) *Chip {
	c := &Chip{Name: name, Family: f, Page: f.Page, Inferred: true, Parts: []Part{Fuses, Config, Memory}, Zones: config}
	c.factory[Fuses] = content{size: 1, fill: 1<<fuseCMA | 1<<fusePER}
	c.factory[Config] = content{f.Reach(Read, Config), 0xFF, header}
	c.factory[Memory] = content{size: f.Reach(Read, Memory), fill: 0xFF}
	c.hidden = func(s State) byte {
		if Bit(s.Parts[Fuses], fusePER) {
			return s.Parts[Fuses][0]
		}
		return 0
	}
	c.Zones = append(c.Zones, zone("fuses", OneWay, Fuses, 0, 0, always, opened).clearedIf(always))
	for set := p.sets - 1; set >= 0; set-- { // the last write password is the secure code, so it comes first
		owner := either(untilFuse(fusePER), func(s State, _ int) bool { return p.holds(s, set, false) })
		for i, use := range []string{"write", "read"} {
			at, name := p.passwords+8*set+4*i, fmt.Sprint(use, set)
			c.Codes = append(c.Codes, Code{
				Name: name, Span: Span{Config, at + 1, 3}, Counter: Counter{Part: Config, Address: at, Bits: 8},
				Restores: true, Spare: p.spare, selector: byte(i*p.sets + set),
			})
			c.Zones = append(c.Zones,
				zone(name+" tries", Tries, Config, at, at, always, owner),
				zone(name+" password", Secret, Config, at+1, at+3, owner, owner))
		}
	}
	for n := range p.zones {
		user := zone(fmt.Sprint("user zone ", n), Data, Memory, n*f.Bank, (n+1)*f.Bank-1, p.mayRead, p.mayWrite)
		c.Zones = append(c.Zones, user.clearedIf(p.clears))
	}
	return c
}

// holds reports whether a set's write password, or its read password, is the active one.
func (p passwordChip) holds(s State, set int, read bool) bool {
	if read {
		set += p.sets
	}
	return s.Active != nil && int(s.Active.selector) == set
}

// register returns the flags in force for an address of Memory, as 1 bits, and its password set.
func (p passwordChip) register(s State, address int) (flags byte, set int) {
	r := s.Parts[Config][p.registers+address/s.Chip.Family.Bank]
	return ^r &^ p.lacks, int(r>>p.setShift) & (p.sets - 1)
}

// mayRead never holds where authentication is wanted, since its cipher is not public.
func (p passwordChip) mayRead(s State, address int) bool {
	flags, set := p.register(s, address)
	return flags&flagATE == 0 && (flags&flagRPE == 0 || p.holds(s, set, true) || p.holds(s, set, false))
}

func (p passwordChip) mayWrite(s State, address int) bool {
	flags, set := p.register(s, address)
	if flags&(flagATE|flagAOW|flagMDF) != 0 || flags&flagWLM != 0 && !Bit(s.Parts[Memory][address&^7:], address&7) {
		return false
	}
	guarded := flags&flagWPE != 0 || Bit(s.Parts[Fuses], fusePER) // a card in transport needs the password anyway
	return !guarded || p.holds(s, set, false)
}

func (p passwordChip) clears(s State, address int) bool {
	flags, _ := p.register(s, address)
	return flags&flagPGO != 0 || flags&flagWLM != 0 && address&7 == 0
}

// fusedChip builds an AT88SC101, AT88SC102 or AT88SC1003 zone by zone, from address 0 up.
type fusedChip struct {
	*Chip
	issuing rule // the security code is verified and the issuer's fuse intact
	next    int
	areas   int
}

// fusedChips returns the three chips. Only the AT88SC102's first bytes and code are those of real cards.
func fusedChips() []*Chip {
	a := newFusedChip("at88sc101", "\x01\x01", "\xFF\xFF", 1, 0x580, 0x5C9, 0x5E0)
	a.application(128, 4, true)
	a.tail(4, 14)

	b := newFusedChip("at88sc102", header102, "\x0F\x0F", 1, 0x5B0, 0x5F9, 0x610)
	b.Inferred = false
	b.application(64, 6, false)
	b.application(64, 4, true)
	b.tail(2, 16)

	c := newFusedChip("at88sc1003", "\x10\x03", "\xFF\xFF", 0, 0x3F8, 0x3FC, 0x3E0)
	c.application(32, 6, false)
	c.application(32, 4, true)
	c.tail(8, 6)
	c.application(64, 6, false)
	c.add("unused", Identity, 2, always, nil, nil)
	return []*Chip{a.Chip, b.Chip, c.Chip}
}

func newFusedChip(name, fabrication, code string, rst byte, makerFuse, counterFuse, issuerFuse int) *fusedChip {
	c := &fusedChip{issuing: both(opened, isSet(Memory, issuerFuse)), Chip: &Chip{
		Name: name, Family: AT88SC10x, Inferred: true, Parts: []Part{Memory}, hidden: readsAs(0xFF),
		// The issuer's fuse is last, as none can be blown after it.
		Fuses: []Fuse{{"manufacturer", makerFuse, rst}, {"erase counter", counterFuse, rst}, {"issuer", issuerFuse, rst}},
	}}
	c.factory[Memory] = content{fill: 0xFF, start: fabrication + "\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF" + code}
	c.add("fabrication data", Identity, 2, always, nil, nil)
	c.add("issuer data", Data, 8, always, c.issuing, c.issuing)
	secret := c.add("security code", Secret, 2, c.issuing, opened, opened)
	tries := c.add("try counter", Tries, 2, always, always, opened)
	c.add("code-protected", Data, 8, always, opened, opened)
	c.Codes = []Code{{
		Name: "security", Span: secret, Counter: Counter{Part: Memory, Address: tries.Address, Bits: 4},
		Restores: true, selector: byte(secret.Address), p1: 8,
	}}
	return c
}

func (c *fusedChip) add(name string, kind Kind, size int, read, write, erase rule) Span {
	z := zone(name, kind, Memory, c.next, c.next+size-1, read, write).erasedIf(erase)
	c.Zones = append(c.Zones, z)
	c.next += size
	c.factory[Memory].size = c.next
	return z.Span
}

// application adds a zone, whose first bit allows writes and whose second allows free reads, and its erase key.
func (c *fusedChip) application(size, keySize int, counted bool) {
	c.areas++
	read := either(opened, isSet(Memory, 8*c.next+1))
	write := either(c.issuing, both(opened, isSet(Memory, 8*c.next)))
	area := c.add(fmt.Sprint("application ", c.areas), Data, size, read, write, c.issuing)
	c.Zones[len(c.Zones)-1].hidesItself = true
	key := c.add(fmt.Sprint("erase key ", c.areas), Secret, keySize, c.issuing, c.issuing, c.issuing)
	code := Code{Name: fmt.Sprint("erase", c.areas), Span: key, Erases: area, selector: byte(key.Address), usable: opened}
	if counted {
		counter := c.add("erase counter", Tries, 16, always, always, c.issuing)
		code.Counter = Counter{Part: Memory, Address: counter.Address, Bits: 128}
		code.p1, code.counted = 128, isSet(Memory, c.Fuses[1].Bit)
	}
	c.Codes = append(c.Codes, code)
}

func (c *fusedChip) tail(makerSize, fuseSize int) {
	making := both(c.issuing, isSet(Memory, c.Fuses[0].Bit))
	c.add("test", Data, 2, always, always, always)
	c.add("manufacturer data", Data, makerSize, always, making, making)
	c.add("fuses", Identity, fuseSize, always, nil, nil)
}
