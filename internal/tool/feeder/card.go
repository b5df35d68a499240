// Package feeder puts cards into a virtual reader and takes them out, and waits until programs can see it.
package feeder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/dumpfile"
	"goifd/readers"
)

// Card is a card on its way into a slot.
type Card struct {
	Slot int
	Text []byte // of a copy
	Link string // or else the file that is to keep the changes
	Pull cardfolder.Pull

	Secret bool // not everybody may read its file
}

// Prepare readies a card that was loaded from path for the first of the slots that it fits.
func Prepare(path string, loaded *dumpfile.Card, keep bool, model cardfolder.Model, slots []cardfolder.Slot) (Card, error) {
	fits := func(s cardfolder.Slot) bool { return cardfile.Fits(s.Role, loaded.Image) }
	all := model.Slots("")
	i, usual := slices.IndexFunc(slots, fits), slices.IndexFunc(all, fits)
	switch {
	case usual < 0:
		return Card{}, fmt.Errorf("%s: the %s has no slot for a card of type %s", path, model.Name, loaded.Chip.Name)
	case i < 0:
		return Card{}, fmt.Errorf("%s: a card of type %s needs the %v slot, which is taken or was not chosen", path, loaded.Chip.Name, all[usual].Role)
	}
	card := Card{Slot: slots[i].Number, Secret: loaded.Source.Mode()&0o004 == 0}
	if !keep {
		card.Text = cardfile.Format(loaded.Image)
		return card, nil
	}
	if loaded.Format != dumpfile.CardFile {
		return card, fmt.Errorf(`%s: --keep needs a card file, since a %s cannot hold all of a card's state; "goifd card import" makes one`, path, loaded.Format)
	}
	target, err := filepath.EvalSymlinks(path)
	if err == nil {
		card.Link, err = filepath.Abs(target)
	}
	if err == nil {
		err = unix.Access(card.Link, unix.W_OK)
	}
	if err == nil {
		err = unix.Access(filepath.Dir(card.Link), unix.W_OK)
	}
	if err != nil {
		return card, fmt.Errorf("%s: --keep must write to the file and its folder: %w", path, err)
	}
	return card, nil
}

// Deal gives each card the first free slot that it fits in an empty reader, and then each SAM a SAM slot.
func Deal(model cardfolder.Model, cards, sams []string, keep bool, load func(path string) (*dumpfile.Card, error)) ([]Card, error) {
	var dealt []Card
	free := model.Slots("")
	for i, path := range slices.Concat(cards, sams) {
		if i == len(cards) {
			free = slices.DeleteFunc(free, func(s cardfolder.Slot) bool { return s.Role != readers.SAM })
		}
		loaded, err := load(path)
		if err != nil {
			return nil, err
		}
		card, err := Prepare(path, loaded, keep, model, free)
		if err != nil {
			return nil, err
		}
		dealt = append(dealt, card)
		free = slices.DeleteFunc(free, func(s cardfolder.Slot) bool { return s.Number == card.Slot })
	}
	return dealt, nil
}

// stage makes the card's file in a folder, under a name that is no slot's.
func (c Card) stage(folder string) (path string, err error) {
	path = filepath.Join(folder, ".goifd-"+rand.Text()+".tmp")
	if c.Link != "" {
		return path, os.Symlink(c.Link, path)
	}
	mode := os.FileMode(0o644)
	if c.Secret {
		mode = 0o600
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return path, err
	}
	// The folder's owner is pcscd, where that is not root. If this is refused, the mode may still do.
	if info, err := os.Stat(folder); err == nil {
		if owner, ok := info.Sys().(*syscall.Stat_t); ok {
			_ = f.Chown(int(owner.Uid), -1)
		}
	}
	_, err = f.Write(c.Text)
	return path, errors.Join(err, f.Close())
}
