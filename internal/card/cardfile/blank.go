package cardfile

import (
	"crypto/rand"

	"goifd/internal/base/text"
	"goifd/internal/card/family"
)

// Blank returns a new card. A contactless one gets the UID given in hex, or else a random one.
func Blank(chip *family.Chip, wanted string) (*family.Image, error) {
	image := chip.New()
	uid, err := text.ParseHex(wanted)
	if err != nil || wanted == "" && !chip.Family.Contactless {
		return image, err
	}
	if wanted == "" {
		uid = append(uid, image.UID()...)
		_, _ = rand.Read(uid[1:]) // it never fails; the first byte has a meaning, and stays
	}
	return image, image.SetUID(uid)
}
