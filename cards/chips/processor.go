package chips

import (
	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/card/script"
)

// applet is a processor whose work another package does.
type applet struct {
	card interface {
		Transmit(command, response []byte) []byte
		PowerOff()
	}
}

func (a applet) restart() { a.card.PowerOff() }

func (a applet) transmit(command, response []byte) []byte { return a.card.Transmit(command, response) }

// newProcessor returns the chip of a card that speaks ISO 7816-4.
func newProcessor(image *family.Image) chip {
	switch {
	case image.Chip.Scripted():
		card, _ := script.Parse(image.Script, 1) // the card file's parser has checked it
		return applet{&card}
	case image.Chip.Name == family.Type4Name:
		return applet{&isocard.Type4{Container: image.Parts[family.Config], File: image.Parts[family.Memory]}}
	}
	return newApplication(image)
}
