package family

// protectedChips returns the chips with a protection bit for each byte of a region.
func protectedChips() []*Chip {
	return []*Chip{
		sle4428("sle4418", false), sle4428("sle4428", true), sle4428("sle5518", false), sle4428("sle5528", true),
		sle4442("sle4432", false), sle4442("sle4442", true), sle4442("sle5532", false), sle4442("sle5542", true),
	}
}

// protected returns a chip whose zones end with the user's memory, up to last.
func protected(name string, f *Family, write rule, last int) *Chip {
	bits := f.Reach(Protect, Memory)
	c := &Chip{
		Name: name, Family: f, Parts: []Part{Protection, Memory}, hidden: readsAs(0),
		Zones: []Zone{
			zone("protection bits", OneWay, Protection, 0, bits/8-1, always, write),
			zone("ATR header", Header, Memory, 0, 3, always, write),
			zone("issuer data", Data, Memory, 4, 31, always, write),
			zone("user memory", Data, Memory, 32, last, always, write),
		},
	}
	c.factory[Protection] = content{size: bits / 8, fill: 0xFF}
	return c
}

// writeApplication adds the application identifier that Infineon's cards come with.
func writeApplication(m *Image) { copy(m.Parts[Memory][0x15:], "\xD2\x76\x00\x00\x04\x00") }

func sle4428(name string, coded bool) *Chip {
	c := protected(name, SLE4428, always, 1023)
	if coded {
		c = protected(name, SLE4428, opened, 1020)
		c.Zones = append(c.Zones,
			zone("try counter", Tries, Memory, 1021, 1021, always, always).clearedIf(not(opened)),
			zone("code", Secret, Memory, 1022, 1023, opened, opened))
		c.Codes = []Code{{Name: "code", Span: Span{Memory, 1022, 2}, Counter: Counter{Memory, 1021, 8, true}, Restores: true}}
	}
	c.factory[Memory] = content{1024, 0xFF, header4428 + "\x10\x91\xFF\xFF\x81\x13"}
	c.format = writeApplication
	c.factory[Protection].start = "\x00\xFF\x1F\xF8" // bytes 0 to 7 and 21 to 26 come locked
	return c
}

func sle4442(name string, coded bool) *Chip {
	c := protected(name, SLE4442, always, 255)
	if coded {
		c = protected(name, SLE4442, opened, 255)
		c.Parts = []Part{Security, Protection, Memory}
		c.Zones = append(c.Zones,
			zone("try counter", Tries, Security, 0, 0, always, nil),
			zone("code", Secret, Security, 1, 3, opened, opened))
		c.Codes = []Code{{Name: "code", Span: Span{Security, 1, 3}, Counter: Counter{Security, 0, 3, true}, Restores: true}}
		c.factory[Security] = content{4, 0xFF, "\x07"}
	}
	c.factory[Memory] = content{256, 0xFF, header4442 + "\x10\x91\xFF\xFF\x81\x15"}
	c.seal = func(m *Image) {
		writeApplication(m)
		copy(m.Parts[Protection], "\x30\xFF\x1F\xF8") // bytes 0 to 3, 6, 7 and 21 to 26 come locked
	}
	return c
}

// The five stages of a prepaid counter, from the one whose bits weigh 4096 to the one where they weigh 1.
const (
	FirstStage = 8
	LastStage  = 12
)

// counterChips returns the prepaid chips. Their first bytes are stand-ins.
func counterChips() []*Chip {
	return []*Chip{sle4436("sle4406", 16), sle4436("sle4436", 64), sle4436("sle5536", 64), sle4436("sle6636", 64), sle4404()}
}

// sle4436 returns a card in issuer mode, which lasts until the counter's first bit is cleared. Until
// then the lower stages hold a try counter and the transport code.
func sle4436(name string, size int) *Chip {
	issuing := isSet(Memory, 8*FirstStage)
	inUse := either(not(issuing), opened)
	c := &Chip{
		Name: name, Family: SLE4436, Inferred: true, Parts: []Part{Memory}, hidden: readsAs(0xFF),
		Zones: []Zone{
			zone("maker data", Identity, Memory, 0, 2, always, nil),
			zone("issuer data", OneWay, Memory, 3, 7, always, both(issuing, opened)),
			zone("counter x4096", OneWay, Memory, 8, 8, always, inUse),
			zone("counter x512, or try counter", OneWay, Memory, 9, 9, always, inUse),
			zone("counter x64 x8 x1, or transport code", OneWay, Memory, 10, 12, inUse, inUse),
			zone("unused", Identity, Memory, 13, 15, always, nil),
		},
		Codes: []Code{{Name: "transport", Span: Span{Memory, 10, 3}, Counter: Counter{Part: Memory, Address: 9, Bits: 8}, Spare: 3, selector: 9, usable: issuing}},
	}
	if size > 16 {
		c.Zones = append(c.Zones,
			zone("keys", Secret, Memory, 16, 39, nil, both(issuing, opened)),
			zone("user memory", OneWay, Memory, 40, 47, always, inUse),
			zone("unused", Identity, Memory, 48, size-1, always, nil))
	}
	c.factory[Memory] = content{size, 0xFF, "\x44\x36\x00"}
	return c
}

// The SLE4404's scratch pad, and the address at which the manuals erase it.
const (
	ScratchPad      = 12
	ScratchPadAlias = 2
)

func sle4404() *Chip {
	c := &Chip{
		Name: "sle4404", Family: SLE4404, Inferred: true, Parts: []Part{Memory}, hidden: readsAs(0xFF),
		Zones: []Zone{
			zone("maker data", Identity, Memory, 0, 1, always, nil),
			zone("issuer data", Identity, Memory, 2, 7, always, nil),
			zone("user code", Secret, Memory, 8, 9, nil, opened).erasedIf(opened),
			zone("try counter", Tries, Memory, 10, 11, always, always).erasedIf(opened),
			zone("scratch pad", Data, Memory, ScratchPad, ScratchPad+1, always, opened).erasedIf(opened),
			zone("user memory", Data, Memory, 14, 39, always, opened),
			zone("memory code", Secret, Memory, 40, 43, nil, nil),
			zone("erase counter", Tries, Memory, 44, 51, always, always),
		},
		Codes: []Code{
			{Name: "user", Span: Span{Memory, 8, 2}, Counter: Counter{Part: Memory, Address: 10, Bits: 4}, Restores: true, selector: 8, p1: 4},
			{
				Name: "memory", Span: Span{Memory, 40, 4}, Counter: Counter{Part: Memory, Address: 44, Bits: 64},
				Erases: Span{Memory, 14, 26}, selector: 40, p1: 64, usable: opened,
			},
		},
	}
	c.factory[Memory] = content{52, 0xFF, "\x44\x04"}
	return c
}
