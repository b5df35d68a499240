package readers

import "time"

// Position picks one slot of one unit.
type Position struct {
	Interface     int
	InterfaceName string
	Slot          int
	BCDDevice     uint16
	Firmware      int // the number in an ACS version string, such as 532; 0 if unknown
}

// Traits is what the table knows of a slot beyond its descriptor. Zero values change nothing.
type Traits struct {
	Role Role

	Level      Level
	Features   uint32 // replaces dwFeatures
	MaxMessage int    // replaces dwMaxCCIDMessageLength
	MaxRate    int    // replaces dwMaxDataRate

	LevelReason string // the Reason of the quirk that set Level

	MinBCDDevice uint16        // older firmware is known to be faulty
	ExtraTime    time.Duration // lengthens the silence limit under T=1
	KeepsTA1     bool          // the card's own rate is proposed, whatever the descriptor allows
	NoPPS        bool          // the card stays at its first protocol and the default rate
	NoIFSD       bool          // S(IFS request) does harm
	EMVMode      bool          // a power-on may fail with BBh until an escape selects ISO mode
	SplitsReads  bool          // a reply must not fill its last packet of 64 bytes
	PINPad       PINPad

	DescriptorOptional bool // the class descriptor may be missing
	AskFirmware        bool // Position.Firmware decides other traits
	WatchRemoval       bool // ask for the card's presence while a command waits
	SeqLagsAfterLong   bool // a reply may carry bSeq - 1, as seen after messages over one packet
	PowerOffAtOpen     bool // the slot senses no card before its first power-off
}

// PINPad is what the table knows of a keypad.
type PINPad struct {
	Unusable bool // it is declared, but missing or unsafe

	MinDigits, MaxDigits byte
	OKKeyOnly            bool // no other bEntryValidationCondition works

	OneVerifyMessage    bool // a verification needs bNumberMessage 1
	DefaultForNoMessage bool // a modification's bNumberMessage 0 must become FFh
	AllMessageIndexes   bool // a modification carries three indexes whatever bNumberMessage is
	FixesModifyMessages bool // a modification needs ModifyMessages as its bNumberMessage
	ModifyMessages      byte

	InKeyboard     bool // a verification needs bNumberMessage 0, and fails while a key is down
	SwapsDigits    bool // a verification has the fewest digits before the most
	NeedsPrompts   bool // the host must load its prompts, with Gemalto's escape B2
	TellsAbilities bool // it may describe itself, on Gemalto's escape 6A

	BeforeBareVerify []byte // an escape due before verifying with a header and no PIN block
}

// Quirk is one departure from a reader's descriptor or from CCID.
type Quirk struct {
	Reason string
	When   func(Position) bool // nil is always
	Apply  func(*Traits)
}

// Traits returns what holds for the slot at p.
func (m *Model) Traits(p Position) Traits {
	t := Traits{Role: m.role(p)}
	for _, q := range m.Quirks {
		if q.When == nil || q.When(p) {
			level := t.Level
			if q.Apply(&t); t.Level != level {
				t.LevelReason = q.Reason
			}
		}
	}
	return t
}

func (m *Model) role(p Position) Role {
	if m.RolesByName {
		for _, r := range []Role{Contactless, SAM, Controller} {
			if containsFold(p.InterfaceName, r.String()) {
				return r
			}
		}
	}
	if i := p.Interface + p.Slot; i < len(m.Roles) {
		return m.Roles[i]
	}
	return Contact
}

func onSlot(n int) func(Position) bool {
	return func(p Position) bool { return p.Slot == n }
}
