package ccid

import (
	"fmt"
	"time"

	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/readers"
)

// PINPad describes a slot's keypad.
type PINPad struct {
	Verifies, Modifies   bool
	MinDigits, MaxDigits byte // both 0 if unknown
	ValidationConditions byte
}

// PINPad returns what the slot's keypad can do. Most slots have none.
func (s *Slot) PINPad() PINPad {
	pad, support := &s.keypad, s.descriptor.PINSupport
	return PINPad{support&pinVerify != 0, support&pinModify != 0, pad.MinDigits, pad.MaxDigits, pad.validations}
}

// keypad is what the table knows of a keypad, and what it has said of itself.
type keypad struct {
	readers.PINPad
	validations byte // the bits of bEntryValidationCondition that work
}

func newKeypad(quirks readers.PINPad) keypad {
	if quirks.OKKeyOnly {
		return keypad{quirks, validateByOKKey}
	}
	return keypad{quirks, validateByAny}
}

// startKeypad readies the keypad, if there is one. One that cannot be readied is not offered.
func (s *Slot) startKeypad() {
	s.keypad = newKeypad(s.traits.PINPad)
	if s.descriptor.PINSupport == 0 || !s.keypad.NeedsPrompts && !s.keypad.TellsAbilities {
		return
	}
	if err := s.with(s.greetKeypad); err != nil {
		s.reader.log.Errorf("slot %d: the PIN pad is not offered: %v", s.index, err)
		s.descriptor.PINSupport = 0
	}
}

func (s *Slot) greetKeypad() error {
	if s.keypad.NeedsPrompts {
		s.talk.Pause(time.Second) // it may still be starting
		if _, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: loadPrompts(), Timeout: conversation.StatusTimeout}); err != nil {
			return fmt.Errorf("loading its prompts: %w", err)
		}
	}
	if s.keypad.TellsAbilities {
		answer, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: []byte{0x6A}, Timeout: conversation.StatusTimeout})
		if err == nil {
			s.keypad.learn(answer.Data)
		} else if !conversation.Answered(err) { // older firmware refuses
			return fmt.Errorf("asking for its abilities: %w", err)
		}
	}
	return nil
}

// loadPrompts returns Gemalto's escape command that fills the ten prompts, of 16 characters each.
// The keypad puts the count in place of the star.
func loadPrompts() []byte {
	b := []byte{0xB2, 0xA0, 0x00, 0x4D, 0x4C}
	for _, prompt := range [...]string{
		"Type your PIN", "Type the new PIN", "Repeat new PIN", "PIN accepted", "PIN is wrong",
		"Time is up", "* tries remain", "Put in a card", "Card fault", "PIN is blocked",
	} {
		b = fmt.Appendf(b, "%-16s", prompt)
	}
	return b
}

const abilitiesLength = 21

// learn takes a Gemalto keypad's answer to escape 6A.
func (k *keypad) learn(abilities []byte) {
	const (
		validationsAt, flagsAt, minDigitsAt, maxDigitsAt = 3, 8, 13, 14

		countsIndexes = 0x04 // it reads as many message indexes as CCID says
	)
	if len(abilities) != abilitiesLength {
		return
	}
	if both := k.validations & abilities[validationsAt]; both != 0 {
		k.validations = both
	}
	if abilities[flagsAt]&countsIndexes != 0 {
		k.AllMessageIndexes = false
	}
	if fewest, most := abilities[minDigitsAt], abilities[maxDigitsAt]; most != 0 && fewest <= most {
		k.MinDigits, k.MaxDigits = fewest, most
	}
}

// prepareKeypad comes before each entry.
func (s *Slot) prepareKeypad(entry *PINEntry) error {
	if s.keypad.InKeyboard {
		s.talk.Pause(250 * time.Millisecond) // the Enter that started the program may still be down
	}
	before := s.keypad.BeforeBareVerify
	if before == nil || entry.Modify || len(entry.APDU) > 4 || entry.PINBlockString != 0 {
		return nil
	}
	_, err := s.talk.Exchange(conversation.Command{Type: ccidmsg.Escape, Data: before, Timeout: conversation.StatusTimeout})
	return err
}
