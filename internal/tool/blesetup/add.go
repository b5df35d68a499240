// Package blesetup is the tool's side of an ACR3901U-S1 on Bluetooth: finding it, pairing with it, and
// changing its master key.
package blesetup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"goifd/ble"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/setup"
	"goifd/readers"
)

// Reader is a reader on its way to the list.
type Reader struct {
	system                    setup.System
	address, adapter, keyFile string
}

// NewReader checks what the user typed. Each string may be empty; Scan then finds the address.
func NewReader(system setup.System, address, adapter, keyFile string) (r *Reader, err error) {
	r = &Reader{system: system, adapter: adapter}
	if address != "" {
		parsed, err := ble.ParseAddress(address)
		if err != nil {
			return nil, err
		}
		r.address = parsed.String()
	}
	if keyFile != "" {
		if r.keyFile, err = filepath.Abs(keyFile); err == nil {
			_, err = blekey.Load(r.keyFile)
		}
	}
	return r, err
}

// Device returns the reader's DEVICENAME.
func (r *Reader) Device() string { return "ble:" + r.address }

// Settings returns the keys and values for the reader's table.
func (r *Reader) Settings() [][2]string {
	return slices.DeleteFunc([][2]string{{"adapter", r.adapter}, {"key_file", r.keyFile}}, func(s [2]string) bool { return s[1] == "" })
}

// Added reports whether pcscd has been told of the reader already.
func (r *Reader) Added() bool { return r.added(r.address) }

func (r *Reader) added(address string) bool {
	known, _ := r.system.Configured() // adding reports a broken list
	return slices.ContainsFunc(known, func(e setup.Entry) bool { return r.system.SameDevice(e.Device, "ble:"+address) })
}

// adapterInUse returns the adapter that the driver will use.
func (r *Reader) adapterInUse() (string, error) {
	if r.adapter != "" {
		return r.adapter, nil
	}
	settings, err := config.LoadFrom(r.system.Daemon().Settings)
	if err != nil {
		return "", err
	}
	return settings.For(readers.ACR3901U.Key, r.Device()).Adapter, nil
}

// Scan looks for the reader or, if it has no address yet, for the only new one in reach.
func (r *Reader) Scan(ctx context.Context, length time.Duration) (bluez.Found, error) {
	adapter, err := r.adapterInUse()
	if err != nil {
		return bluez.Found{}, err
	}
	around, err := bluez.Scan(ctx, adapter, length)
	if err != nil {
		return bluez.Found{}, err
	}
	found, err := r.choose(around)
	r.address = cmp.Or(found.Address, r.address)
	return found, err
}

func (r *Reader) choose(around []bluez.Found) (bluez.Found, error) {
	found := slices.DeleteFunc(slices.Clone(around), func(f bluez.Found) bool {
		if r.address != "" {
			return f.Address != r.address
		}
		return !f.IsACR3901() || r.added(f.Address) && !blekey.WantsPairing(f.Address)
	})
	switch len(found) {
	case 0:
		return bluez.Found{}, errors.New("no such reader is in reach; wake it, disconnect it from other hosts and try again, or give its address with --no-probe")
	case 1:
		return found[0], nil
	}
	var lines strings.Builder
	for _, f := range found {
		fmt.Fprintf(&lines, "\n  %s  %q  %d dBm", f.Address, f.Name, f.RSSI)
	}
	return bluez.Found{}, fmt.Errorf("several readers are in reach; give the address of one:%s", &lines)
}

// ErrNotAsked says that it is not known whether the reader wants pairing. It can be added all the same.
var ErrNotAsked = errors.New("could not find out whether the reader asks for pairing")

// Pair pairs with the reader if it asks, or always. It sends no master key, and reports whether it
// paired. askPasskey returns what the user types, should the reader want a passkey.
func (r *Reader) Pair(ctx context.Context, always bool, askPasskey func() string) (paired bool, err error) {
	adapter, err := r.adapterInUse()
	if err != nil {
		return false, err
	}
	// A fresh mark keeps a running driver off the reader. Without it, pairing may only need a second go.
	marked := blekey.WantsPairing(r.address)
	if marked || always {
		_ = blekey.SetWantsPairing(r.address, true)
	}
	var typo error
	paired, err = bluez.Pairing{
		Adapter: adapter, Address: r.address, Guarded: bluez.ACR3901Replies, Always: always,
		Passkey: func() (passkey uint32, _ error) {
			passkey, typo = parsePasskey(askPasskey())
			return passkey, typo
		},
	}.Run(ctx)
	if err == nil || !marked {
		_ = blekey.SetWantsPairing(r.address, false) // otherwise the driver does, at its next try
	}
	switch {
	case err == nil:
		return paired, nil
	case typo != nil:
		return false, typo
	case always && errors.Is(err, bluez.ErrInUse):
		return false, fmt.Errorf("%w; stop pcscd, and try again", err)
	case always || errors.Is(err, bluez.ErrPairingFailed):
		return false, fmt.Errorf("%w; wake the reader, disconnect it from other hosts and try again", err)
	}
	return false, fmt.Errorf("%w: %w", ErrNotAsked, err)
}

func parsePasskey(typed string) (uint32, error) {
	digits := strings.TrimSpace(typed)
	passkey, err := strconv.ParseUint(digits, 10, 32)
	if err != nil || len(digits) > 6 {
		return 0, errors.New("the reader wants a passkey, which is a number of up to six digits")
	}
	return uint32(passkey), nil
}
