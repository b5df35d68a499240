// Package ble carries CCID messages to an ACS ACR3901U-S1 over Bluetooth LE, through BlueZ.
package ble

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

const (
	// patience is the wait for what the reader sends without asking the card. It outlasts the usual
	// supervision timeouts, so that a lost link is not taken for a silent reader.
	patience = 8 * time.Second
	// firstWithAPDU2 is the firmware version, 1.20, that brought extended APDUs.
	firstWithAPDU2 = 120
	// channelID is of PC/SC's first vendor-defined channel type.
	channelID = 0xF0 << 16
)

// Dial connects to the reader and authenticates. It may be called again and again: a master key
// that was refused is not tried again, by this process or a later one. An error says what to do, and
// has the same text for as long as its cause lasts. ctx bounds the dialling alone, which waits about
// 40 s for a reader that is asleep.
func Dial(ctx context.Context, address Address, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
	d := dialer{address: address, keyFile: settings.KeyFile, level: settings.Level, log: log, patience: patience}
	d.connect = func(ctx context.Context) (peripheral, error) {
		return bluez.Connect(ctx, settings.Adapter, address.String())
	}
	return d.dial(ctx)
}

type dialer struct {
	address  Address
	keyFile  string
	level    readers.Level
	log      logging.Logger
	patience time.Duration
	connect  func(context.Context) (peripheral, error)
}

func (d dialer) dial(ctx context.Context) (*ccid.Link, error) {
	key, err := d.usableKey()
	if err != nil {
		return nil, err
	}
	r, err := d.reach(ctx)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, r.wake)
	link, err := d.start(ctx, r, key)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		r.close()
		return nil, err
	}
	return link, nil
}

// reach connects and subscribes. It leaves word for the doctor of a reader that asks for pairing.
func (d dialer) reach(ctx context.Context) (*radio, error) {
	address := d.address.String()
	unpaired := fmt.Errorf("%w; run: sudo goifd add bluetooth %s", bluez.ErrNotPaired, address)
	if blekey.AwaitsPairing(address, time.Now()) {
		return nil, unpaired
	}
	p, err := d.connect(ctx)
	if err != nil {
		return nil, err
	}
	r, err := openRadio(ctx, p, d.patience)
	wantsPairing := errors.Is(err, bluez.ErrNotPaired)
	if err == nil || wantsPairing {
		if err := blekey.SetWantsPairing(address, wantsPairing); err != nil {
			d.log.Errorf("noting whether the reader asks for pairing: %v", err)
		}
	}
	switch {
	case wantsPairing:
		return nil, unpaired
	case errors.Is(err, bluez.ErrNoCharacteristic):
		return nil, fmt.Errorf("this is not an ACR3901U-S1; check the address (%w)", err)
	}
	return r, err
}

// usableKey leaves the reader, and its battery, alone while the key may not be tried.
func (d dialer) usableKey() (key blekey.Key, err error) {
	if key, err = blekey.Load(d.keyFile); err != nil {
		return key, err
	}
	record, err := blekey.ReadRecord(d.address.String())
	if err != nil {
		return key, err
	}
	if err := record.Check(key); err != nil {
		return key, err
	}
	return key, record.Writable()
}

func (d dialer) start(ctx context.Context, r *radio, key blekey.Key) (*ccid.Link, error) {
	serial, _ := r.peripheral.ReadValue(ctx, serialUUID) // cards work without it
	// Now that the reader is ours alone, nobody else adds to the record.
	record, err := blekey.ReadRecord(d.address.String())
	if err != nil {
		return nil, err
	}
	s, err := (&handshake{radio: r, key: key, record: record, log: d.log}).run()
	if err != nil {
		return nil, err
	}
	answer, err := r.query(s, frame{escape, []byte{0x04, 0x00}}, escapeReply)
	tally := &tally{address: d.address, log: d.log, began: time.Now()}
	if code, refused := errors.AsType[errorCode](err); err != nil && (!refused || code.endsSession()) {
		tally.note(err)
		return nil, fmt.Errorf("reading the firmware version: %w", err)
	}
	version := printable(answer[min(2, len(answer)):])
	hasAPDU2 := firmwareNumber(version) >= firstWithAPDU2
	d.log.Infof("authenticated; firmware %q, extended APDUs: %t", version, hasAPDU2)
	t := newTransport(r, s, hasAPDU2 && d.level != readers.LevelShortAPDU, d.log)
	t.tally = tally
	return &ccid.Link{
		Transport:  t,
		Descriptor: descriptor(hasAPDU2),
		Model:      readers.ACR3901U,
		Events:     true,
		Maker:      readers.ACR3901U.Vendor,
		Serial:     printable(serial),
		Identity:   "ble:" + d.address.String(),
		ChannelID:  channelID,
	}, nil
}

// firmwareNumber returns 114 for "V1.14" and 123 for "V1F23", or 0, which counts as the oldest.
func firmwareNumber(version string) int {
	if len(version) < len("V1.14") {
		return 0
	}
	number, _ := strconv.Atoi(version[1:2] + version[3:5])
	return number
}

func printable(b []byte) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r >= unicode.MaxASCII {
			return -1
		}
		return r
	}, string(b))
}

// descriptor is the one that the reader gives over USB, as Bluetooth has none.
func descriptor(extended bool) ccid.Descriptor {
	d := ccid.Descriptor{
		VoltageSupport: 7, Protocols: 3,
		DefaultClock: 4800, MaximumClock: 4800, DataRate: 12903, MaxDataRate: 600000,
		MaxIFSD: 247, Features: 0x000200BA, MaxCCIDMessageLength: ccidmsg.HeaderLength + maxPiece, MaxCCIDBusySlots: 1,
	}
	if extended {
		d.Features = 0x000400BA
	}
	return d
}
