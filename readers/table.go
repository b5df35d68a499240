package readers

const acs = 0x072F

// The readers of the manuals.
var (
	ACR1281U = &Model{
		Key: "acr1281u-c1", Name: "ACS ACR1281U-C1", Vendor: "ACS", Bundled: true,
		IDs:     []ID{{acs, 0x2224}},
		Dialect: DialectACR1281,
		Roles:   []Role{Contact, Contactless, SAM},
		escapes: acr1281uEscapes,
		Quirks: []Quirk{
			{
				Reason: "one descriptor, which some units lack, covers three unlike slots; the firmware version tells more",
				Apply:  func(t *Traits) { t.DescriptorOptional, t.AskFirmware = true, true },
			},
			{
				Reason: "it declares messages of 522 bytes, and its maker's driver sends none over 271",
				Apply:  func(t *Traits) { t.MaxMessage = 271 },
			},
			{
				Reason: "the contact slot chains extended APDUs only from firmware 526",
				When:   func(p Position) bool { return p.Slot == 0 && p.Firmware < 526 },
				Apply:  func(t *Traits) { t.Level = LevelShortAPDU },
			},
			{
				Reason: "the contactless slot negotiates by itself, and chains",
				When:   onSlot(1),
				Apply:  func(t *Traits) { t.Features = 0x0004047A },
			},
			{
				Reason: "the SAM slot takes short APDUs only",
				When:   onSlot(2),
				Apply:  func(t *Traits) { t.Level = LevelShortAPDU },
			},
			{
				Reason: "the SAM slot negotiates by itself, and an NXP SAM AV3 goes mute if its rate is lowered",
				When:   onSlot(2),
				Apply:  func(t *Traits) { t.KeepsTA1 = true },
			},
		},
	}

	ACR1281S = &Model{
		Key: "acr1281s-c1", Name: "ACS ACR1281S-C1", Vendor: "ACS",
		Dialect: DialectACR1281,
		Roles:   []Role{Contactless, Contact, SAM},
		escapes: acr1281sEscapes,
		Quirks: []Quirk{{
			Reason: "the SAM slot takes short APDUs only (inferred from the USB twin)",
			When:   onSlot(2),
			Apply:  func(t *Traits) { t.Level = LevelShortAPDU },
		}},
	}

	ACM1281U = &Model{
		Key: "acm1281u-c7", Name: "ACS ACM1281U-C7", Vendor: "ACS", Bundled: true,
		IDs:     []ID{{acs, 0x2220}},
		Dialect: DialectACR1281,
		Roles:   []Role{Contactless, SAM},
		escapes: acm1281uEscapes,
	}

	ACR3901U = &Model{
		Key: "acr3901u-s1", Name: "ACS ACR3901U-S1", Vendor: "ACS", Bundled: true,
		IDs:     []ID{{acs, 0xB000}},
		Dialect: DialectACR3901,
		Roles:   []Role{Contact},
		escapes: acr3901Escapes,
	}

	// Jinmuyu has the ID of the sibling MR800, the only one known; 03EB is Atmel's.
	Jinmuyu = &Model{
		Key: "jinmuyu", Name: "Jinmuyu MR8xx", Vendor: "Jinmuyu", Bundled: true,
		IDs: []ID{{0x03EB, 0x6120}}, SharedID: true,
		Dialect: DialectJinmuyu,
		Roles:   []Role{Contactless, SAM, SAM, Controller}, RolesByName: true,
		Quirks: []Quirk{{
			Reason: "with no interrupt endpoint, only asking shows that a card left during a command",
			Apply:  func(t *Traits) { t.WatchRemoval = t.Role == Contactless },
		}},
	}
)

var table = append([]*Model{ACR1281U, ACR1281S, ACM1281U, ACR3901U, Jinmuyu}, others...)
