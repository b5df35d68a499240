package readerctl

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/internal/wire/codes"
	"goifd/readers"
	"goifd/usb"
)

// Session is a connection, through pcscd, to a reader itself.
type Session struct {
	Reader
	Slot slot.Slot
	Link *pcsc.Card
}

// Open connects to the reader that has these slots.
func Open(ctx *pcsc.Context, slots []slot.Slot) (*Session, error) {
	// A slot that no program uses comes first.
	s := &Session{Slot: slot.Prefer(slots, func(s slot.Slot) bool { return !s.InUse() })[0]}
	s.Model = s.Slot.Model
	mode, protocols := pcsc.Direct, pcsc.NoProtocol
	s.Exchange = func(command []byte) ([]byte, error) {
		reply, err := s.Link.Control(codes.Escape, command)
		return reply, explainExchange(err)
	}
	if s.Model.Dialect == readers.DialectJinmuyu {
		i := slices.IndexFunc(slots, func(s slot.Slot) bool { return s.Role == readers.Controller.String() })
		if i < 0 { // the models without one take the same APDUs on any slot that has a card
			i = slices.IndexFunc(slots, slot.Slot.HasCard)
		}
		if i < 0 {
			return nil, errors.New("this reader has no device controller, so it takes commands only while it has a card; present one")
		}
		s.Slot, mode, protocols = slots[i], pcsc.Shared, pcsc.AnyProtocol
		s.Exchange = func(command []byte) ([]byte, error) {
			reply, err := s.Link.Transmit(command)
			return reply, explainExchange(err)
		}
	}
	var err error
	if s.Link, err = ctx.Connect(s.Slot.Name, mode, protocols); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Slot.Name, err)
	}
	return s, nil
}

func explainExchange(err error) error {
	if errors.Is(err, pcsc.ErrNotTransacted) {
		return fmt.Errorf(`%w; the reader is off, out of reach, or lacks the command: see "goifd doctor" and "journalctl -u pcscd"`, err)
	}
	return err
}

// Battery words the reader's level, which is no percentage.
func (s *Session) Battery() (string, error) {
	if !strings.HasPrefix(s.Slot.Identity, "ble:") {
		return "", fmt.Errorf("only an %s tells its battery level, and only over Bluetooth", readers.ACR3901U.Name)
	}
	level, err := s.Link.Attribute(codes.Battery)
	if err != nil || len(level) != 1 {
		return "", errors.Join(errors.New("the reader has not told its battery level; is it on and in reach?"), err)
	}
	switch level[0] {
	case 0xFF:
		return "on USB power", nil
	case 0xFE:
		return "good", nil
	case 0x00:
		return "empty", nil
	}
	return "low", nil
}

// Address returns the reader's Bluetooth address, over either link.
func (s *Session) Address() (string, error) {
	if address, ok := strings.CutPrefix(s.Slot.Identity, "ble:"); ok {
		return address, nil
	}
	return s.BluetoothAddress()
}

// Info is what a reader tells of itself. Its JSON is part of the tool's interface.
type Info struct {
	Model            string `json:"model,omitempty"`
	Identity         string `json:"identity"`
	Version          string `json:"version,omitempty"`
	SerialNumber     string `json:"serial_number,omitempty"`
	BluetoothAddress string `json:"bluetooth_address,omitempty"`
	Battery          string `json:"battery,omitempty"`
}

// Info asks for all of it.
func (s *Session) Info() (Info, error) {
	version, err := s.Version()
	if err != nil && !errors.Is(err, ErrUnsupported) {
		return Info{}, err
	}
	// Whether these exist depends on the firmware and the link.
	info := Info{Model: s.Model.Key, Identity: s.Slot.Identity, Version: version}
	info.SerialNumber, _ = s.SerialNumber()
	info.BluetoothAddress, _ = s.Address()
	info.Battery, _ = s.Battery()
	return info, nil
}

// IsMR881 goes by the reader's name and USB strings, as no command tells Jinmuyu's models apart.
func (s *Session) IsMR881(attached []*usb.Interface) bool {
	names := s.Slot.Name
	for _, device := range attached {
		if device.Node == s.Slot.Node {
			names += device.Product
		}
	}
	return strings.Contains(strings.ToUpper(names), "MR88")
}

// Close leaves the card as it is.
func (s *Session) Close() { _ = s.Link.Disconnect(pcsc.Leave) } // the reader may have gone
