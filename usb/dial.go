package usb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/usbfs"
	"goifd/internal/settings/config"
	"goifd/readers"
)

// bmRequestType of CCID's class requests.
const (
	classOut = 0x21
	classIn  = 0xA1
)

// nfcDrivers are the kernel drivers that bind to readers which also speak CCID.
var nfcDrivers = []string{"pn533_usb", "pn533", "port100", "nfcmrvl", "nfcmrvl_usb"}

// fallbackDescriptor serves a model that may lack one: short messages, and the reader does the rest.
var fallbackDescriptor = ccid.Descriptor{
	VoltageSupport: 3, Protocols: 3, DefaultClock: 4000, MaximumClock: 4000, DataRate: 10752,
	MaxDataRate: 344100, MaxIFSD: 248, Features: 0x000404BA, MaxCCIDMessageLength: 271, MaxCCIDBusySlots: 1,
}

// Dial claims the interface. It may be called again once the last link is closed.
func (i *Interface) Dial(settings config.Settings, log logging.Logger) (*ccid.Link, error) {
	now, err := find(i.bus, address{i.ID, i.device.Bus, i.device.Address, i.Number})
	if err != nil {
		return nil, err
	}
	link := &ccid.Link{
		Model:    i.Model,
		Position: readers.Position{Interface: i.Number, InterfaceName: i.Name, BCDDevice: i.bcdDevice},
		USB:      i.ID, Maker: i.Maker, Serial: i.Serial, Identity: i.Identity(),
		ChannelID: 0x0020<<16 | uint32(byte(i.device.Bus))<<8 | uint32(byte(i.device.Address)),
	}
	if link.Descriptor, err = now.descriptor(); err != nil {
		return nil, err
	}
	c, err := now.claim(settings.DetachKernelDriver, log)
	if err != nil {
		return nil, err
	}
	link.Descriptor.DataRates = c.dataRates(int(link.Descriptor.NumDataRatesSupported))
	if now.layout.isICCD() {
		openICCD(c, link).cycle()
	} else {
		err = openBulk(c, link, &i.resetSpent)
	}
	if err != nil {
		_ = c.Close() // the first error is the cause
		return nil, err
	}
	return link, nil
}

func (i *Interface) descriptor() (ccid.Descriptor, error) {
	if i.layout.classDescriptor != nil {
		return ccid.ParseDescriptor(i.layout.classDescriptor)
	}
	if !i.Model.Traits(readers.Position{}).DescriptorOptional {
		return ccid.Descriptor{}, errors.New("the interface has no CCID class descriptor")
	}
	d := fallbackDescriptor
	d.MaxSlotIndex = byte(len(i.Model.Roles) - 1)
	return d, nil
}

// claim is a claimed interface: what the bulk and the ICCD transports share.
type claim struct {
	handle  usbfs.Handle
	layout  layout
	evicted string // the kernel driver that gets the interface back
	log     logging.Logger

	lineErrors int // since the last reply
}

func (i *Interface) claim(detachNFC bool, log logging.Logger) (*claim, error) {
	handle, err := i.bus.Open(i.device)
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV):
		return nil, ccid.ErrUnplugged
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM):
		return nil, fmt.Errorf("opening %s: %w; pcscd's user needs the access that goifd's udev rules give", i.Node, err)
	case err != nil:
		return nil, fmt.Errorf("opening %s: %w", i.Node, err)
	}
	c := &claim{handle: handle, layout: i.layout, log: log}
	nfc := slices.Contains(nfcDrivers, i.Driver)
	if nfc && detachNFC {
		c.evicted = i.Driver
	}
	switch err = handle.Claim(i.Number, c.evicted); {
	case err == nil:
		if c.evicted != "" {
			log.Infof("detached the kernel driver %s", c.evicted)
		}
		return c, nil
	case !errors.Is(err, unix.EBUSY):
		err = c.broken("claiming the interface", err)
	case nfc:
		err = fmt.Errorf("the kernel driver %s holds the reader; set detach_kernel_driver = true, or blacklist the module", i.Driver)
	case i.Driver == "usbfs" || i.Driver == "":
		err = errors.New("another program or driver holds the reader")
	default:
		err = fmt.Errorf("the kernel driver %s holds the reader", i.Driver)
	}
	_ = handle.Close() // the first error is the cause
	return nil, err
}

// dataRates returns nothing if the reader will not list them; its limits then serve.
func (c *claim) dataRates(count int) []uint32 {
	if count == 0 {
		return nil
	}
	const getDataRates = 0x03
	b := make([]byte, 4*count)
	n, err := c.handle.Control(usbfs.Setup{RequestType: classIn, Request: getDataRates, Index: uint16(c.layout.number)}, b, 500*time.Millisecond)
	if err != nil {
		c.log.Debugf("asking for the data rates: %v", err)
		return nil
	}
	var rates []uint32
	for b = b[:n]; len(b) >= 4; b = b[4:] {
		rates = append(rates, binary.LittleEndian.Uint32(b))
	}
	return rates
}

// reset resets the device, which loses every claim, and claims the interface again.
func (c *claim) reset() error {
	_ = c.handle.Release(c.layout.number, false) // it fails if the claim is lost already
	return errors.Join(c.handle.Reset(), c.handle.Claim(c.layout.number, c.evicted))
}

func (c *claim) Wake() { c.handle.Wake() }

func (c *claim) Close() error {
	_ = c.handle.Release(c.layout.number, c.evicted != "") // it fails if the device has left
	return c.handle.Close()
}
