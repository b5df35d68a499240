package gadget

import (
	"bytes"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/usbdev"
)

// The events of FunctionFS: a setup packet, then the type.
const (
	eventUnbind = 1
	eventEnable = 2
	eventSetup  = 4
	eventResume = 6

	eventSize = 12
)

type endpoint struct {
	address    byte
	packet, fd int
}

// serve runs f on a thread that takes no signals, since one would cancel the transfer that it waits for.
func (p *Port) serve(f func()) {
	p.served.Go(func() {
		runtime.LockOSThread() // for good: the thread ends with f
		var all unix.Sigset_t
		for i := range all.Val {
			all.Val[i] = ^all.Val[i]
		}
		_ = unix.PthreadSigmask(unix.SIG_BLOCK, &all, nil) // it fails only on bad arguments
		f()
	})
}

func (p *Port) gone() bool {
	select {
	case <-p.unplugged:
		return true
	default:
		return false
	}
}

func (p *Port) serveControl(fd int) {
	for event := make([]byte, eventSize); ; {
		if _, err := unix.Read(fd, event); err != nil {
			if p.gone() {
				return
			}
			continue // the host gave up on a request
		}
		switch event[8] {
		case eventUnbind:
			return
		case eventEnable, eventResume:
			p.device.Announce()
		case eventSetup:
			p.answer(fd, usbdev.ParseSetup([8]byte(event)))
		}
	}
}

// answer ends a control transfer; a call against its direction stalls it. Errors are the host's to see.
func (p *Port) answer(fd int, setup usbdev.Setup) {
	in := setup.RequestType&0x80 != 0
	if !in && setup.Length > 0 {
		data := make([]byte, setup.Length)
		if n, err := unix.Read(fd, data); err == nil {
			_, _ = p.device.Control(setup, data[:n]) // the read has acknowledged it
		}
		return
	}
	if answer, err := p.device.Control(setup, nil); in == (err == nil) {
		_, _ = unix.Write(fd, answer)
	} else {
		_, _ = unix.Read(fd, nil)
	}
}

// serveEndpoint moves a packet at a time, as a reader's USB controller does.
func (p *Port) serveEndpoint(e endpoint) {
	packets := make(chan []byte, 1)
	done := func(data []byte, _ error) { packets <- bytes.Clone(data) }
	for buffer := make([]byte, e.packet); !p.gone(); {
		if e.address&0x80 == 0 {
			if n, ok := p.move(unix.Read, e.fd, buffer); ok {
				p.device.Submit(&usbdev.Transfer{Endpoint: e.address, Data: buffer[:n], Done: func([]byte, error) {}})
			}
			continue
		}
		p.device.Submit(&usbdev.Transfer{Endpoint: e.address, Length: e.packet, Done: done})
		select {
		case packet := <-packets:
			p.move(unix.Write, e.fd, packet)
		case <-p.unplugged:
		}
	}
}

// move reads or writes, once the host has the endpoint enabled.
func (p *Port) move(call func(int, []byte) (int, error), fd int, packet []byte) (n int, ok bool) {
	for ; !p.gone(); time.Sleep(5 * time.Millisecond) {
		if n, err := call(fd, packet); err == nil {
			return n, true
		}
	}
	return 0, false
}
