package isocard

import (
	"encoding/binary"

	"goifd/internal/card/ndef"
)

// Type4 is the NDEF application of an NFC Forum Type 4 tag. It keeps to what its container announces.
type Type4 struct {
	Container, File []byte // used in place

	inApplication bool
	selected      string
}

// PowerOff ends a session.
func (t *Type4) PowerOff() { t.inApplication, t.selected = false, "" }

// Transmit runs one APDU and appends its answer to response.
func (t *Type4) Transmit(command, response []byte) []byte {
	var data []byte
	var sw uint16
	switch a, ok := parse(command); {
	case !ok:
		sw = 0x6700
	case a.cla != 0:
		sw = 0x6E00
	case a.ins == 0xA4:
		sw = t.selectFile(a)
	case a.ins == 0xB0 || a.ins == 0xD6:
		data, sw = t.binary(a)
	default:
		sw = 0x6D00
	}
	return binary.BigEndian.AppendUint16(append(response, data...), sw)
}

func (t *Type4) selectFile(a apdu) uint16 {
	cc, err := ndef.ParseContainer(t.Container)
	switch name, p1 := string(a.data), a.p1p2>>8; {
	case p1 == 4 && name == ndef.Application:
		t.inApplication, t.selected = true, ""
	case (p1 == 0 || p1 == 2) && t.inApplication && (name == ndef.ContainerFile || err == nil && name == cc.File):
		t.selected = name
	default:
		return 0x6A82
	}
	return 0x9000
}

func (t *Type4) binary(a apdu) ([]byte, uint16) {
	cc, _ := ndef.ParseContainer(t.Container) // with a damaged one, only itself can be selected
	file := t.File[:min(len(t.File), cc.Size)]
	if t.selected == ndef.ContainerFile {
		file, cc.Readable, cc.Writable, cc.MLe = t.Container, true, false, max(cc.MLe, ndef.ContainerSize)
	}
	switch update := a.ins == 0xD6; {
	case t.selected == "":
		return nil, 0x6986
	case update && !cc.Writable, !update && !cc.Readable:
		return nil, 0x6982
	case a.p1p2 >= len(file):
		return nil, 0x6B00
	case update != (len(a.data) > 0), len(a.data) > cc.MLc, !update && a.le == 0:
		return nil, 0x6700
	case a.p1p2+len(a.data) > len(file):
		return nil, 0x6A84
	case update:
		copy(file[a.p1p2:], a.data)
		return nil, 0x9000
	}
	switch rest := file[a.p1p2:]; {
	case a.le == 1<<8, a.le == 1<<16: // as many as there are
		return rest[:min(a.le, cc.MLe, len(rest))], 0x9000
	case a.le > cc.MLe:
		return nil, 0x6700
	case a.le > len(rest):
		return rest, 0x6282
	default:
		return rest[:a.le], 0x9000
	}
}
