package ble

import (
	"encoding/binary"
	"errors"
	"fmt"

	"goifd/internal/wire/lrc"
)

// frameType is a frame's first byte (manual 6.1.5 and 6.1.6).
type frameType byte

const (
	setParameters frameType = 0x61
	powerOn       frameType = 0x62
	powerOff      frameType = 0x63
	getPresence   frameType = 0x65
	apdu2         frameType = 0x67
	escape        frameType = 0x6B
	apdu          frameType = 0x6F
	requestAuth   frameType = 0x70
	hostProof     frameType = 0x71
	sealedCommand frameType = 0x72

	apduReply       frameType = 0x11
	powerOnReply    frameType = 0x12
	powerOffReply   frameType = 0x13
	presenceReply   frameType = 0x14
	escapeReply     frameType = 0x15
	parametersReply frameType = 0x16
	apdu2Reply      frameType = 0x17
	moreTime        frameType = 0x18
	readerChallenge frameType = 0x20
	readerProof     frameType = 0x21
	sealedReply     frameType = 0x22

	errorBit frameType = 0x80
)

const (
	frameHeader = 3
	// maxFrame is well above the 276 bytes of the longest frame in the manual.
	maxFrame = 1024
)

var errMalformed = errors.New("the reader sent a malformed frame")

// frame is a type, a little-endian length, a payload, and the XOR of all these. The length counts
// the payload and the XOR.
type frame struct {
	kind    frameType
	payload []byte
}

func (f frame) appendTo(b []byte) []byte {
	start := len(b)
	b = binary.LittleEndian.AppendUint16(append(b, byte(f.kind)), uint16(len(f.payload)+1))
	b = append(b, f.payload...)
	return append(b, lrc.Sum(b[start:]))
}

// frameLength returns the whole length of the frame whose header starts b.
func frameLength(b []byte) int { return frameHeader + int(binary.LittleEndian.Uint16(b[1:])) }

// parseFrame returns the frame that b starts with, and what follows it.
func parseFrame(b []byte) (f frame, rest []byte, err error) {
	if len(b) <= frameHeader || frameLength(b) == frameHeader || frameLength(b) > len(b) {
		return frame{}, nil, fmt.Errorf("%w: its length is wrong", errMalformed)
	}
	n := frameLength(b)
	if lrc.Sum(b[:n]) != 0 {
		return frame{}, nil, fmt.Errorf("%w: its checksum is wrong", errMalformed)
	}
	return frame{frameType(b[0]), b[frameHeader : n-1]}, b[n:], nil
}

// failure returns an error frame's code. Real readers use types that the manual lacks, such as 9Fh.
func (f frame) failure() (code errorCode, failed bool) {
	if f.kind&errorBit == 0 || len(f.payload) != 1 {
		return 0, false
	}
	return errorCode(f.payload[0]), true
}

// assembler joins notifications into frames. It goes by the length alone, as a last piece may be full.
type assembler struct{ pending []byte }

// add takes one piece. A whole frame lasts until the next call.
func (a *assembler) add(piece []byte) (f frame, whole bool, err error) {
	a.pending = append(a.pending, piece...)
	b := a.pending
	if len(b) < frameHeader || len(b) < frameLength(b) && frameLength(b) <= maxFrame {
		return frame{}, false, nil
	}
	a.pending = b[:0]
	if len(b) != frameLength(b) || len(b) > maxFrame {
		return frame{}, false, fmt.Errorf("%w: its length is wrong", errMalformed)
	}
	f, _, err = parseFrame(b)
	return f, err == nil, err
}

func (a *assembler) midFrame() bool { return len(a.pending) > 0 }
