// Package blefront is the Bluetooth side of the ACR3901U-S1's firmware model: frames, authentication,
// encryption, the lock-out and sleep. It shares no code with the driver.
//
// Each characteristic is a packet socket, as BlueZ offers them on both ends of a link. So one Reader
// serves a test in the same process, and the GATT server of package gatt.
package blefront

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"goifd/readers"
	"goifd/virtual"
)

// The reader's services and characteristics, by the first group of their UUIDs.
const (
	Base = "-6e87-df33-adb8-51dfd29be725"

	CommandService = "ae448001"
	Replies        = "ae448002"
	Commands       = "ae448003"
	CardStatus     = "ae448004"
	BatteryService = "ae44180f"
	Battery        = "ae442a19"
	InfoService    = "ae44180a"
	SerialNumber   = "ae442a25"
)

const pieceSize = 20

// Reaction is what a reader does with a frame that it will not take. The manual does not say.
type Reaction uint8

// The reactions.
const (
	SendError Reaction = iota
	StaySilent
	HangUp
	EndSession         // send an error, and require a new authentication
	FailAuthentication // send error 08h
)

// Options choose among the behaviours that a real reader may have.
type Options struct {
	HostHalfFirst   bool // in the session key
	WrongKey        Reaction
	WrongSessionKey Reaction
	ClearErrors     bool // error frames are not encrypted
	Impostor        bool // takes any key, and so cannot prove it
}

// Profile returns an ACR3901U-S1 as it is over Bluetooth, with a version such as "V1.20".
func Profile(version string) virtual.Profile {
	p := virtual.ACR3901U()
	p.Version = version
	if hasAPDU2(version) {
		p.Interfaces[0].Slots[0].Level = readers.LevelExtendedAPDU
	}
	return p
}

func hasAPDU2(version string) bool { return version >= "V1.20" }

// Tamper returns the notifications to send in place of a frame, whose type under any encryption is kind.
// It must not call the Reader.
type Tamper func(kind byte, frame []byte) [][]byte

// Reader is one reader. Its methods are safe from any thread.
type Reader struct {
	device  virtual.Device
	options Options
	serving sync.WaitGroup

	mu        sync.Mutex // is taken after the device's locks
	sockets   map[string]*os.File
	link      *link
	tamper    Tamper
	hangUpAt  byte
	rejected  byte
	onHangUp  func()
	asleep    bool
	battery   byte
	keyTries  int
	wrongKeys int
	heard     []byte
}

// New returns a reader over a device, which may be wrapped in faults. It must be closed.
func New(device virtual.Device, o Options) *Reader {
	r := &Reader{device: device, options: o, sockets: map[string]*os.File{}, battery: 0xFE}
	device.Connect(r.fromDevice)
	return r
}

// Open returns the far end of a new socket for a characteristic. One for Replies ends the link,
// and one for Commands starts the next.
func (r *Reader) Open(characteristic string) (fd int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.asleep {
		return -1, errors.New("the reader is asleep")
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, err
	}
	r.sockets[characteristic].Close()
	socket := os.NewFile(uintptr(pair[0]), characteristic)
	r.sockets[characteristic] = socket
	switch characteristic {
	case Replies: // of a new connection, for which BlueZ would keep the old socket for commands
		r.link.end()
		r.sockets[Commands].Close()
	case Commands:
		r.link.end()
		l := newLink(r, r.link)
		r.link = l
		r.serving.Go(func() { l.serve(socket) })
	}
	return pair[1], nil
}

// Value returns what a read of the characteristic gives.
func (r *Reader) Value(characteristic string) ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch characteristic {
	case Battery:
		return []byte{r.battery}, nil
	case SerialNumber:
		return []byte(r.device.Firmware().Profile().Serial), nil
	}
	return nil, fmt.Errorf("characteristic %s cannot be read", characteristic)
}

// Notify sends one notification, whatever it holds.
func (r *Reader) Notify(characteristic string, value []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notify(characteristic, value)
}

// notify loses the value if nobody listens.
func (r *Reader) notify(characteristic string, value []byte) {
	if raw, err := r.sockets[characteristic].SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.Send(int(fd), value, unix.MSG_NOSIGNAL) })
	}
}

// Pieces cuts a frame into notifications.
func Pieces(frame []byte) [][]byte { return slices.Collect(slices.Chunk(frame, pieceSize)) }

// SetBattery changes the battery level and announces it. At 0, the reader judges no key.
func (r *Reader) SetBattery(level byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.battery = level
	r.notify(Battery, []byte{level})
}

// SetTamper passes every frame from now on through tamper; nil ends that.
func (r *Reader) SetTamper(tamper Tamper) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tamper = tamper
}

// HangUpInsteadOf drops the link, once, when the next frame of one type is about to be sent.
func (r *Reader) HangUpInsteadOf(kind byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hangUpAt = kind
}

// Reject answers every encrypted command of one type with error 08h; 0 ends that.
func (r *Reader) Reject(kind byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rejected = kind
}

// OnHangUp names what ends the radio link, in place of closing the sockets. It must not wait.
func (r *Reader) OnHangUp(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.onHangUp = f
}

// HangUp drops the link.
func (r *Reader) HangUp() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hangUp()
}

func (r *Reader) hangUp() {
	r.link.end()
	if r.onHangUp != nil {
		r.onHangUp()
		return
	}
	for characteristic, socket := range r.sockets {
		socket.Close()
		delete(r.sockets, characteristic)
	}
}

// Sleep announces sleep, and answers nothing until Wake.
func (r *Reader) Sleep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.asleep = true
	r.notify(CardStatus, []byte{0x50, 0x04})
	r.link.end()
}

// Wake ends Sleep.
func (r *Reader) Wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.asleep = false
}

// KeyTries returns how many proofs of a key the reader has judged, and how many were wrong.
func (r *Reader) KeyTries() (all, wrong int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.keyTries, r.wrongKeys
}

// Heard returns the types of the encrypted commands since the last call.
func (r *Reader) Heard() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	heard := r.heard
	r.heard = nil
	return heard
}

// Close ends all that the reader started.
func (r *Reader) Close() {
	r.OnHangUp(nil)
	r.HangUp()
	r.serving.Wait()
	r.device.Connect(nil)
}
