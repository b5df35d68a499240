// Package family describes each kind of card once: its commands, sizes, zones and codes. The driver's
// layer, the emulation and the tool all read it. It does no I/O.
package family

// Family is the cards that share one set of commands.
type Family struct {
	Name        string
	Type        byte // for Select Card Type; 0 unless it is a contact memory card
	Contactless bool
	Block       int // the bytes at one address of a contactless memory card

	Page       int  // a write must not cross a multiple of this on the smallest chip; 0 is no limit
	Bank       int  // nor must a read cross a multiple of this
	ClearsOnly bool // a write turns bits to 0, never to 1
	StaysOpen  bool // only a loss of power ends an unlock: neither a reset nor a wrong code does

	codeLength      int  // 0 if the command's P2 decides
	selector        bool // the first data byte of a presentation names the code
	CounterInStatus bool // a presentation is answered by 90h and the try counter

	commands []command
}

// command is one line of a manual. With a span, P1 and P2 are an offset below it, counted from base.
type command struct {
	ins        byte
	op         Op
	part       Part
	base, span int
	length     int  // Lc or Le, where it is fixed
	p2         byte // unless 0, the command is this one only with that P2
}

// The contact memory cards.
var (
	I2CSmall = &Family{
		Name: "I2C 1 to 16 kbit", Type: 1, Page: 8,
		commands: []command{
			{ins: 0x01, op: SelectPage, length: 1},
			{ins: 0xB0, op: Read, span: 2048},
			{ins: 0xD0, op: Write, span: 2048},
		},
	}
	I2CLarge = &Family{
		Name: "I2C 32 to 1024 kbit", Type: 2, Page: 32, Bank: 1 << 16,
		commands: []command{
			{ins: 0x01, op: SelectPage, length: 1},
			{ins: 0xB0, op: Read, span: 1 << 16},
			{ins: 0xB1, op: Read, base: 1 << 16, span: 1 << 16},
			{ins: 0xD0, op: Write, span: 1 << 16},
			{ins: 0xD1, op: Write, base: 1 << 16, span: 1 << 16},
		},
	}
	AT88SC153 = &Family{
		Name: "AT88SC153", Type: 3, Page: 8, Bank: 64, codeLength: 3, CounterInStatus: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 64},
			{ins: 0xB1, op: Read, base: 64, span: 64},
			{ins: 0xB2, op: Read, base: 128, span: 64},
			{ins: 0xB3, op: Read, part: Config, span: 64},
			{ins: 0xB4, op: Read, part: Fuses},
			{ins: 0xD0, op: Write, span: 64},
			{ins: 0xD1, op: Write, base: 64, span: 64},
			{ins: 0xD2, op: Write, base: 128, span: 64},
			{ins: 0xD3, op: Write, part: Config, span: 64},
			{ins: 0xD4, op: Write, part: Fuses},
			{ins: 0x20, op: Present},
			{ins: 0x84, op: Cipher, length: 8},
			{ins: 0x82, op: Cipher, length: 8},
		},
	}
	AT88SC1608 = &Family{
		Name: "AT88SC1608", Type: 4, Page: 16, Bank: 256, codeLength: 3, selector: true, CounterInStatus: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 2048},
			{ins: 0xB1, op: Read, part: Fuses, p2: 0x80},
			{ins: 0xB1, op: Read, part: Config, span: 128},
			{ins: 0xD0, op: Write, span: 2048},
			{ins: 0xD1, op: Write, part: Fuses, p2: 0x80},
			{ins: 0xD1, op: Write, part: Config, span: 128},
			{ins: 0x20, op: Present},
			{ins: 0x84, op: Cipher, length: 8},
			{ins: 0x82, op: Cipher, length: 8},
		},
	}
	SLE4428 = &Family{
		Name: "SLE4418/4428", Type: 5, StaysOpen: true, codeLength: 2, CounterInStatus: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 1024},
			{ins: 0xB1, op: ReadCounter, base: 1021, length: 3},
			{ins: 0xB2, op: ReadProtection, span: 1024},
			{ins: 0xD0, op: Write, span: 1024},
			{ins: 0xD1, op: Protect, span: 1024},
			{ins: 0x20, op: Present},
		},
	}
	SLE4442 = &Family{
		Name: "SLE4432/4442", Type: 6, StaysOpen: true, codeLength: 3, CounterInStatus: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 256},
			{ins: 0xB1, op: ReadCounter, part: Security, length: 4},
			{ins: 0xB2, op: ReadProtection, length: 4},
			{ins: 0xD0, op: Write, span: 256},
			{ins: 0xD1, op: Protect, span: 32},
			{ins: 0xD2, op: ChangeCode, part: Security, base: 1, length: 3, p2: 1},
			{ins: 0x20, op: Present},
		},
	}
	SLE4436 = &Family{
		Name: "SLE4406/4436", Type: 7, Page: 1, ClearsOnly: true, codeLength: 3, selector: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 64},
			{ins: 0xD0, op: WriteByte, span: 64, length: 2},
			{ins: 0x20, op: Present},
			{ins: 0x84, op: Cipher, length: 8},
			{ins: 0xC0, op: CipherResult, length: 2},
		},
	}
	SLE4404 = &Family{
		Name: "SLE4404", Type: 8, ClearsOnly: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 52},
			{ins: 0xD0, op: Write, span: 52},
			{ins: 0xD2, op: Erase, span: 52},
			{ins: 0x20, op: Present},
		},
	}
	AT88SC10x = &Family{
		Name: "AT88SC101/102/1003", Type: 9, ClearsOnly: true,
		commands: []command{
			{ins: 0xB0, op: Read, span: 200},
			{ins: 0xD0, op: Write, span: 200},
			{ins: 0xD2, op: Erase, span: 200},
			{ins: 0x05, op: BlowFuse, length: 4},
			{ins: 0x20, op: Present},
		},
	}
)

// The cards with a processor.
var (
	DESFire   = &Family{Name: "MIFARE DESFire", Contactless: true}
	TypeA     = &Family{Name: "ISO 14443-4 type A", Contactless: true}
	TypeB     = &Family{Name: "ISO 14443-4 type B", Contactless: true}
	Processor = &Family{Name: "ISO 7816-4"}
)

// IsI2C holds for the two families that an ATR cannot tell apart.
func (f *Family) IsI2C() bool { return f == I2CSmall || f == I2CLarge }

// Reach returns how many bytes of a part the commands for op can address.
func (f *Family) Reach(op Op, part Part) (size int) {
	for _, c := range f.commands {
		if c.op == op && c.part == part {
			size = max(size, c.base+c.span)
		}
	}
	return size
}

// Piece returns how many of n bytes from address on one command for op can move.
func (f *Family) Piece(op Op, address, n int) int {
	unit := f.Bank
	if op != Read {
		unit = f.Page
	}
	return Within(unit, address, min(n, MaxPiece))
}

// Within cuts n bytes from address on at the next multiple of unit, unless that is 0.
func Within(unit, address, n int) int {
	if unit == 0 {
		return n
	}
	return min(n, unit-address%unit)
}

// I2CPage returns the page of the AT24C chip with size bytes.
func I2CPage(size int) int {
	switch {
	case size <= 256:
		return 8
	case size <= 2<<10:
		return 16
	case size <= 8<<10:
		return 32
	case size <= 32<<10:
		return 64
	case size <= 64<<10:
		return 128
	}
	return 256
}
