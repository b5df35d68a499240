package readers

import "time"

const (
	alcor   = 0x058F
	cherry  = 0x046A
	dell    = 0x413C
	fujitsu = 0x0BF8
	gemalto = 0x08E6
	hp      = 0x03F0
	omnikey = 0x076B
	scm     = 0x04E6
)

// others are readers that the bundle leaves to libccid, and that need more than their descriptor
// when goifd is given them. The facts are those reported for other drivers.
var others = []*Model{
	{
		Name: "ACS ACR122U", IDs: []ID{{acs, 0x2200}},
		Roles: []Role{Contactless},
		Quirks: []Quirk{
			{
				Reason: "it may answer a message of more than one packet with bSeq one too low",
				Apply:  func(t *Traits) { t.SeqLagsAfterLong = true },
			},
			{
				Reason: "firmware 2.06 looks for no tag until it has been sent a power-off",
				Apply:  func(t *Traits) { t.PowerOffAtOpen = true },
			},
			faultyBefore(0x0206),
		},
	},
	{Name: "ACS ACR1252U", IDs: []ID{{acs, 0x223B}}, Roles: []Role{Contactless, SAM}},
	{Name: "ACS ACR39U with a SAM", IDs: []ID{{acs, 0xB104}}, Roles: []Role{Contact, SAM}},

	{Name: "Alcor AU9520", IDs: []ID{{alcor, 0x9520}}, Quirks: []Quirk{faultyBefore(0x0102)}},
	{Name: "Alcor AU9540", IDs: []ID{{alcor, 0x9540}}, Quirks: []Quirk{{
		Reason: "it agrees to rates at which APDUs then fail",
		Apply:  func(t *Traits) { t.MaxRate = 200000 },
	}}},

	{Name: "Cherry XX33", IDs: []ID{{cherry, 0x0005}}, Quirks: []Quirk{emvMode}},
	{Name: "Cherry XX44", IDs: []ID{{cherry, 0x0010}}, Quirks: []Quirk{modifyMessages(3)}},
	{Name: "Cherry ST-2xxx", IDs: []ID{{cherry, 0x003E}}, Quirks: []Quirk{modifyMessages(0), digits(0, 25), okKeyOnly}},
	{Name: "Cherry KC 1000 SC", IDs: []ID{{cherry, 0x00A1}}, Quirks: []Quirk{
		digits(0, 32),
		{
			Reason: "it refuses a PIN modification with no message",
			Apply:  func(t *Traits) { t.PINPad.DefaultForNoMessage = true },
		},
		{
			Reason: "firmware 1.00 chains, though it declares short APDUs",
			When:   release(0x0100),
			Apply:  func(t *Traits) { t.Level = LevelExtendedAPDU },
		},
	}},

	{Name: "Dell smart card keyboard", IDs: []ID{{dell, 0x2101}}, Quirks: []Quirk{dellKeypad}},
	{Name: "Dell SK-3106", IDs: []ID{{dell, 0x2100}}, Quirks: []Quirk{dellKeypad, {
		Reason: "it reads a PIN's two limits in the wrong order",
		Apply:  func(t *Traits) { t.PINPad.SwapsDigits = true },
	}}},

	{Name: "Gemalto GemPC433", IDs: []ID{{gemalto, 0x4433}}, Quirks: []Quirk{emvMode}},
	{Name: "Gemalto GemPC Pinpad", IDs: []ID{{gemalto, 0x3478}}, Quirks: []Quirk{
		okKeyOnly, gemPCKeypad, gemaltoKeypad,
		{
			Reason: "firmware 1.00 takes 4 to 8 digits",
			When:   release(0x0100),
			Apply:  digits(4, 8).Apply,
		},
	}},
	{Name: "Covadis Vega-Alpha", IDs: []ID{{0x0982, 0x0008}}, Quirks: []Quirk{okKeyOnly, gemPCKeypad, digits(4, 8)}},
	{
		Name:   "Gemalto Ezio and Thales Shield",
		IDs:    []ID{{gemalto, 0x34C0}, {gemalto, 0x34C1}, {gemalto, 0x34C2}, {gemalto, 0x34C3}, {gemalto, 0x34C5}, {gemalto, 0x34C7}},
		Quirks: []Quirk{gemaltoKeypad},
	},
	{Name: "Gemalto GemCore POS Pro", IDs: []ID{{gemalto, 0x3479}}, Quirks: []Quirk{{
		Reason: "the later slots are slower than the descriptor says",
		When:   func(p Position) bool { return p.Slot > 0 },
		Apply:  func(t *Traits) { t.MaxRate = 125000 },
	}}},
	{Name: "Gemalto GemCore SIM Pro", IDs: []ID{{gemalto, 0x3480}}, Quirks: []Quirk{
		{
			Reason: "before firmware 2.00 no slot senses a card",
			When:   func(p Position) bool { return p.BCDDevice < 0x0200 },
			Apply:  func(t *Traits) { t.Role = SAM },
		},
		{
			Reason: "before firmware 2.00 the later slots are slower than the descriptor says",
			When:   func(p Position) bool { return p.Slot > 0 && p.BCDDevice < 0x0200 },
			Apply:  func(t *Traits) { t.MaxRate = 125000 },
		},
	}},
	{Name: "Thales Fusion NFC", IDs: []ID{{gemalto, 0x34D2}}, Quirks: []Quirk{{
		Reason: "it works for minutes under T=1 without asking for time",
		Apply:  func(t *Traits) { t.ExtraTime = 5 * time.Minute },
	}}},
	{Name: "SafeNet eToken", IDs: []ID{{0x0529, 0x0620}}, Quirks: []Quirk{{
		Reason: "firmware 0.12 and 0.13 answers some APDUs with nothing once it has been told an IFSD",
		When:   func(p Position) bool { return p.BCDDevice == 0x0012 || p.BCDDevice == 0x0013 },
		Apply:  func(t *Traits) { t.NoIFSD = true },
	}}},

	{Name: "O2Micro Oz776", IDs: []ID{{0x0B97, 0x7762}, {0x0B97, 0x7772}}, Quirks: []Quirk{
		{
			Reason: "it works at the default rate only",
			Apply:  func(t *Traits) { t.NoPPS = true },
		},
		{
			Reason: "it mishandles a reply that is a multiple of 64 bytes",
			Apply:  func(t *Traits) { t.SplitsReads = true },
		},
	}},

	{Name: "Omnikey 3821", IDs: []ID{{omnikey, 0x3821}}, Quirks: []Quirk{digits(1, 31)}},
	{
		Name:   "Omnikey 3121 family",
		IDs:    []ID{{omnikey, 0x3031}, {omnikey, 0x6632}, {omnikey, 0x3A21}, {cherry, 0x00A7}, {fujitsu, 0x1024}},
		Quirks: []Quirk{noPINPad, chains},
	},

	{Name: "SCM SCR331", IDs: []ID{{scm, 0xE001}}, Quirks: []Quirk{faultyBefore(0x0516)}},
	{Name: "SCM SCR331-DI", IDs: []ID{{scm, 0x5111}}, Quirks: []Quirk{faultyBefore(0x0620)}},
	{Name: "SCM SCL010", IDs: []ID{{scm, 0x5291}}, Quirks: []Quirk{faultyBefore(0x0112)}},
	{Name: "SCM SPR532", IDs: []ID{{scm, 0xE003}}, Quirks: []Quirk{
		faultyBefore(0x0510), modifyMessages(0),
		{
			Reason: "it must be told beforehand that a PIN's length is variable",
			Apply:  func(t *Traits) { t.PINPad.BeforeBareVerify = []byte{0x80, 0x02, 0x00} },
		},
	}},

	{Name: "Kobil TriBank", IDs: []ID{{0x0D46, 0x3010}}, Quirks: []Quirk{{
		Reason: "it declares extended APDUs and does not carry them",
		Apply:  func(t *Traits) { t.Level = LevelShortAPDU },
	}}},
	{Name: "Diebold Nixdorf PN7362AU", IDs: []ID{{0x2F7C, 0x6007}}, Quirks: []Quirk{chains}},
	{Name: "C3PO LTC31", IDs: []ID{{0x0783, 0x0006}}, Quirks: []Quirk{noPINPad}},
	{Name: "Bit4id miniLector", IDs: []ID{{0x25DD, 0x3111}}, Quirks: []Quirk{noPINPad}},
	{Name: "smart card keyboard", IDs: []ID{{hp, 0x1024}, {fujitsu, 0x1017}, {0x04F2, 0x1469}}, Quirks: []Quirk{leaksPIN}},
	{Name: "HP CCID smart card keyboard", IDs: []ID{{hp, 0x0036}}, Quirks: []Quirk{leaksPIN, faultyBefore(0x0124)}},
}

// Quirks that several models share.
var (
	chains = Quirk{
		Reason: "the firmware chains, whatever level it declares",
		Apply:  func(t *Traits) { t.Level = LevelExtendedAPDU },
	}
	emvMode = Quirk{
		Reason: "in EMV mode it refuses to power other cards on",
		Apply:  func(t *Traits) { t.EMVMode = true },
	}
	noPINPad = Quirk{
		Reason: "it declares a PIN pad that it does not have",
		Apply:  func(t *Traits) { t.PINPad.Unusable = true },
	}
	leaksPIN = Quirk{
		Reason: "a PIN typed on it also reaches the computer as keystrokes",
		Apply:  func(t *Traits) { t.PINPad.Unusable = true },
	}
	dellKeypad = Quirk{
		Reason: "it has no display for a message, and refuses an entry while Enter is down",
		Apply:  func(t *Traits) { t.PINPad.InKeyboard = true },
	}
	gemPCKeypad = Quirk{
		Reason: "it gets its prompts from the host, verifies with exactly one, and reads three indexes in a modification",
		Apply: func(t *Traits) {
			t.PINPad.NeedsPrompts, t.PINPad.OneVerifyMessage, t.PINPad.AllMessageIndexes = true, true, true
		},
	}
	gemaltoKeypad = Quirk{
		Reason: "it reads three message indexes in a modification, unless it says otherwise when asked",
		Apply:  func(t *Traits) { t.PINPad.TellsAbilities, t.PINPad.AllMessageIndexes = true, true },
	}
	okKeyOnly = Quirk{
		Reason: "only the OK key can end a PIN entry",
		Apply:  func(t *Traits) { t.PINPad.OKKeyOnly = true },
	}
)

func faultyBefore(bcdDevice uint16) Quirk {
	return Quirk{
		Reason: "early firmware is faulty",
		Apply:  func(t *Traits) { t.MinBCDDevice = bcdDevice },
	}
}

func digits(fewest, most byte) Quirk {
	return Quirk{
		Reason: "the descriptor has no field for the keypad's limits on a PIN's length",
		Apply:  func(t *Traits) { t.PINPad.MinDigits, t.PINPad.MaxDigits = fewest, most },
	}
}

func modifyMessages(count byte) Quirk {
	return Quirk{
		Reason: "a PIN modification works with one message count only, and with all three indexes",
		Apply: func(t *Traits) {
			t.PINPad.FixesModifyMessages, t.PINPad.ModifyMessages, t.PINPad.AllMessageIndexes = true, count, true
		},
	}
}

func release(bcdDevice uint16) func(Position) bool {
	return func(p Position) bool { return p.BCDDevice == bcdDevice }
}
