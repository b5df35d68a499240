// Package isocard is a small ISO 7816-4 card for tests and demonstrations. It answers
//
//	00 A4        SELECT of AID, of 3F00 or of the file 0101, also by path; the FCI comes unless P2 is 0C
//	00 84        GET CHALLENGE, the same sequence on every new card
//	00 B0, 00 D6 READ and UPDATE BINARY on one file of 64 KB, short or extended
//	00 20, 00 24 VERIFY and CHANGE REFERENCE DATA, with three tries
//	80 D2        echo: the data comes back
//	80 E0 hh ll  hhll bytes of Pattern, or Le bytes if that is 0
//	80 40        debit: counts up, and returns the count in 4 bytes, then the data
//	80 42        returns the count
//	80 30        does nothing
package isocard

import (
	"bytes"
	"encoding/binary"
	"strings"
	"sync"

	"goifd/internal/wire/fwmsg"
)

// Literals of the card. They are strings so that nobody can change them.
const (
	AID = "\xF0goifd"
	PIN = "1234"

	// ATRT0 is the ATR that the ACR3901U-S1's manual prints.
	ATRT0 = "\x3B\xBE\x11\x00\x00\x41\x01\x38\x00\x00\x00\x00\x12\x34\x56\x78\x01\x90\x00"
	// ATRT1 offers T=1 alone, with TA1 18h, IFSC 254, BWI 4 and CWI 5.
	ATRT1 = "\x3B\x95\x18\x81\x31\xFE\x45goifd\xE5"
)

const (
	fileSize = 1 << 16
	maxTries = 3
)

// Card is a virtual.ContactlessCard. Set its fields before it goes into a reader; its methods are
// safe from any thread.
type Card struct {
	ATR     []byte // none makes the card mute
	WarmATR []byte // if it differs
	PIN     []byte
	B       bool                 // contactless type B
	T0      bool                 // answers with 61xx and 6Cxx, for a reader that hides the card's protocol
	OnRun   func(command []byte) // sees every APDU before it runs; must not call the card or the reader

	uid, ats []byte

	mu       sync.Mutex
	t0       T0
	file     []byte
	random   uint32
	verified bool
	misses   int
	debits   int
	resets   int
	runs     int
	last     []byte
}

// New returns a contact card. With a nil atr it has ATRT1.
func New(atr []byte) *Card {
	if atr == nil {
		atr = []byte(ATRT1)
	}
	return &Card{ATR: atr, PIN: []byte(PIN)}
}

// NewContactless returns an ISO 14443-4 card of type A, with the ATS and ATR of a DESFire.
func NewContactless(uid []byte) *Card {
	atr := []byte{0x3B, 0x81, 0x80, 0x01, 0x80}
	c := New(append(atr, fwmsg.XOR(atr[1:])))
	c.uid, c.ats = uid, []byte{0x06, 0x75, 0x77, 0x81, 0x02, 0x80}
	return c
}

// UID returns what NewContactless was given.
func (c *Card) UID() []byte { return c.uid }

// ATS returns the answer to select of a type A card.
func (c *Card) ATS() []byte {
	if c.B {
		return nil
	}
	return c.ats
}

// TypeB returns c.B.
func (c *Card) TypeB() bool { return c.B }

// Reset starts a session.
func (c *Card) Reset(warm bool) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.verified, c.t0 = false, T0{}
	c.resets++
	if warm && c.WarmATR != nil {
		return c.WarmATR
	}
	return c.ATR
}

// PowerOff ends a session.
func (c *Card) PowerOff() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.verified = false
}

func (c *Card) read(n *int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return *n
}

// Runs returns how many APDUs have reached the card.
func (c *Card) Runs() int { return c.read(&c.runs) }

// Debits returns how often the debit command has run.
func (c *Card) Debits() int { return c.read(&c.debits) }

// Resets returns how often the card was powered or reset.
func (c *Card) Resets() int { return c.read(&c.resets) }

// Tries returns the PIN tries that are left.
func (c *Card) Tries() int { return maxTries - c.read(&c.misses) }

// Last returns the last APDU that reached the card.
func (c *Card) Last() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return bytes.Clone(c.last)
}

// Pattern returns the first n bytes of the answer to 80 E0. Its period is prime, so a piece that
// is lost, repeated or out of place shows.
func Pattern(n int) []byte { return appendPattern(nil, n) }

func appendPattern(b []byte, n int) []byte {
	for i := range n {
		b = append(b, byte(i%251))
	}
	return b
}

// Transmit runs one APDU and appends its answer to response.
func (c *Card) Transmit(command, response []byte) []byte {
	if c.OnRun != nil {
		c.OnRun(command)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.T0 && len(command) >= 4 {
		return append(response, c.t0.Exchange(command, func(b []byte) []byte { return c.answer(b, nil) })...)
	}
	return c.answer(command, response)
}

func (c *Card) answer(command, response []byte) []byte {
	c.runs++
	c.last = append(c.last[:0], command...)
	sw := uint16(0x6700)
	if a, ok := parse(command); ok {
		response, sw = c.run(a, response)
	}
	return binary.BigEndian.AppendUint16(response, sw)
}

func (c *Card) run(a apdu, out []byte) ([]byte, uint16) {
	switch uint16(a.cla)<<8 | uint16(a.ins) {
	case 0x00A4:
		return selectFile(a, out)
	case 0x0084:
		if a.le == 0 {
			return out, 0x6700
		}
		for range a.le {
			c.random = c.random*1664525 + 1013904223
			out = append(out, byte(c.random>>24))
		}
	case 0x00B0, 0x00D6:
		return c.binary(a, out)
	case 0x0020:
		return out, c.verify(a.data)
	case 0x0024:
		if len(a.data) <= len(c.PIN) {
			return out, 0x6700
		}
		sw := c.verify(a.data[:len(c.PIN)])
		if sw == 0x9000 {
			c.PIN = bytes.Clone(a.data[len(c.PIN):])
		}
		return out, sw
	case 0x80D2:
		out = append(out, a.data...)
	case 0x80E0:
		n := a.p1p2
		if n == 0 {
			n = a.le
		}
		out = appendPattern(out, n)
	case 0x8040:
		c.debits++
		out = append(binary.BigEndian.AppendUint32(out, uint32(c.debits)), a.data...)
	case 0x8042:
		out = binary.BigEndian.AppendUint32(out, uint32(c.debits))
	case 0x8030:
	default:
		if a.cla&0x7F != 0 {
			return out, 0x6E00
		}
		return out, 0x6D00
	}
	return out, 0x9000
}

// The identifiers of the master file and of the one file in it.
const masterFile, dataFile = "\x3F\x00", "\x01\x01"

// selectFile tells a file browser the file's kind, and its size as far as offsets reach.
func selectFile(a apdu, out []byte) ([]byte, uint16) {
	const byName, fromMaster, fromCurrent = 4, 8, 9
	var info string
	name, p1 := string(a.data), a.p1p2>>8
	if p1 == fromMaster || p1 == fromCurrent {
		name, p1 = strings.TrimPrefix(name, masterFile), 0
	}
	switch {
	case p1 == byName && name == AID:
		info = "\x84\x06" + AID
	case p1 <= 2 && name == masterFile, p1 == 0 && name == "":
		info = "\x83\x02" + masterFile
	case p1 <= 2 && name == dataFile:
		info = "\x83\x02" + dataFile + "\x82\x01\x01" + "\x80\x02\x7F\xFF" // OpenSC 0.23 reads 8000h as negative
	default:
		return out, 0x6A82
	}
	if a.p1p2&0x0C != 0x0C {
		out = append(append(out, 0x6F, byte(len(info))), info...)
	}
	return out, 0x9000
}

func (c *Card) binary(a apdu, out []byte) ([]byte, uint16) {
	if a.p1p2&0x8000 != 0 {
		return out, 0x6A82 // no file has a short identifier
	}
	if c.file == nil {
		c.file = make([]byte, fileSize)
	}
	rest := c.file[a.p1p2:]
	switch {
	case a.ins == 0xD6 && len(a.data) > len(rest):
		return out, 0x6A84
	case a.ins == 0xD6 && len(a.data) > 0:
		copy(rest, a.data)
		return out, 0x9000
	case a.ins == 0xD6 || a.le == 0 || len(a.data) > 0:
		return out, 0x6700
	case a.le > len(rest):
		return append(out, rest...), 0x6282
	}
	return append(out, rest[:a.le]...), 0x9000
}

// verify checks a PIN; with none it only reports the state.
func (c *Card) verify(pin []byte) uint16 {
	if c.misses == maxTries {
		return 0x6983
	}
	if len(pin) > 0 {
		c.misses++
		c.verified = bytes.Equal(pin, c.PIN)
	}
	if !c.verified {
		return 0x63C0 | uint16(maxTries-c.misses)
	}
	c.misses = 0
	return 0x9000
}
