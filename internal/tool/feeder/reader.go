package feeder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/readers"
)

// patience ends the wait for a change that does not come.
const patience = 20 * time.Second

// Reader is a virtual reader.
type Reader struct {
	Folder string
	Model  cardfolder.Model
	name   string // in pcscd, less the slot's number
}

func (r *Reader) slotName(n int) string { return fmt.Sprintf("%s %02X", r.name, n) }

func (r *Reader) slot(n int) cardfolder.Slot { return r.Model.Slots(r.Folder)[n] }

// Stock fills the empty folder of a reader that pcscd has yet to open.
func (r *Reader) Stock(cards []Card) error {
	for _, c := range cards {
		s := r.slot(c.Slot)
		if err := r.keptElsewhere(c); err != nil {
			return err
		}
		staged, err := c.stage(r.Folder)
		if err != nil {
			return err
		}
		if err := errors.Join(s.Order(c.Pull), s.Insert(staged)); err != nil {
			return err
		}
	}
	return cardfolder.WriteModel(r.Folder, r.Model)
}

// AwaitStock waits until pcscd, which has no other reader, shows the cards.
func (r *Reader) AwaitStock() error {
	var ctx *pcsc.Context
	if err := await("pcscd does not answer", func() (done bool, err error) {
		if ctx, err = slot.Establish(); errors.Is(err, pcsc.ErrNoService) { // it has a socket, and is about to listen
			return false, nil
		}
		return true, err
	}); err != nil {
		return err
	}
	defer ctx.Release() //nolint:errcheck // nothing to be done about it
	names, err := ctx.Readers()
	if err != nil {
		return err
	} else if len(names) != len(r.Model.Row.Roles) {
		return errors.New("the driver gave no reader of that model; it may be of another version, or no driver at all")
	}
	r.name = unitName(names[0])
	for _, s := range r.Model.Slots(r.Folder) {
		if s.Full() {
			err = errors.Join(err, r.awaitCard(s))
		}
	}
	return err
}

// Insert puts a card in. It returns the file of the one that had to leave, if any.
func (r *Reader) Insert(c Card) (ejected string, err error) {
	s := r.slot(c.Slot)
	if err := r.keptElsewhere(c); err != nil {
		return "", err
	}
	if in, err := os.Lstat(s.Path); err == nil {
		if kept, err := os.Stat(c.Link); err == nil && os.SameFile(in, kept) { // a link would lead to itself
			return "", r.reinsert(s, c.Pull)
		}
	}
	staged, err := c.stage(r.Folder)
	defer os.Remove(staged) //nolint:errcheck // it is gone once it is in
	if err != nil {
		return "", err
	}
	if ejected, err = r.eject(s); err != nil {
		return ejected, err
	}
	return ejected, r.insert(s, staged, c.Pull)
}

// keptElsewhere refuses a file that another slot saves to: each save would swap the other's card.
func (r *Reader) keptElsewhere(c Card) error {
	kept, err := os.Stat(c.Link)
	for _, s := range r.Model.Slots(r.Folder) {
		if in, inErr := os.Stat(s.Path); err == nil && inErr == nil && s.Number != c.Slot && os.SameFile(in, kept) {
			return fmt.Errorf("%s is in the %v slot already, and --keep cannot save two cards in one file", c.Link, s.Role)
		}
	}
	return nil
}

func (r *Reader) reinsert(s cardfolder.Slot, pull cardfolder.Pull) error {
	ejected, err := r.eject(s)
	if err != nil {
		return err
	}
	return r.insert(s, ejected, pull)
}

func (r *Reader) insert(s cardfolder.Slot, path string, pull cardfolder.Pull) error {
	if err := s.Order(pull); err != nil {
		return err
	}
	if err := s.Insert(path); err != nil {
		return errors.Join(err, s.Order(cardfolder.Pull{}))
	}
	return r.awaitCard(s)
}

// PutBack inserts the card that last left the one of the slots that is empty.
func (r *Reader) PutBack(slots []cardfolder.Slot, pull cardfolder.Pull) error {
	s, found, err := only(slots, "have lost a card", func(s cardfolder.Slot) bool { return !s.Full() && s.LastEjected() != "" })
	if err != nil {
		return err
	} else if !found {
		return errors.New("no empty slot has a card to put back; name a file")
	}
	if err := r.awaitEmpty(s); err != nil {
		return err
	}
	return r.insert(s, s.LastEjected(), pull)
}

// Eject takes the one card of the slots out, and returns its file: "" if there is no card.
func (r *Reader) Eject(slots []cardfolder.Slot) (string, error) {
	s, found, err := only(slots, "hold a card", cardfolder.Slot.Full)
	if found {
		return r.eject(s)
	}
	for _, s := range slots { // a card may just have been pulled
		if err == nil {
			err = r.awaitEmpty(s)
		}
	}
	return "", err
}

func (r *Reader) eject(s cardfolder.Slot) (string, error) {
	path, err := s.Eject()
	if errors.Is(err, fs.ErrNotExist) {
		path = ""
	} else if err != nil {
		return "", err
	}
	return path, r.awaitEmpty(s)
}

// Arm has the one card of the slots pulled later.
func (r *Reader) Arm(slots []cardfolder.Slot, pull cardfolder.Pull) error {
	s, found, err := only(slots, "hold a card", cardfolder.Slot.Full)
	if err != nil {
		return err
	} else if !found {
		return errors.New("there is no card to pull")
	}
	if err := r.awaitCard(s); err != nil {
		return err
	}
	if err := s.Order(pull); err != nil {
		return err
	}
	if err := await("the driver does not take the order; pcscd must be able to write to "+r.Folder, func() (bool, error) {
		_, err := os.Lstat(s.PullPath())
		return errors.Is(err, fs.ErrNotExist), nil
	}); err != nil {
		return errors.Join(err, s.Order(cardfolder.Pull{}))
	}
	return nil
}

// only returns the one slot that fits. A SAM counts only if nothing else was chosen.
func only(slots []cardfolder.Slot, what string, fits func(cardfolder.Slot) bool) (s cardfolder.Slot, found bool, err error) {
	others := slices.ContainsFunc(slots, func(s cardfolder.Slot) bool { return s.Role != readers.SAM })
	slots = slices.DeleteFunc(slices.Clone(slots), func(s cardfolder.Slot) bool { return !fits(s) || others && s.Role == readers.SAM })
	switch len(slots) {
	case 0:
		return s, false, nil
	case 1:
		return slots[0], true, nil
	}
	return s, false, fmt.Errorf("the %v and the %v slot %s; choose one with --reader", slots[0].Role, slots[1].Role, what)
}

func (r *Reader) awaitEmpty(s cardfolder.Slot) error {
	return await(r.slotName(s.Number)+" still shows a card", func() (bool, error) {
		now, err := slot.State(r.slotName(s.Number))
		return now.State.Has(pcsc.StateEmpty), err
	})
}

func (r *Reader) awaitCard(s cardfolder.Slot) error {
	const hint = `; "goifd list" tells why`
	name := r.slotName(s.Number)
	return await(name+" shows no card"+hint, func() (bool, error) {
		now, err := slot.State(name)
		if now.State.Has(pcsc.StateMute) && s.Full() {
			return true, errors.New("the card in " + name + " is mute" + hint)
		}
		// A program may have been so quick that the card is pulled already.
		return now.State.Has(pcsc.StatePresent) || !s.Full(), err
	})
}

func await(failure string, look func() (done bool, err error)) error {
	for limit := time.Now().Add(patience); time.Now().Before(limit); time.Sleep(5 * time.Millisecond) {
		if done, err := look(); done || err != nil {
			return err
		}
	}
	return errors.New(failure)
}
