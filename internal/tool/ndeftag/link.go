package ndeftag

import (
	"errors"
	"fmt"

	"goifd/internal/card/family"
	"goifd/internal/tool/cardcopy"
)

// link is the way to a card. Once it has failed it sends nothing more, so that no lost command is taken
// for the card's refusal.
type link struct {
	*cardcopy.Copier
	err error

	keyNumbers []byte // under which the reader may take a MIFARE key
	key        string // that it was last given
}

func newLink(c *cardcopy.Copier) *link {
	return &link{Copier: c, keyNumbers: []byte{family.SessionKey, family.StoredKeys - 1, 0}}
}

// cause returns the link's failure if there is one, as err then only follows from that.
func (l *link) cause(err error) error {
	if l.err != nil {
		return l.err
	}
	return err
}

func (l *link) fail(err error) { l.err = l.cause(err) }

// Transmit makes the link a cardcopy.Card.
func (l *link) Transmit(command []byte) (reply []byte, err error) {
	select {
	case <-l.Stop:
		l.fail(cardcopy.ErrStopped)
	default:
	}
	if l.err == nil {
		if reply, err = l.Card.Transmit(command); err != nil {
			l.fail(fmt.Errorf("sending % X: %w", command[:4], err))
		}
	}
	return reply, l.err
}

func (l *link) exchange(command []byte) ([]byte, family.Status) {
	reply, _ := l.Transmit(command) // the link keeps the error, and no reply has no good status
	return family.Split(reply)
}

// update writes with the given class: the reader's for a memory card, or the card's own.
func (l *link) update(class byte, address int, data []byte) family.Status {
	_, status := l.exchange(append([]byte{class, family.InsUpdate, byte(address >> 8), byte(address), byte(len(data))}, data...))
	return status
}

// readBlock returns a block, or four pages; nil if the card refuses.
func (l *link) readBlock(number int) []byte {
	data, status := l.exchange([]byte{family.Class, family.InsRead, 0, byte(number), family.BlockSize})
	if status != family.OK || len(data) < family.BlockSize {
		return nil
	}
	return data[:family.BlockSize]
}

// sectorKey is a MIFARE key, as key A or B.
type sectorKey struct {
	kind  byte
	value string
}

func (l *link) authenticate(trailer int, key sectorKey) bool {
	l.loadKey(key.value)
	_, status := l.exchange(family.Authentication{Block: byte(trailer), KeyType: key.kind, KeyNumber: l.keyNumbers[0]}.Append(nil))
	return status == family.OK
}

func (l *link) loadKey(key string) {
	if key == l.key {
		return
	}
	l.key = key
	for i, number := range l.keyNumbers {
		if _, status := l.exchange(append([]byte{family.Class, family.InsLoadKey, 0, number, family.KeySize}, key...)); status == family.OK {
			l.keyNumbers = l.keyNumbers[i : i+1]
			return
		}
	}
	l.fail(errors.New("the reader takes no MIFARE key"))
}

// forgetKey puts back the key that other programs expect in the reader. Ours are public, so a failure leaks nothing.
func (l *link) forgetKey() {
	if l.key != "" {
		l.Copier, l.err = &cardcopy.Copier{Card: l.Card}, nil
		l.loadKey(family.FactoryKey)
	}
}
