// Package readerctl operates a reader itself, as its manual says: version, LEDs, buzzer, settings,
// and Jinmuyu's clock, display and flash.
package readerctl

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"goifd/readers"
)

// Reader is one reader of a known model.
type Reader struct {
	Model *readers.Model
	// Exchange sends an escape command, or for Jinmuyu an APDU to the controller, and returns the reply.
	Exchange func(command []byte) ([]byte, error)
}

// ErrUnsupported is in the error for anything that the model's manual lacks.
var ErrUnsupported = errors.New("has no command")

func (r *Reader) unsupported(what string) error {
	return fmt.Errorf("the %s %w for %s", r.Model.Name, ErrUnsupported, what)
}

// acsCommand returns an escape command in the model's form.
func (r *Reader) acsCommand(code byte, data ...byte) []byte {
	command := append([]byte{code, byte(len(data))}, data...)
	if r.Model.Dialect == readers.DialectACR1281 {
		return append([]byte{0xE0, 0, 0}, command...)
	}
	return command
}

// escape runs an ACS escape command and returns the data of its reply, at least want bytes.
func (r *Reader) escape(what string, want int, code byte, data ...byte) ([]byte, error) {
	command := r.acsCommand(code, data...)
	if r.Model.CheckEscape(command) != nil {
		return nil, r.unsupported(what)
	}
	reply, err := r.Exchange(command)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	// Old ACR1281 firmware starts some replies with E0 and leaves the length byte zero.
	header, valid := 5, len(reply) > 0 && reply[0]&0xFE == 0xE0
	if r.Model.Dialect == readers.DialectACR3901 {
		header, valid = 2, len(reply) > 0 && reply[0] == code|0x80
	}
	if !valid || len(reply) < header+want {
		return nil, fmt.Errorf("%s: the reader answered [% X]; its firmware may lack the command", what, reply)
	}
	return reply[header:], nil
}

// apdu runs one of Jinmuyu's FF 00 commands and returns the data of its reply, at least want bytes.
// With no data, P3 is le.
func (r *Reader) apdu(what string, want int, code uint16, le byte, data ...byte) ([]byte, error) {
	if r.Model.Dialect != readers.DialectJinmuyu {
		return nil, r.unsupported(what)
	}
	if len(data) > 0 {
		le = byte(len(data))
	}
	reply, err := r.Exchange(append([]byte{0xFF, 0, byte(code >> 8), byte(code), le}, data...))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	body, ok := bytes.CutSuffix(reply, []byte{0x90, 0})
	switch {
	case bytes.Equal(reply, []byte{0x6A, 0x81}):
		return nil, r.unsupported(what + " in this version")
	case !ok || len(body) < want:
		return nil, fmt.Errorf("%s: the reader answered [% X]", what, reply)
	}
	return body, nil
}

// order is apdu for a command that returns nothing.
func (r *Reader) order(what string, code uint16, data ...byte) error {
	_, err := r.apdu(what, 0, code, 0, data...)
	return err
}

// Version returns the firmware's version.
func (r *Reader) Version() (string, error) {
	const what = "the version"
	code := byte(0x18)
	switch r.Model.Dialect {
	case readers.DialectJinmuyu:
		v, err := r.apdu(what, 4, 0xFF01, 4)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf("software %X, hardware %X", v[2:4], v[:2]), nil
	case readers.DialectACR3901:
		code = 0x04
	}
	v, err := r.escape(what, 1, code)
	return printable(v), err
}

// SerialNumber returns the number that the firmware holds.
func (r *Reader) SerialNumber() (string, error) {
	const what = "the serial number"
	var number []byte
	var err error
	switch r.Model.Dialect {
	case readers.DialectJinmuyu:
		number, err = r.apdu(what, 1, 0xFF00, 10)
	case readers.DialectACR3901:
		number, err = r.escape(what, 1, 0x02)
	default:
		number, err = r.escape(what, 1, 0x33)
	}
	return printable(number), err
}

// printable returns text as it is, less its padding, and anything else in hex.
func printable(b []byte) string {
	s := strings.TrimRight(string(b), "\x00 ")
	if s == "" || strings.ContainsFunc(s, func(c rune) bool { return c < ' ' || c > '~' }) {
		return fmt.Sprintf("%X", b)
	}
	return s
}

// BluetoothAddress returns an ACR3901U-S1's address. It answers only over USB.
func (r *Reader) BluetoothAddress() (string, error) {
	address, err := r.escape("a Bluetooth address", 6, 0x0E)
	if err != nil {
		return "", err
	}
	return strings.ReplaceAll(fmt.Sprintf("% X", address[:6]), " ", ":"), nil
}

// Beep sounds the buzzer for d, rounded up to the reader's unit. Zero silences it.
func (r *Reader) Beep(d time.Duration) error {
	const what = "a buzzer"
	unit := 10 * time.Millisecond
	if r.Model.Dialect == readers.DialectJinmuyu {
		unit = 100 * time.Millisecond
	}
	if d < 0 || d > 255*unit {
		return fmt.Errorf("the %s beeps for 0s to %v", r.Model.Name, 255*unit)
	}
	units := byte((d + unit - 1) / unit)
	if r.Model.Dialect == readers.DialectJinmuyu {
		const onThenOff, buzzer = 0x10, 0x01
		return r.order(what, 0xFF03, onThenOff, buzzer, units, 0, min(units, 1))
	}
	_, err := r.escape(what, 0, 0x28, units)
	return err
}

// Poll looks once for a contactless card, as is needed while automatic polling is off.
func (r *Reader) Poll() (found bool, err error) {
	status, err := r.escape("manual polling", 1, 0x22, 0x0A)
	return err == nil && status[0] == 0, err
}

// UpdateCounters has the reader update its counts of cards, and returns them.
func (r *Reader) UpdateCounters() (contact, contactless int, err error) {
	c, err := r.escape("insertion counters", 4, 0x0A)
	if err != nil {
		return 0, 0, err
	}
	return int(c[0]) | int(c[1])<<8, int(c[2]) | int(c[3])<<8, nil
}

// Reboot restarts a Jinmuyu reader.
func (r *Reader) Reboot() error { return r.order("a reboot", 0xFF07) }

// FactoryReset gives a Jinmuyu reader its factory settings.
func (r *Reader) FactoryReset() error { return r.order("a factory reset", 0xFF06) }
