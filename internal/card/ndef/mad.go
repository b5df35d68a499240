package ndef

import (
	"encoding/binary"
	"errors"
)

// The trailers of a MIFARE Classic that holds NDEF, up to key B: key A, the access bits and the general purpose byte.
const (
	MADKey     = "\xA0\xA1\xA2\xA3\xA4\xA5"
	MADTrailer = MADKey + "\x78\x77\x88\xC0" // the directory's version goes into the last byte
	NFCKey     = "\xD3\xF7\xD3\xF7\xD3\xF7"
	NFCTrailer = NFCKey + "\x7F\x07\x88\x40"
)

// MAD2Sector holds the second part of the MIFARE application directory, for the sectors after it.
const MAD2Sector = 16

// AID says what a sector is for.
type AID uint16

// The identifiers.
const (
	Reserved      AID = 0x0002
	NotApplicable AID = 0x0005 // the card ends before the sector
	NFCForum      AID = 0xE103
)

// MADVersion returns what the general purpose byte of sector 0 announces: 1 or 2, or 0 for no directory.
func MADVersion(gpb byte) int {
	if version := int(gpb & 3); gpb&0x80 != 0 && version < 3 {
		return version
	}
	return 0
}

// SectorAccess reads the general purpose byte of an NDEF sector. One that is not public is its issuer's own.
func SectorAccess(gpb byte) (public, writable bool) {
	const major1, readOnly = 0x40, 3
	write := gpb & 3
	return gpb&0xCC == major1 && (write == 0 || write == readOnly), write == 0
}

// EncodeMAD returns one part of the directory, for 15 or 23 sectors.
func EncodeMAD(aids []AID) []byte {
	b := []byte{0, 1} // the info byte is as NXP's library writes it
	for _, aid := range aids {
		b = binary.LittleEndian.AppendUint16(b, uint16(aid))
	}
	b[0] = madCRC(b[1:])
	return b
}

// ParseMAD reads what EncodeMAD makes.
func ParseMAD(b []byte) (aids []AID, err error) {
	if len(b) < 2 || b[0] != madCRC(b[1:]) {
		return nil, errors.New("the card's application directory has a wrong checksum")
	}
	for b = b[2:]; len(b) >= 2; b = b[2:] {
		aids = append(aids, AID(binary.LittleEndian.Uint16(b)))
	}
	return aids, nil
}

func madCRC(data []byte) byte {
	const preset, polynomial = 0xC7, 0x1D
	crc := byte(preset)
	for _, b := range data {
		crc ^= b
		for range 8 {
			crc = crc<<1 ^ crc>>7*polynomial
		}
	}
	return crc
}
