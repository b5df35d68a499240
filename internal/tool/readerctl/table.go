package readerctl

import (
	"fmt"
	"slices"

	"goifd/readers"
)

// LEDPrefix starts the name of each setting that is an LED.
const LEDPrefix = "led-"

func allSettings() []Setting {
	return slices.Concat(acr1281Settings(), acr3901Settings(), jinmuyuSettings())
}

func flag(name string, g *register, mask uint32, help string) Setting {
	return Setting{Name: name, Help: help, register: g, mask: mask, choices: []choice{{"on", mask}, {"off", 0}}}
}

func number(name string, g *register, mask uint32, help string) Setting {
	return Setting{Name: name, Help: help, register: g, mask: mask}
}

// oneOf gives the words the values from first up.
func oneOf(name string, g *register, mask, first uint32, help string, words ...string) Setting {
	s := number(name, g, mask, help)
	for i, word := range words {
		s.choices = append(s.choices, choice{word, (first + uint32(i)) * s.step()})
	}
	return s
}

func (s Setting) onlyOn(m *readers.Model) Setting {
	s.only = m.Key
	return s
}

// acr1281Register is read by its escape command with no data, and written by the same with data.
func acr1281Register(code byte, size int) *register {
	return &register{
		size: size,
		read: func(r *Reader, what string) ([]byte, error) { return r.escape(what, size, code) },
		write: func(r *Reader, what string, value []byte) error {
			_, err := r.escape(what, 0, code, value...)
			return err
		},
		has: func(r *Reader) bool {
			return r.Model.Dialect == readers.DialectACR1281 && r.Model.CheckEscape(r.acsCommand(code)) == nil
		},
	}
}

func acr1281Settings() []Setting {
	var (
		leds      = acr1281Register(0x29, 1)
		signals   = acr1281Register(0x21, 1)
		polling   = acr1281Register(0x23, 1)
		types     = acr1281Register(0x20, 1)
		speedNow  = acr1281Register(0x24, 2)
		counters  = acr1281Register(0x09, 4)
		guardTime = acr1281Register(0x2E, 2)
		t0Replies = acr1281Register(0x32, 2)
		speeds    = []string{"106", "212", "424", "848"}
	)
	leds.volatile, speedNow.write = true, nil
	return []Setting{
		flag(LEDPrefix+"red", leds, 0x01, "the red LED"),
		flag(LEDPrefix+"green", leds, 0x02, "the green LED"),

		flag("light-on-contact", signals, 0x01, "an LED shows an active contact card"),
		flag("light-on-polling", signals, 0x02, "an LED shows contactless polling"),
		flag("light-on-contactless", signals, 0x04, "an LED shows an active contactless card").onlyOn(readers.ACR1281S),
		flag("light-on-access", signals, 0x80, "an LED blinks while a card is used"),
		flag("beep-on-card", signals, 0x10, "beep when a card comes or goes"),
		flag("beep-on-reset", signals, 0x20, "beep when the contactless chip is reset"),
		flag("beep-on-exclusive", signals, 0x40, "beep when exclusive mode takes effect"),

		flag("polling", polling, 0x01, "look for contactless cards"),
		oneOf("polling-interval", polling, 0x30, 0, "how often", "250ms", "500ms", "1000ms", "2500ms"),
		flag("antenna-off-if-empty", polling, 0x02, "save power while there is no card"),
		flag("antenna-off-if-idle", polling, 0x04, "save power while the card is unused"),
		flag("activate-on-detect", polling, 0x08, "activate a card as soon as it is found").onlyOn(readers.ACR1281S),
		flag("force-iso14443-4", polling, 0x80, "run a card that is also a MIFARE Classic as a processor card"),
		flag("type-a", types, 0x01, "detect ISO 14443 A cards"),
		flag("type-b", types, 0x02, "detect ISO 14443 B cards"),
		flag("antenna", acr1281Register(0x25, 1), 0x01, "the field itself; turn polling off first"),
		flag("exclusive", acr1281Register(0x2B, 1), 0x01, "a contact card turns the contactless side off"),
		oneOf("max-speed", acr1281Register(0x24, 1), 0xFF, 0, "highest contactless speed, in kbit/s", speeds...),
		oneOf("speed", speedNow, 0xFF00, 0, "contactless speed now, in kbit/s", speeds...),

		number("contact-count", counters, 0x0000FFFF, "contact cards inserted"),
		number("contactless-count", counters, 0xFFFF0000, "contactless cards detected"),
		number("contact-guard-time", guardTime, 0x00FF, "extra guard time for the contact card"),
		number("sam-guard-time", guardTime, 0xFF00, "extra guard time for the SAM"),
		flag("contact-get-response", t0Replies, 0x00FF, "the reader follows up the contact card's 61xx and 6Cxx"),
		flag("sam-get-response", t0Replies, 0xFF00, "the reader follows up the SAM's 61xx and 6Cxx"),
	}
}

// acr3901Register has one byte, and a command to write it that answers zero for success.
func acr3901Register(code byte) *register {
	return &register{
		size: 1,
		write: func(r *Reader, what string, value []byte) error {
			result, err := r.escape(what, 1, code, value...)
			if err == nil && result[0] != 0 {
				return fmt.Errorf("%s: the reader refused the value", what)
			}
			return err
		},
		has: func(r *Reader) bool { return r.Model.Dialect == readers.DialectACR3901 },
	}
}

func acr3901Settings() []Setting {
	power := acr3901Register(0x08)
	power.read = func(r *Reader, what string) ([]byte, error) { return r.escape(what, 1, 0x09) }
	return []Setting{
		oneOf("transmit-power", power, 0xFF, 0, "Bluetooth power, in dBm", "-18", "-12", "-6", "0"),
		oneOf("sleep-after", acr3901Register(0x0D), 0xFF, 0, "idle time before it sleeps", "60s", "90s", "120s", "180s", "never"),
	}
}

func jinmuyuRegister(code uint16, size int) *register {
	return &register{
		size:  size,
		write: func(r *Reader, what string, value []byte) error { return r.order(what, code, value...) },
		has:   func(r *Reader) bool { return r.Model.Dialect == readers.DialectJinmuyu },
	}
}

func (g *register) readBy(code uint16, le byte) *register {
	g.read = func(r *Reader, what string) ([]byte, error) { return r.apdu(what, g.size, code, le) }
	return g
}

func jinmuyuSettings() []Setting {
	// The command has a byte of states, a byte that says which LEDs to change, and three for blinking.
	leds := jinmuyuRegister(0xFF02, 5)
	led := func(colour string, bit uint32) Setting {
		s := number(LEDPrefix+colour, leds, bit<<8|bit, "the "+colour+" LED (MR881)")
		s.choices = []choice{{"on", s.mask}, {"off", bit << 8}}
		return s
	}
	signals := jinmuyuRegister(0xFF21, 1).readBy(0xFF21, 0)
	return []Setting{
		led("red", 1), led("green", 2), led("blue", 4), led("yellow", 8),
		flag("beep-on-card", signals, 0x01, "beep for a contactless card"),
		flag("light-on-card", signals, 0x02, "an LED shows a contactless card"),
		oneOf("dual-cards", jinmuyuRegister(0xFF10, 1), 0xFF, 0, "how to run a card that is both kinds", "processor", "mifare"),
		oneOf("mifare-cipher", jinmuyuRegister(0xFF05, 1), 0xFF, 0, "the MIFARE Classic cipher's standard", "nxp", "shanghai"),
		oneOf("sam", jinmuyuRegister(0xFA00, 1), 0xFF, 1, "the SAM socket in use (MR881)", "1", "2", "3", "4"),
		oneOf("font", jinmuyuRegister(0xFC00, 1).readBy(0xFC01, 1), 0xFF, 1, "the display's script besides ASCII (MR801, MR881)",
			"simplified", "traditional", "russian"),
		oneOf("font-size", jinmuyuRegister(0xFC0A, 1), 0xFF, 0, "in dots (MR881)", "16", "24", "32"),
		flag("vendor-option", jinmuyuRegister(0xFF08, 1).readBy(0xFF08, 0), 0x01, "the switch of the manual's sections 7.27 and 7.28"),
	}
}
