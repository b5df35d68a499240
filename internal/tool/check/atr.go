package check

import (
	"bytes"
	"slices"
	"strings"

	"goifd/internal/card/family"
	"goifd/internal/wire/ccidmsg"
	"goifd/internal/wire/lrc"
	"goifd/internal/wire/trace"
	"goifd/iso7816"
)

// storageCard starts the historical bytes of PC/SC part 3. A standard and a name follow.
const storageCard = "\x80\x4F\x0C\xA0\x00\x00\x03\x06"

// impersonal returns an ATR with zeros for the bytes that may differ from card to card, and which those are.
// Historical bytes hold a serial number on some cards, and a reader may put a PUPI there. TCK would tell
// of them, so it changes by as much as they do: it stays right, or as wrong as it was.
func impersonal(raw []byte) (atr []byte, masked []bool) {
	atr, masked = bytes.Clone(raw), make([]bool, len(raw))
	parsed, err := iso7816.ParseATR(atr)
	from := min(2, len(atr))
	if err == nil {
		from = cap(atr) - cap(parsed.Historical)
	}
	end := from + len(parsed.Historical)
	hasTCK := err == nil && end == len(atr)-1 &&
		(parsed.Flaw == nil || slices.ContainsFunc(parsed.Protocols, func(p iso7816.Protocol) bool { return p != iso7816.T0 }))
	if !hasTCK {
		end = len(atr)
	}
	const typeBytes = 3
	if rest, ok := bytes.CutPrefix(parsed.Historical, []byte(storageCard)); ok && len(rest) >= typeBytes {
		if from += len(storageCard) + typeBytes; bytes.Count(atr[from:end], []byte{0}) == end-from {
			from = end
		}
	} else if guess := family.FromATR(atr); guess.Family != nil { // the chip's first bytes name its kind
		if from += 2; guess.Family.IsI2C() || guess.Family == family.AT88SC153 || guess.Family == family.AT88SC1608 {
			from = end
		}
	}
	if hasTCK {
		atr[end] ^= lrc.Sum(atr[from:end])
	}
	for i := from; i < end; i++ {
		atr[i], masked[i] = 0, true
	}
	return atr, masked
}

func showATR(raw []byte) string {
	var m trace.Message
	m.Bytes, m.Masked = impersonal(raw)
	return strings.TrimSpace(m.String()[1:])
}

// maskATRs goes by the slot's last command, and not by bSeq, so that it misses no ATR.
func maskATRs(t *trace.Trace) {
	other := map[byte]bool{} // the slot's last command, but for status queries, was no power-on
	for i := range t.Messages {
		m := &t.Messages[i]
		header, ok := ccidmsg.Parse(m.Bytes)
		switch {
		case !ok || m.Direction == trace.Notice || m.IsMasked(0):
		case m.Direction == trace.Command && header.Type() != ccidmsg.GetSlotStatus:
			other[header.Slot()] = header.Type() != ccidmsg.IccPowerOn
		case m.Direction == trace.Reply && !other[header.Slot()]:
			data, _ := header.Data()
			atr, masked := impersonal(data)
			copy(data, atr)
			if m.Masked == nil {
				m.Masked = make([]bool, len(m.Bytes))
			}
			for n, is := range masked {
				m.Masked[ccidmsg.HeaderLength+n] = m.Masked[ccidmsg.HeaderLength+n] || is
			}
		}
	}
}
