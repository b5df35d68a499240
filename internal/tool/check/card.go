package check

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/iso7816"
	"goifd/readers"
)

// The steps on a slot.
const (
	stepStatus = "status"
	stepPower  = "power"
	stepRead   = "read"
	stepLong   = "long command"
	stepReset  = "reset"
)

const skipNoCard skip = "no card is in"

// selectMaster has no effect that outlasts a reset, and any status word of the card's shows that the card was reached.
var selectMaster = []byte{0x00, 0xA4, 0x00, 0x00, 0x02, 0x3F, 0x00}

// selectNothing asks for an application by a name of 300 bytes, which takes two messages and which no card has.
var selectNothing = append([]byte{0x00, 0xA4, 0x04, 0x00, 0x00, 0x01, 0x2C}, make([]byte, 300)...)

// state returns the slot as it is now. Unlike slot.Describe, it connects to nothing.
func (r *run) state(i int) (slot.Slot, error) {
	ctx, err := slot.Establish()
	if err != nil {
		return r.unit[i], err
	}
	defer ctx.Release() //nolint:errcheck // nothing was connected
	state, err := ctx.State(r.unit[i].Name)
	if err == nil && !slot.LostStep(state, err) {
		r.unit[i].State, r.unit[i].ATR = state.State, state.ATR
	} else if errors.Is(err, pcsc.ErrUnsupported) { // what was last known must do
		err = nil
	}
	return r.unit[i], err
}

// free returns the slot, or why its card must be left alone.
func (r *run) free(i int) (slot.Slot, error) {
	s, err := r.state(i)
	if err != nil {
		return s, err
	}
	if s.InUse() || s.Unasked() {
		return s, skipInUse
	}
	// In an ACR1281's exclusive mode, the contact slot turns the contactless one off.
	for n, other := range r.unit {
		if s.Role == readers.Contact.String() && r.model.Dialect == readers.DialectACR1281 && n != i && other.Role != readers.SAM.String() {
			if other, _ = r.state(n); other.InUse() {
				return s, skip("another program is using the other card, which this one could turn off")
			}
		}
	}
	return s, nil
}

func (r *run) checkSlot(i int) {
	r.step(i, stepStatus, func() (string, error) {
		s, err := r.state(i)
		switch {
		case s.State.Has(pcsc.StateUnavailable):
			return "", pcsc.ErrReaderUnavailable
		case s.HasCard():
			return "a card is in", err
		}
		return "empty", err
	})
	if r.unit[i].Role != readers.Controller.String() { // the steps on the reader have been through that one
		r.checkCard(i)
	}
}

// checkCard takes the card exclusively for each step, which pcscd refuses while any program is connected.
// Steps of an earlier time, when the slot was empty, make way.
func (r *run) checkCard(i int) {
	names := []string{stepPower, stepRead, stepLong, stepReset}
	r.Steps = slices.DeleteFunc(r.Steps, func(s Step) bool { return s.Slot == r.unit.label(i) && slices.Contains(names, s.Name) })
	var atr []byte
	var blocked error
	onCard := func(name string, work func(slot.Slot, *pcsc.Card) (string, error)) bool {
		return r.step(i, name, func() (string, error) {
			s, err := r.free(i)
			switch {
			case err != nil:
				return "", err
			case blocked != nil:
				return "", blocked
			case !s.HasCard():
				return "", skipNoCard
			case s.State.Has(pcsc.StateMute):
				blocked = skip("the card does not answer")
				return "", pcsc.ErrUnresponsiveCard
			}
			detail, err := visit(s, pcsc.Exclusive, func(c *pcsc.Card) (string, error) { return work(s, c) })
			if errors.Is(err, errNoAnswer) || name == stepPower && err != nil && !errors.Is(err, pcsc.ErrSharingViolation) {
				blocked = skip("the step " + name + " failed")
			}
			return detail, err
		})
	}
	restart := func(how pcsc.Disposition) func(slot.Slot, *pcsc.Card) (string, error) {
		return func(_ slot.Slot, c *pcsc.Card) (string, error) {
			if err := c.Reconnect(pcsc.Exclusive, pcsc.AnyProtocol, how); err != nil {
				return "", err
			}
			status, err := c.Status()
			if how == pcsc.Reset && bytes.Equal(status.ATR, atr) {
				return "the same ATR", err
			}
			atr = status.ATR
			protocol := map[pcsc.Protocol]string{pcsc.T0: "T=0", pcsc.T1: "T=1"}[c.Protocol()]
			return fmt.Sprintf("%s, %s, ATR %s", slot.DescribeATR(atr).Kind, protocol, showATR(atr)), err
		}
	}
	onCard(stepPower, restart(pcsc.Unpower))
	onCard(stepRead, r.read)
	if r.chains(r.unit[i]) {
		onCard(stepLong, sendLong)
	}
	onCard(stepReset, restart(pcsc.Reset))
}

// chains reports whether the table infers that the slot takes commands of several messages.
func (r *run) chains(s slot.Slot) bool {
	return r.model.Dialect == readers.DialectACR1281 &&
		(s.Role == readers.Contactless.String() || s.Role == readers.Contact.String() && (r.model != readers.ACR1281U || r.firmwareNumber() >= 526))
}

// isProcessor reports whether APDUs reach the card itself.
func isProcessor(raw []byte) bool {
	atr, err := iso7816.ParseATR(raw)
	return err == nil && !atr.IsMemoryCard() && !bytes.HasPrefix(atr.Historical, []byte(storageCard))
}

// read reads only what needs no key, and what no chip counts: an NTAG counts reads of its pages.
func (r *run) read(s slot.Slot, c *pcsc.Card) (string, error) {
	detail := ""
	if s.Role == readers.Contactless.String() {
		uid, err := fetch(c, []byte{family.Class, family.InsGetData, 0, 0, 0})
		if detail = fmt.Sprintf("a UID of %d bytes", len(uid)); err != nil || !isProcessor(s.ATR) {
			return detail, err
		}
		detail += "; "
	} else if !isProcessor(s.ATR) {
		return r.readMemory(s, c)
	}
	reply, err := c.Transmit(selectMaster)
	return detail + "SELECT gave " + statusOf(reply), cmp.Or(err, reached(reply))
}

// readMemory names the chip's type to the reader only if the ATR shows it. An I2C chip gets the type with
// one address byte, since a small chip would take a second for data to write.
func (r *run) readMemory(s slot.Slot, c *pcsc.Card) (string, error) {
	f := family.FromATR(s.ATR).Family
	switch {
	case r.model.Dialect != readers.DialectACR1281 && r.model.Dialect != readers.DialectACR3901 || s.Role != readers.Contact.String():
		return "", skip("this slot's commands for memory cards are not known")
	case f == nil || f.Contactless:
		return "", skip("the ATR does not show the chip's type, and a wrong one can do harm")
	}
	if _, err := fetch(c, f.Append(nil, family.Request{Op: family.Select})); err != nil {
		return "", err
	}
	request := family.Request{Op: family.Read, Length: 4}
	if f.Reach(family.Read, family.Config) > 0 { // their other zones may want a password
		request.Part = family.Config
	}
	data, err := fetch(c, f.Append(nil, request))
	if err == nil && len(data) < request.Length {
		err = fmt.Errorf("the reader gave %d bytes of %d", len(data), request.Length)
	}
	return fmt.Sprintf("the first %d bytes, as %s", request.Length, f.Name), err
}

func sendLong(s slot.Slot, c *pcsc.Card) (string, error) {
	if !isProcessor(s.ATR) || c.Protocol() != pcsc.T1 {
		return "", skip("it takes a processor card with T=1")
	}
	reply, err := c.Transmit(selectNothing)
	if _, status := family.Split(reply); err == nil && status == family.WrongLength {
		return "", skip(statusOf(reply) + " may come from the card or from the reader; try another card")
	}
	return fmt.Sprintf("a SELECT of %d bytes gave %s", len(selectNothing), statusOf(reply)), cmp.Or(err, reached(reply))
}

// reached fails unless the reply to a SELECT is a card's. With 63 00 a reader says that it failed.
func reached(reply []byte) error {
	if _, status := family.Split(reply); status == family.Failed || !hasStatus(reply) {
		return fmt.Errorf("SELECT gave %s, which is no card's answer", statusOf(reply))
	}
	return nil
}

// fetch returns the data of a command that the reader itself answers.
func fetch(c *pcsc.Card, command []byte) ([]byte, error) {
	reply, err := c.Transmit(command)
	data, status := family.Split(reply)
	if err == nil && !status.Accepted() {
		err = fmt.Errorf("% X gave %s", command[:4], statusOf(reply))
	}
	return data, err
}

func hasStatus(reply []byte) bool {
	_, status := family.Split(reply)
	return len(reply) >= 2 && (status>>12 == 6 || status>>12 == 9)
}

func statusOf(reply []byte) string {
	if _, status := family.Split(reply); hasStatus(reply) {
		return status.String()
	}
	return "no status word"
}
