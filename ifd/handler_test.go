package ifd

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/rig/usbdev"
	"goifd/internal/settings/config"
	"goifd/internal/wire/codes"
	"goifd/serialframe"
	"goifd/usb"
	"goifd/virtual"
)

func TestSlotsCloseInAnyOrder(t *testing.T) {
	on(t, func(r *rig) {
		r.card = r.insert(r.contact)
		for _, order := range [][]Lun{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
			r.open()
			r.connect(r.contact)
			polls := make(chan error, 3)
			for _, lun := range order {
				go func() { polls <- r.Poll(lun, time.Hour) }()
			}
			for _, lun := range order {
				if _, err := r.control(lun, uint32(codes.EscapePrefixed), hex("18 00")); err != nil {
					r.Fatal(err)
				}
				r.must(r.Close(lun))
				r.failsWith(ccid.ErrClosed, <-polls)
			}
			if r.usb != nil && (r.usb.Handles() != 0 || r.usb.Driver(0) != "") {
				r.Fatal("the device is still held")
			}
		}
		r.errorsLogged()
	})
}

func TestAFailedOpenOfALaterSlotLeavesTheOthers(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		if r.Open(3, r.name) == nil || r.Open(0, r.name) == nil || r.Open(4, "serial:/dev/other") == nil {
			r.Fatal("it opened")
		}
		r.works(r.contact)
		r.errorsLogged("no slot 3", "LIBPATH", "LIBPATH")
	})
}

func TestAWrongDeviceNameIsRefusedWithTheCause(t *testing.T) {
	for name, cause := range map[string]string{
		"":                                "must be serial:PATH",
		"tcp://host":                      "must be serial:PATH",
		"serial:":                         "absolute path",
		"virtual:cards":                   "absolute path",
		"serial:/dev/null":                "not a serial port",
		`"/dev/null"`:                     "not a serial port",
		"ble:AA:BB":                       "address",
		"usb:072f/2224":                   "not a USB device string",
		"usb:072f/2224:libusb-1.0:1:99:0": "unplugged",
	} {
		run(t, overUSB, virtual.ACR3901U(), usbdev.Options{}, func(r *rig) {
			if r.Open(0, name) == nil {
				r.Errorf("%q opened", name)
			}
			r.errorsLogged(cause)
		})
	}
}

func TestAPathMayHoldColons(t *testing.T) {
	on(t, func(r *rig) {
		r.name = filepath.Join(r.TempDir(), "pci-0000:00:14.0-usb-0:2:1.0-port0")
		r.must(os.Symlink(r.line.Path(), r.name))
		r.name = "serial:" + r.name
		r.start()
		r.works(r.contact)
	}, overLine)
}

func TestABusyPortIsRefused(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.failsWith(serialframe.ErrUnusable, r.Open(1<<16, r.name))
		r.works(r.contact)
		r.errorsLogged("busy")
	}, overLine)
}

func TestBrokenSettingsOpenNothing(t *testing.T) {
	on(t, func(r *rig) {
		r.loadSettings = func([]string) (config.Settings, error) { return config.Settings{}, errors.New("line 3") }
		if r.Open(0, r.name) == nil || r.faults.Stats().Commands > 0 {
			r.Error("the reader was opened")
		}
		r.errorsLogged("line 3")
	})
}

func TestEachInterfaceIsItsOwnReader(t *testing.T) {
	for _, c := range []struct {
		profile virtual.Profile
		roles   []string
	}{
		{virtual.ACM1281U(), []string{"contactless", "sam"}},
		{virtual.Jinmuyu("MR801"), []string{"contactless", "sam", "sam", "controller"}},
	} {
		run(t, overUSB, c.profile, usbdev.Options{}, func(r *rig) {
			for i := range c.roles {
				n := len(c.roles) - 1 - i
				r.must(r.Open(Lun(i<<16), r.usb.Name(n)))
				if got := string(r.attribute(Lun(i<<16), uint32(codes.SlotRole))); got != c.roles[n] {
					r.Errorf("interface %d is %s", n, got)
				}
			}
		})
	}
}

func TestOnlyTheReaderOfACompositeDeviceIsTaken(t *testing.T) {
	run(t, overUSB, virtual.ACR3901U(), usbdev.Options{HIDInterfaces: 1}, func(r *rig) {
		r.failsWith(usb.ErrNotReader, r.Open(0, r.usb.Name(0)))
		r.start()
		r.works(r.contact)
		r.errorsLogged()
	})
}

func TestAnotherMakersDeviceWithJinmuyusIDIsAPlainReader(t *testing.T) {
	profile := virtual.MR800()
	profile.Maker = "Atmel"
	run(t, overUSB, profile, usbdev.Options{}, func(r *rig) {
		r.open()
		if got := r.attribute(0, uint32(codes.Model)); len(got) > 0 {
			r.Errorf("the model is %s", got)
		}
	})
}

func TestOddDescriptorLayoutsOpen(t *testing.T) {
	for _, options := range []usbdev.Options{
		{ClassDescriptor: usbdev.Missing}, {ClassDescriptor: usbdev.AfterEndpoints}, {VendorClass: true},
	} {
		run(t, overUSB, virtual.ACR1281U("532.02"), options, func(r *rig) {
			r.start()
			r.works(r.contact)
			r.present(r.sam)
		})
	}
	run(t, overUSB, virtual.ACR3901U(), usbdev.Options{ClassDescriptor: usbdev.Missing}, func(r *rig) {
		if r.Open(0, r.name) == nil {
			r.Error("it opened")
		}
		r.errorsLogged("no CCID class descriptor")
	})
}

func TestWhoHoldsADeviceIsNamed(t *testing.T) {
	on(t, func(r *rig) {
		refused := func(driver string) {
			r.Helper()
			r.usb.Bind(0, driver)
			if r.Open(0, r.name) == nil || r.usb.Driver(0) != driver || r.usb.Handles() != 0 {
				r.Fatalf("the device was taken from %s, or left open", driver)
			}
		}
		refused("pn533_usb")
		r.settings.DetachKernelDriver = true
		refused("usbfs")
		refused("cdc_acm")
		r.usb.Bind(0, "pn533_usb")
		r.start()
		r.works(r.contact)
		r.closeAll()
		if got := r.usb.Driver(0); got != "pn533_usb" {
			r.Errorf("the device went to %q", got)
		}
		r.usb.Forbid()
		refused("pn533_usb")
		r.errorsLogged("pn533_usb holds the reader; set detach_kernel_driver", "another program", "cdc_acm", "udev rules")
	}, overUSB)
}

func TestEveryEscapeCodeWorksWithNoCard(t *testing.T) {
	on(t, func(r *rig) {
		r.open()
		for code, prefix := range map[uint32]string{
			0x42000DAC: "E0 00 00", 0x003136B0: "E0 00 00", 0x42000001: "E0 00 00", 0x00310004: "E0 00 00",
			0x4200081F: "", 0x0031207C: "",
		} {
			for lun := range Lun(3) {
				got, err := r.control(lun, code, hex(prefix+"29 01 02"))
				if err != nil || !bytes.Equal(got, hex("E1 00 00 00 01 02")) {
					r.Errorf("code %X gave %X, %v", code, got, err)
				}
			}
			before := r.faults.Stats().ByType[0x6B]
			_, err := r.control(0, code, hex(prefix+"77 00"))
			r.failsWith(ccid.ErrNotSupported, err)
			if r.faults.Stats().ByType[0x6B] != before {
				r.Error("a refused command reached the reader")
			}
		}
		if line := r.logged.Lines(logging.Error)[0]; !strings.Contains(line, "E0 00 00 77") || !strings.Contains(line, "allow_escape") {
			r.Error(line)
		}
	})
}

func TestChangingAKeyNeedsASetting(t *testing.T) {
	rewrite := hex(`07 20 F1 9F D2 D2 BA 1C 22 E1 6D C1 FE 1B 4B 43 D5 30 27 E7 DA BE A6 1E 4B CD 29 F6 9B 36 25 05 8E 41`)
	run(t, overUSB, virtual.ACR3901U(), usbdev.Options{}, func(r *rig) {
		r.open()
		_, err := r.control(0, uint32(codes.Escape), rewrite)
		r.failsWith(ccid.ErrNotSupported, err)
		r.errorsLogged("rewrite master key")
		r.closeAll()
		r.settings.AllowEscape, r.settings.Trace = true, true
		r.open()
		if got, err := r.control(0, uint32(codes.Escape), rewrite); err != nil || got[0] != 0x87 {
			r.Errorf("got %X, %v", got, err)
		}
		if strings.Contains(r.logged.String(), "27 E7") {
			r.Error("the key is in the log")
		}
	})
}

func TestAClientMayChangeTheLinesSpeed(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		if got, err := r.control(0, uint32(codes.Escape), hex("44 84")); err != nil || !bytes.Equal(got, hex("90 84")) {
			r.Fatalf("got %X, %v", got, err)
		}
		r.works(r.contact)
	}, overLine)
}

func TestAttributes(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		for tag, want := range map[codes.Attribute][]byte{
			tagSlotsNumber: {3}, tagSimultaneousAccess: {255}, tagThreadSafe: {1}, tagSlotThreadSafe: {1},
			codes.ATRString: r.card.ATR, tagATR: r.card.ATR, codes.ICCPresence: {2}, codes.ICCInterfaceStatus: {1},
			codes.CurrentProtocol: dword(2), codes.VendorName: []byte("ACS\x00"), codes.VendorIFDVersion: dword(0x05040000),
			codes.ChannelID: dword(0x00200108), codes.MaxInput: dword(261), codes.DefaultClock: dword(4800),
			codes.Driver: []byte("goifd"), codes.Model: []byte("acr1281u-c1"), codes.SlotRole: []byte("contact"),
		} {
			if got := r.attribute(0, uint32(tag)); !bytes.Equal(got, want) {
				r.Errorf("attribute %X is %X, want %X", tag, got, want)
			}
		}
		_, err := r.Attribute(0, 0x0FB1, make([]byte, 8)) // a Go thread must never be killed
		r.failsWith(ErrUnknownTag, err)
	}, overUSB)
}

func TestABufferTooSmallIsAnErrorOfItsOwn(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		_, err := r.Attribute(r.contact, uint32(codes.ATRString), make([]byte, 3))
		r.failsWith(io.ErrShortBuffer, err)
		_, err = r.Control(r.contact, uint32(codes.EscapePrefixed), hex("18 00"), make([]byte, 3))
		r.failsWith(io.ErrShortBuffer, err)
		_, err = r.Transmit(r.contact, ccid.T1, hex("80 E0 03 00 00 00 00"), make([]byte, 600))
		r.failsWith(io.ErrShortBuffer, err)
		r.works(r.contact)
		r.errorsLogged("buffer", "buffer", "buffer")
	})
}

func TestTraceShowsExchangesAndNoSecrets(t *testing.T) {
	on(t, func(r *rig) {
		r.settings.Trace = true
		r.start()
		r.works(r.contact)
		for _, header := range []string{"00 20 00 00", "00 24 00 00", "A0 2C 00 00", "FF 82 00 20", "FF D2 00 01", "FF D6 00 07", "FF 20 00 00"} {
			_, _ = r.send(r.contact, hex(header+"06 5E C2 E7 5E C2 E7")) // refused or not, it is traced
		}
		log := r.logged.String()
		for _, want := range []string{"IccPowerOn -> DataBlock [3B 95", "> 80 D2 00 00 03 4F 4B 21 00", "< 4F 4B 21 90 00", "> 00 20 00 00 (masked)", "card active"} {
			if !strings.Contains(log, want) {
				r.Errorf("the trace lacks %q", want)
			}
		}
		if strings.Contains(log, "5E C2 E7") {
			r.Error("a secret is in the trace")
		}
	})
}

func TestWithoutTraceNoCardDataIsLogged(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.works(r.contact)
		if strings.Contains(r.logged.String(), "4F 4B") {
			r.Error("card data is in the log")
		}
	}, inProcess)
}
