package chips

import (
	"encoding/binary"

	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
)

// application is the ISO 7816-4 card, with its state in an image.
type application struct {
	image *family.Image
	card  *isocard.Card
}

func newApplication(image *family.Image) *application {
	return &application{image: image, card: isocard.New(nil)}
}

func (a *application) restart() { a.card.PowerOff() }

// transmit loads the state each time, since a failed commit puts the image back.
func (a *application) transmit(command, response []byte) []byte {
	parts := &a.image.Parts
	counters := parts[family.Counters]
	debits := binary.BigEndian.Uint32(counters[family.Debits:])
	a.card.Load(parts[family.Memory], parts[family.PIN], int(counters[family.PINTries]), int(debits))
	response = a.card.Transmit(command, response)
	parts[family.PIN] = append(parts[family.PIN][:0], a.card.PIN...)
	counters[family.PINTries] = byte(a.card.Tries())
	binary.BigEndian.PutUint32(counters[family.Debits:], uint32(a.card.Debits()))
	return response
}
