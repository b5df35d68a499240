package ccid

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"goifd/internal/base/buffer"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/conversation"
	"goifd/iso7816"
	"goifd/readers"
)

// PINEntry asks a PIN pad to complete a command and send it to the card (CCID 6.1.11).
type PINEntry struct {
	Modify bool // rather than verify

	TimeOut         byte // in seconds; 0 is the reader's default
	FormatString    byte
	PINBlockString  byte
	PINLengthFormat byte

	InsertionOffsetOld, InsertionOffsetNew, ConfirmPIN byte // of a modification

	MinDigits, MaxDigits     byte
	EntryValidationCondition byte
	NumberMessage            byte
	LangID                   uint16
	MsgIndex                 [3]byte // a verification has the first only

	APDU []byte
}

// The bits of bEntryValidationCondition.
const (
	validateByOKKey = 0x02
	validateByAny   = 0x07
)

const defaultMessages = 0xFF // as bNumberMessage

// EnterPIN runs a PIN entry and returns the length of the card's response. If the user cancels or
// takes too long, the response is 64 01 or 64 00. An entry that makes no sense is not sent, and the
// error wraps iso7816.ErrMalformed.
func (s *Slot) EnterPIN(entry *PINEntry, response []byte) (int, error) {
	if pad := s.PINPad(); entry.Modify && !pad.Modifies || !entry.Modify && !pad.Verifies {
		return 0, fmt.Errorf("PIN entry: %w", ErrNotSupported)
	}
	if err := entry.check(); err != nil {
		return 0, fmt.Errorf("%w: PIN entry: %w", iso7816.ErrMalformed, err)
	}
	data := entry.encode(&s.keypad)
	defer clear(data)
	if limit := s.descriptor.maxData(); len(data) > limit {
		return 0, fmt.Errorf("%w: the PIN entry has %d bytes; the reader takes %d", iso7816.ErrMalformed, len(data), limit)
	}
	return s.run(response, func() (int, error) {
		if err := s.ensureProtocol(Raw); err != nil {
			return 0, err
		}
		if err := s.prepareKeypad(entry); err != nil {
			return 0, err
		}
		s.line.restart()
		s.announce(nil)
		n, err := s.secure(entry, data, response)
		if status, ok := errors.AsType[keypadStatus](err); ok {
			return buffer.Deliver(response, status[:])
		}
		return n, err
	})
}

// secure sends the encoded entry, and carries on with the card's protocol as the level demands.
func (s *Slot) secure(entry *PINEntry, data, response []byte) (int, error) {
	cmd := conversation.Command{Type: ccidmsg.Secure, Data: data, Timeout: max(s.cardPatience(0), s.patience(entry.duration()))}
	switch {
	case !s.takesAPDUs() && s.session.protocol == iso7816.T1:
		return s.session.t1.TransmitEntered(len(entry.APDU), func(prologue [iso7816.PrologueLength]byte) ([]byte, error) {
			copy(data[len(data)-len(entry.APDU)-len(prologue):], prologue[:])
			block, err := s.line.exchangeBlock(cmd)
			if err == nil && isKeypadStatus(block) {
				return nil, keypadStatus(block)
			}
			return block, keypadError(err)
		}, response)
	case s.level == readers.LevelCharacter:
		// The keypad sends header and data, so what is left looks like a command without data.
		return s.runProcedureBytes(&keypadLine{&s.line, cmd}, entry.APDU[:4:4], response)
	}
	answer, err := s.talk.Exchange(cmd)
	if err != nil {
		return 0, keypadError(err)
	}
	return s.collect(answer, response)
}

// keypadLine sends a Secure in place of the T=0 header.
type keypadLine struct {
	*cardLine
	secure conversation.Command
}

func (l *keypadLine) ExchangeCharacters(header []byte, expect int) ([]byte, error) {
	if header == nil {
		return l.cardLine.ExchangeCharacters(nil, expect)
	}
	answer, err := l.exchange(l.secure, expect)
	return answer.Data, keypadError(err)
}

// keypadStatus is a status word that the keypad gives in place of the card's block.
type keypadStatus [2]byte

func (k keypadStatus) Error() string { return fmt.Sprintf("the PIN pad answered % X", k[:]) }

// Unwrap leaves T=1 in doubt after a success or a warning, which the keypad may have from the card.
func (k keypadStatus) Unwrap() error {
	if k[0] <= 0x63 || k[0] >= 0x90 {
		return nil
	}
	return iso7816.ErrNotEntered
}

// isKeypadStatus tells the keypad's own verdict from a T=1 block, which is longer.
func isKeypadStatus(b []byte) bool { return len(b) == 2 && isSW1(b[0]) }

func keypadError(err error) error {
	switch code, _ := conversation.FailureCode(err); {
	case !refusedWithCard(err):
	case code == ccidmsg.PINTimeout:
		return keypadStatus{0x64, 0x00}
	case code == ccidmsg.PINCancelled:
		return keypadStatus{0x64, 0x01}
	case code.RefusesMessage():
		return fmt.Errorf("%w: %w", iso7816.ErrNotEntered, err)
	}
	return err
}

// duration returns how long the user may take.
func (e *PINEntry) duration() time.Duration {
	const usual, margin = 30 * time.Second, 10 * time.Second
	each := cmp.Or(time.Duration(e.TimeOut)*time.Second, usual)
	if e.Modify {
		return 3*each + margin // the old PIN, and the new one twice
	}
	return each + margin
}

func (e *PINEntry) check() error {
	const inBytes, coding = 0x80, 0x03 // of bmFormatString
	apdu, err := iso7816.ParseCommand(e.APDU)
	start := int(e.FormatString >> 3 & 0x0F)
	if e.FormatString&inBytes == 0 {
		start /= 8
	}
	start += int(max(e.InsertionOffsetOld, e.InsertionOffsetNew))
	switch {
	case err != nil || apdu.Extended:
		return fmt.Errorf("its %d bytes of command are no short APDU", len(e.APDU))
	case e.FormatString&coding == coding:
		return errors.New("bmFormatString names no coding")
	case e.MaxDigits == 0 || e.MinDigits > e.MaxDigits:
		return fmt.Errorf("no PIN has at least %d and at most %d digits", e.MinDigits, e.MaxDigits)
	case e.ConfirmPIN > 3:
		return fmt.Errorf("bConfirmPIN is %02X", e.ConfirmPIN)
	case e.NumberMessage > 3 && e.NumberMessage != defaultMessages:
		return fmt.Errorf("bNumberMessage is %d", e.NumberMessage)
	case len(apdu.Data) > 0 && start > len(apdu.Data):
		return fmt.Errorf("the PIN would start at byte %d of %d", start, len(apdu.Data))
	}
	return nil
}

// encode returns the data of a Secure message, with a blank bTeoPrologue.
func (e *PINEntry) encode(quirks *keypad) []byte {
	validation := e.EntryValidationCondition & quirks.validations
	if validation == 0 || e.EntryValidationCondition > validateByAny {
		validation = validateByOKKey // a value out of range crashes some keypads
	}
	messages, indexes := e.messages(quirks)
	b := []byte{0, e.TimeOut, e.FormatString, e.PINBlockString, e.PINLengthFormat}
	switch {
	case e.Modify:
		b[0] = 1 // bPINOperation
		b = append(b, e.InsertionOffsetOld, e.InsertionOffsetNew, e.MaxDigits, e.MinDigits, e.ConfirmPIN)
	case quirks.SwapsDigits:
		b = append(b, e.MinDigits, e.MaxDigits)
	default:
		b = append(b, e.MaxDigits, e.MinDigits)
	}
	b = binary.LittleEndian.AppendUint16(append(b, validation, messages), e.LangID)
	return slices.Concat(b, indexes, make([]byte, iso7816.PrologueLength), e.APDU)
}

// messages returns bNumberMessage and the indexes that follow it.
func (e *PINEntry) messages(quirks *keypad) (count byte, indexes []byte) {
	switch count = e.NumberMessage; {
	case e.Modify && quirks.FixesModifyMessages:
		count = quirks.ModifyMessages
	case !e.Modify && quirks.OneVerifyMessage:
		count = 1
	case !e.Modify && quirks.InKeyboard:
		count = 0
	case e.Modify && count == 0 && quirks.DefaultForNoMessage:
		count = defaultMessages
	}
	switch {
	case !e.Modify:
		return count, e.MsgIndex[:1]
	case count == 0 && quirks.FixesModifyMessages: // it has no message to index
		return count, make([]byte, 3)
	case count >= 3 || quirks.AllMessageIndexes:
		return count, e.MsgIndex[:3]
	case count > 0:
		return count, e.MsgIndex[:2]
	}
	return count, e.MsgIndex[:1]
}
