package iso7816

import (
	"fmt"
	"math/bits"

	"goifd/internal/wire/lrc"
)

// PPS is a protocol and parameters selection (7816-3 clause 9).
type PPS struct {
	Protocol Protocol
	Rate     Rate
}

const (
	ppss    = 0xFF
	hasPPS1 = 0x10
)

// Request returns the bytes to send.
func (p PPS) Request() []byte {
	b := []byte{ppss, byte(p.Protocol)}
	if p.Rate != DefaultRate {
		b[1] |= hasPPS1
		b = append(b, byte(p.Rate))
	}
	return append(b, lrc.Sum(b))
}

// PPSLength returns the length of a request or response whose second byte is pps0.
func PPSLength(pps0 byte) int { return 3 + bits.OnesCount8(pps0&0x70) }

// Agreed checks the card's response to p and returns the rate now in force.
func (p PPS) Agreed(response []byte) (Rate, error) {
	switch {
	case len(response) < 3 || response[0] != ppss || len(response) != PPSLength(response[1]) || lrc.Sum(response) != 0:
		return 0, fmt.Errorf("the card's PPS response [% X] is garbled", response)
	case Protocol(response[1]&0x0F) != p.Protocol:
		return 0, fmt.Errorf("the card answered a PPS for %v with %v", p.Protocol, Protocol(response[1]&0x0F))
	case response[1]&hasPPS1 == 0:
		return DefaultRate, nil
	case Rate(response[2]) != p.Rate:
		return 0, fmt.Errorf("the card answered a PPS for Fi/Di %02X with %02X", byte(p.Rate), response[2])
	}
	return p.Rate, nil
}
