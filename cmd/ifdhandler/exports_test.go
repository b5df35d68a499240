package main

import (
	"bytes"
	"path/filepath"
	"reflect"
	"testing"
	"unsafe"

	"goifd/ifd"
	"goifd/internal/base/logging"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/virtual"
)

// Return codes of ifdhandler.h.
const (
	success            = 0
	errorTag           = 600
	errorNotSupported  = 606
	badProtocol        = 607
	communicationError = 612
	notSupported       = 614
	iccPresent         = 615
	iccNotPresent      = 616
	noSuchDevice       = 617
	insufficientBuffer = 618
)

// call converts arguments by reflection, as a test cannot name C types. It takes a uint for each
// number, the protocol for a header, a []byte for a buffer, and a *uint, which is a DWORD on Linux.
func call(export any, args ...any) int64 {
	f := reflect.ValueOf(export)
	in := make([]reflect.Value, len(args))
	for i, arg := range args {
		want := f.Type().In(i)
		in[i] = reflect.New(want).Elem()
		switch arg := arg.(type) {
		case []byte:
			in[i].Set(reflect.NewAt(want.Elem(), unsafe.Pointer(unsafe.SliceData(arg))))
		case *uint:
			in[i].Set(reflect.NewAt(want.Elem(), unsafe.Pointer(arg)))
		case int, uint:
			number := in[i]
			if want.Kind() == reflect.Struct {
				number = number.Field(0)
			}
			number.Set(reflect.ValueOf(arg).Convert(number.Type()))
		}
	}
	return f.Call(in)[0].Int()
}

// openReader opens a serial reader's three slots, with a card in slot 1.
func openReader(t testing.TB) *testutil.Log {
	t.Setenv("GOIFD_CONFIG", "/dev/null")
	logged := &testutil.Log{}
	log = logged.Logger()
	handler = ifd.New(log)
	firmware := virtual.New(virtual.ACR1281S())
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), firmware.Interface(0), serialport.Options{})
	if err != nil || firmware.Insert(1, isocard.New(nil)) != nil {
		t.Fatal(err)
	}
	t.Cleanup(port.Close)
	for lun := range 3 {
		if code := call(IFDHCreateChannelByName, lun, []byte("serial:"+port.Path()+"\x00")); code != success {
			t.Fatal(code, logged)
		}
		t.Cleanup(func() { call(IFDHCloseChannel, lun) })
	}
	return logged
}

func TestReturnCodes(t *testing.T) {
	openReader(t)
	out, echo, version := make([]byte, 64), testutil.Hex("80 D2 00 00 01 55"), testutil.Hex("18 00")
	room := func(n uint) *uint { return &n }
	for i, c := range []struct{ got, want int64 }{
		{call(IFDHCreateChannelByName, 0x10000, []byte("nonsense\x00")), communicationError},
		{call(IFDHCreateChannelByName, 0x10000, []byte("usb:072f/2224:libusb-1.0:999:999:0\x00")), noSuchDevice},
		{call(IFDHICCPresence, 1), iccPresent},
		{call(IFDHICCPresence, 0), iccNotPresent},
		{call(IFDHICCPresence, 7), communicationError},
		{call(IFDHPowerICC, 1, 500, out, room(3)), insufficientBuffer},
		{call(IFDHPowerICC, 1, 502, out, room(33)), success},
		{call(IFDHPowerICC, 1, 503, out, room(33)), notSupported},
		{call(IFDHSetProtocolParameters, 1, 3, 0, 0, 0, 0), badProtocol},
		{call(IFDHSetProtocolParameters, 1, 2, 0, 0, 0, 0), success},
		{call(IFDHTransmitToICC, 1, 1, echo, 6, out, room(64), nil), success},
		{call(IFDHTransmitToICC, 1, 1, echo, 6, out, room(2), nil), insufficientBuffer},
		{call(IFDHTransmitToICC, 1, 257, echo, 6, out, room(64), nil), badProtocol},
		{call(IFDHTransmitToICC, 0, 1, echo, 6, out, room(64), nil), iccNotPresent},
		{call(IFDHControl, 0, 0x4200081F, version, 2, out, 64, room(0)), success},
		{call(IFDHControl, 0, 0x4200081F, version, 2, out, 4, room(0)), insufficientBuffer},
		{call(IFDHControl, 0, 0x42000002, version, 2, out, 64, room(0)), errorNotSupported},
		{call(IFDHGetCapabilities, 0, 0x0FB3, room(64), out), success},
		{call(IFDHGetCapabilities, 0, 0x0FB2, room(1), out), insufficientBuffer},
		{call(IFDHGetCapabilities, 0, 0x0FB1, room(64), out), errorTag},
		{call(IFDHSetCapabilities, 0, 0x0FB4, 1, []byte{1}), errorTag},
		{call(goifdStopPoll, 0), success},
		{call(goifdPoll, 0, 600000), success},
		{call(IFDHPowerICC, 1, 501, out, room(33)), success},
	} {
		if c.got != c.want {
			t.Errorf("call %d returned %d, want %d", i, c.got, c.want)
		}
	}
}

func TestAPanicBecomesAnErrorCode(t *testing.T) {
	logged := openReader(t)
	working := handler
	handler = nil
	code := call(IFDHICCPresence, 1)
	handler = working
	if code != communicationError || len(logged.Lines(logging.Critical)) != 1 {
		t.Errorf("returned %d and logged %q", code, logged)
	}
}

// No tag, code or length makes an entry point panic, write past a buffer, or claim more than it holds.
func FuzzEntryPoints(f *testing.F) {
	for _, code := range []uint{0, 1, 500, 0x0FB3, 0x0303, 0x010100, 0x07B003, 0x42000DAC, 0x4200081B, 0x42000D48, 0x42330006, 0x42330012} {
		f.Add(uint8(1), code, testutil.Hex("E0 00 00 18 00"), uint16(3))
		f.Add(uint8(2), code, []byte(nil), uint16(264))
		f.Add(uint8(1), code, testutil.Hex("FF C2 01 00 00"), uint16(0))
	}
	logged := openReader(f)
	f.Fuzz(func(t *testing.T, slot uint8, code uint, in []byte, capacity uint16) {
		lun, size := uint(slot%4), uint(capacity)
		fence := bytes.Repeat([]byte{0xA5}, 16)
		out := append(make([]byte, size), fence...)
		for name, enter := range map[string]func(*uint) int64{
			"power":    func(n *uint) int64 { return call(IFDHPowerICC, lun, code, out, n) },
			"protocol": func(*uint) int64 { return call(IFDHSetProtocolParameters, lun, code, 0, 0, 0, 0) },
			"transmit": func(n *uint) int64 { return call(IFDHTransmitToICC, lun, code%5, in, len(in), out, n, nil) },
			"control":  func(n *uint) int64 { return call(IFDHControl, lun, code, in, len(in), out, size, n) },
			"get":      func(n *uint) int64 { return call(IFDHGetCapabilities, lun, code, n, out) },
			"set":      func(*uint) int64 { return call(IFDHSetCapabilities, lun, code, len(in), in) },
		} {
			length := uint(33)
			call(IFDHPowerICC, lun, 500, make([]byte, length), &length)
			length = size
			result := enter(&length)
			if length > size || !bytes.Equal(out[size:], fence) || result != success && (result < errorTag || result > insufficientBuffer) {
				t.Fatalf("%s returned %d with length %d of %d", name, result, length, size)
			}
			if name == "transmit" && (result == success) != (length >= 2) {
				t.Fatalf("transmit returned %d with length %d", result, length)
			}
		}
		if panics := logged.Lines(logging.Critical); len(panics) > 0 {
			t.Fatal(panics)
		}
	})
}
