package cardfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"goifd/internal/card/family"
	"goifd/readers"
)

// SlotFile returns the name, in a virtual reader's folder, of the card in a slot.
func SlotFile(role readers.Role) string { return role.String() + ".card" }

// ReadFor is Read for the card in a slot, which it must fit.
func ReadFor(role readers.Role, path string) (*File, error) {
	file, err := Read(path)
	if target, linkErr := os.Readlink(path); errors.Is(err, fs.ErrNotExist) && linkErr == nil {
		return nil, fmt.Errorf("%s is a link to %s, which does not exist", path, target)
	} else if err != nil {
		return nil, err
	}
	switch chip, fits := file.image.Chip, Fits(role, file.image); {
	case !fits && !chip.Scripted():
		return nil, fmt.Errorf("%s: a card of type %s does not fit the %v slot; name the file %s", path, chip.Name, role, SlotFile(RoleOf(chip)))
	case !fits && role == readers.Contactless:
		return nil, fmt.Errorf("%s: a scripted card needs an ats for the contactless slot", path)
	case !fits:
		return nil, fmt.Errorf("%s: a scripted card needs an atr for the %v slot", path, role)
	case chip.Scripted() && role == readers.Contactless:
		file.image = file.image.Contactless()
	}
	return file, nil
}

// Fits reports whether a slot takes a card.
func Fits(role readers.Role, image *family.Image) bool {
	chip := image.Chip
	return RoleOf(chip) == role || role == readers.SAM && chip.Family == family.Processor ||
		role == readers.Contactless && chip.Scripted() && image.Contactless() != nil
}

// RoleOf returns the usual slot for a type of card.
func RoleOf(chip *family.Chip) readers.Role {
	if chip.Family.Contactless {
		return readers.Contactless
	}
	return readers.Contact
}
