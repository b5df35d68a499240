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
	if role == readers.Contactless && file.image.Chip.Scripted() {
		if file.image = file.image.Contactless(); file.image == nil {
			return nil, fmt.Errorf("%s: a scripted card needs an ats for the contactless slot", path)
		}
	} else if file.image.Chip.Scripted() && file.image.Chip.Family.Contactless {
		return nil, fmt.Errorf("%s: a scripted card needs an atr for the %v slot", path, role)
	}
	if chip := file.Image().Chip; RoleOf(chip) != role && (role != readers.SAM || chip.Family != family.Processor) {
		return nil, fmt.Errorf("%s: a card of type %s does not fit the %v slot; name the file %s", path, chip.Name, role, SlotFile(RoleOf(chip)))
	}
	return file, nil
}

// RoleOf returns the slot that takes a type of card. A processor card also fits the SAM's.
func RoleOf(chip *family.Chip) readers.Role {
	if chip.Family.Contactless {
		return readers.Contactless
	}
	return readers.Contact
}
