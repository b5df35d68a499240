package usbdev

import (
	"golang.org/x/sys/unix"
)

// Setup is the setup packet of a control transfer.
type Setup struct {
	RequestType, Request byte
	Value, Index, Length uint16
}

// ParseSetup decodes a setup packet.
func ParseSetup(b [8]byte) Setup {
	return Setup{b[0], b[1], le.Uint16(b[2:]), le.Uint16(b[4:]), le.Uint16(b[6:])}
}

// Requests, as bmRequestType and bRequest.
const (
	getDeviceStatus        = 0x8000
	getInterfaceStatus     = 0x8100
	getEndpointStatus      = 0x8200
	clearDeviceFeature     = 0x0001
	setDeviceFeature       = 0x0003
	clearEndpointFeature   = 0x0201
	setAddress             = 0x0005
	getDescriptor          = 0x8006
	getInterfaceDescriptor = 0x8106
	getConfiguration       = 0x8008
	setConfiguration       = 0x0009
	getInterface           = 0x810A
	setInterface           = 0x010B

	hidSetIdle = 0x210A

	ccidAbort        = 0x2101
	ccidGetDataRates = 0xA103
)

func (s Setup) request() int { return int(s.RequestType)<<8 | int(s.Request) }

// Control runs a control transfer on the calling thread. It takes the data of an OUT request and
// returns that of an IN request. A request that the device lacks stalls with EPIPE.
func (d *Device) Control(s Setup, data []byte) ([]byte, error) {
	d.mu.Lock()
	err := d.broken
	d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	var answer []byte
	var ok bool
	if s.RequestType&0x7F == 0x21 {
		answer, ok = d.classRequest(s, data)
	} else {
		answer, ok = d.standardRequest(s)
	}
	if !ok {
		return nil, unix.EPIPE
	}
	if s.request() == setConfiguration && s.Value == 1 {
		d.Announce()
	}
	return answer[:min(len(answer), int(s.Length))], nil
}

func (d *Device) standardRequest(s Setup) ([]byte, bool) {
	if s.request() == clearEndpointFeature {
		return nil, s.Value == 0 && d.ClearHalt(byte(s.Index)) == nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch s.request() {
	case getDeviceStatus, getInterfaceStatus:
		return []byte{0, 0}, true
	case getEndpointStatus:
		if p := d.pipes[byte(s.Index)]; p != nil && p.halted {
			return []byte{1, 0}, true
		}
		return []byte{0, 0}, true
	case setAddress, clearDeviceFeature, setDeviceFeature:
		return nil, true
	case getConfiguration:
		return []byte{d.configured}, true
	case setConfiguration:
		if s.Value <= 1 {
			d.configured = byte(s.Value)
		}
		return nil, s.Value <= 1
	case getInterface:
		return []byte{0}, true
	case setInterface:
		return nil, s.Value == 0
	case getInterfaceDescriptor:
		return hidReport, s.Value>>8 == typeHIDReport && int(s.Index) < d.options.HIDInterfaces
	case getDescriptor:
		switch s.Value >> 8 {
		case typeDevice:
			return d.device, true
		case typeConfiguration:
			return d.configuration, byte(s.Value) == 0
		case typeString:
			b := d.stringDescriptor(int(byte(s.Value)))
			return b, b != nil
		}
	}
	return nil, false
}

// classRequest stalls GET_CLOCK_FREQUENCIES, since no descriptor here announces a list of clocks.
func (d *Device) classRequest(s Setup, data []byte) ([]byte, bool) {
	i := int(s.Index) - d.options.HIDInterfaces
	if i < 0 || i >= len(d.functions) {
		return nil, i < 0 && s.request() == hidSetIdle
	}
	f := d.functions[i]
	switch {
	case s.request() == ccidGetDataRates:
		var rates []byte
		for _, rate := range f.profile.Descriptor.DataRates {
			rates = le.AppendUint32(rates, rate)
		}
		return rates, rates != nil
	case d.options.Protocol != Bulk:
		return d.tokenRequest(f, s, data)
	case s.request() == ccidAbort && !d.options.StallAbort:
		f.Abort(byte(s.Value), byte(s.Value>>8))
		return nil, true
	}
	return nil, false
}
