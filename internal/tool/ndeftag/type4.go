package ndeftag

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
)

// piece keeps a command and its answer inside the buffers of every reader.
const piece = 240

// type4 is a card with a processor and the NDEF application.
type type4 struct{ *link }

func (t type4) selects(p1, p2 byte, name string, le ...byte) bool {
	const insSelect, moreData = 0xA4, 0x61
	_, status := t.exchange(append(append([]byte{0, insSelect, p1, p2, byte(len(name))}, name...), le...))
	return status == family.OK || status>>8 == moreData
}

// open selects the NDEF file.
func (t type4) open() (cc ndef.Container, err error) {
	const byID, byName = 0x00, 0x04
	var p2 byte = 0x0C // no answer wanted, which version 1 cannot say
	if !t.selects(byName, 0, ndef.Application, 0) {
		if p2 = 0; !t.selects(byName, 0, ndef.ApplicationV1) {
			return cc, fmt.Errorf("the card (ATR % X) has no NDEF application, and goifd formats only Ultralight, NTAG and MIFARE Classic cards", t.ATR)
		}
	}
	if !t.selects(byID, p2, ndef.ContainerFile) {
		return cc, errors.New("the card's NDEF application has no capability container")
	}
	b, err := t.readBinary(0, ndef.ContainerSize, ndef.ContainerSize)
	if err == nil && binary.BigEndian.Uint16(b) >= ndef.ExtendedContainerSize {
		b, err = t.readBinary(0, ndef.ExtendedContainerSize, ndef.ContainerSize)
	}
	if err == nil {
		cc, err = ndef.ParseContainer(b)
	}
	switch {
	case err != nil:
	case !cc.Readable:
		err = errors.New("the card's NDEF message is marked as not for everyone to read")
	case !t.selects(byID, p2, cc.File):
		err = fmt.Errorf("the card lacks the NDEF file %X that it names", cc.File)
	}
	return cc, err
}

func (t type4) readBinary(offset, n, most int) (all []byte, err error) {
	for len(all) < n {
		at, want := offset+len(all), min(n-len(all), most, piece)
		data, status := t.exchange([]byte{0, family.InsRead, byte(at >> 8), byte(at), byte(want)})
		if status != family.OK || len(data) == 0 {
			return nil, fmt.Errorf("the card answered a read at offset %d with %d bytes and %v", at, len(data), status)
		}
		all = append(all, data[:min(len(data), want)]...)
	}
	return all, nil
}

func (t type4) message(cc ndef.Container) ([]byte, error) {
	field, err := t.readBinary(0, cc.LengthSize, cc.MLe)
	var length int64
	for _, b := range field {
		length = length<<8 | int64(b)
	}
	if err != nil {
		return nil, err
	} else if length > int64(cc.Size-cc.LengthSize) {
		return nil, ndef.ErrOverrun
	}
	return t.readBinary(cc.LengthSize, int(length), cc.MLe)
}

func (t type4) read() (Content, error) {
	cc, err := t.open()
	if err != nil {
		return Content{}, err
	}
	message, err := t.message(cc)
	return Content{"type4", cc.Size - cc.LengthSize, !cc.Writable, message}, err
}

func (t type4) plan(message []byte) (*plan, error) {
	cc, err := t.open()
	switch {
	case err != nil:
		return nil, err
	case !cc.Writable:
		return nil, errReadOnly
	case cc.MLc < cc.LengthSize:
		return nil, errors.New("the card cannot take a message's length in one write, so a pull could leave half a message")
	case len(message) > cc.Size-cc.LengthSize:
		return nil, tooLong(message, cc.Size-cc.LengthSize)
	}
	p := &plan{}
	switch old, err := t.message(cc); {
	case errors.Is(err, ndef.ErrOverrun), !valid(old):
		p.risks = []string{riskForeign}
	case err != nil, bytes.Equal(old, message):
		return p, err
	}
	write := func(offset int, data []byte) {
		p.steps = append(p.steps, func() error {
			if status := t.update(0, offset, data); status != family.OK {
				return fmt.Errorf("the card did not take a write at offset %d (%v)", offset, status)
			}
			return nil
		})
	}
	write(0, make([]byte, cc.LengthSize))
	for at, most := 0, min(cc.MLc, piece); at < len(message); at += most {
		write(cc.LengthSize+at, message[at:min(at+most, len(message))])
	}
	write(0, binary.BigEndian.AppendUint32(nil, uint32(len(message)))[4-cc.LengthSize:])
	return p, nil
}
