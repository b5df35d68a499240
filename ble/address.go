package ble

import (
	"fmt"
	"strings"

	"goifd/internal/base/text"
)

// Address is a Bluetooth device address, in the order in which it is written.
type Address [6]byte

// ParseAddress reads an address such as "AA:BB:CC:DD:EE:FF", in either letter case.
func ParseAddress(s string) (Address, error) {
	b, err := text.ParseHex(s)
	if err != nil || len(b) != len(Address{}) {
		return Address{}, fmt.Errorf("%q is not a Bluetooth address; write it as AA:BB:CC:DD:EE:FF", s)
	}
	return Address(b), nil
}

func (a Address) String() string { return strings.ReplaceAll(fmt.Sprintf("% X", a[:]), " ", ":") }
