// Package ifd is pcsc-lite's IFD handler in plain Go: Luns, slots, presence, attributes and control codes.
package ifd

import (
	"errors"
	"fmt"
	"sync"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/linux/usbfs"
	"goifd/internal/settings/config"
	"goifd/internal/wire/presence"
	"goifd/internal/wire/recorder"
	"goifd/usb"
)

// Lun is pcscd's name for a slot: the reader's index above bit 16, the slot's number below.
type Lun uint32

func (l Lun) reader() uint16 { return uint16(l >> 16) }
func (l Lun) slot() int      { return int(l & 0xFFFF) }

// ErrUnknownTag answers an attribute that the reader does not have.
var ErrUnknownTag = errors.New("unknown attribute")

// Handler serves every reader of the library. Any thread may call it. It logs its errors itself.
type Handler struct {
	log logging.Logger
	// What tests replace.
	resolve      func(name string) (*source, error)
	loadSettings func(names []string) (config.Settings, error)

	startup startup
	shelf   recorder.Shelf

	openMu  sync.Mutex // orders opening and closing, which take long, without delaying other calls
	devices map[uint16]*device

	mu    sync.RWMutex
	slots map[Lun]*slot
}

// New returns a Handler with no reader open.
func New(log logging.Logger) *Handler {
	return &Handler{
		log:          log,
		resolve:      func(name string) (*source, error) { return resolve(name, usbfs.Kernel) },
		loadSettings: loadSettings,
		startup:      startup{firstShare: firstShare},
		devices:      map[uint16]*device{},
		slots:        map[Lun]*slot{},
	}
}

// loadSettings reads the file anew: the library outlives its readers, and users edit between them.
func loadSettings(names []string) (config.Settings, error) {
	file, err := config.Load()
	if err != nil {
		return config.Settings{}, err
	}
	return file.For(names...), nil
}

// Open opens one slot of the reader that a DEVICENAME or pcscd's USB device string names.
// The slots of a reader share one device, which lives until the last of them is closed.
func (h *Handler) Open(lun Lun, name string) error {
	err := h.open(lun, name)
	if errors.Is(err, usb.ErrNotReader) {
		h.log.Debugf("%s: %v", name, err)
	} else if err != nil {
		h.log.Errorf("%s: %v", name, err)
	}
	var opened *slot
	if err == nil {
		opened, _ = h.slot(lun) // nil if it has been closed again
	}
	h.startup.opened(opened)
	return err
}

func (h *Handler) open(lun Lun, name string) (err error) {
	h.openMu.Lock()
	defer h.openMu.Unlock()
	d := h.devices[lun.reader()]
	if _, err := h.slot(lun); err == nil || d != nil && d.name != name {
		return fmt.Errorf("pcscd gave it Lun %X, which %s has; every LIBPATH must be the bundle's own path, not a link or a copy", lun, d.name)
	}
	if d == nil {
		if d, err = h.openDevice(name); err != nil {
			return err
		}
	}
	if lun.slot() >= len(d.slots) {
		if d.open == 0 {
			d.close()
		}
		return fmt.Errorf("the reader has no slot %d", lun.slot())
	}
	s := d.slots[lun.slot()]
	s.note(presence.Opened)
	d.open++
	h.devices[lun.reader()] = d
	h.mu.Lock()
	defer h.mu.Unlock()
	h.slots[lun] = s
	return nil
}

// Close closes one slot. After a reader's last, nothing of it is running or open.
func (h *Handler) Close(lun Lun) error {
	h.openMu.Lock()
	defer h.openMu.Unlock()
	s, err := h.slot(lun)
	if err != nil {
		return err
	}
	h.mu.Lock()
	delete(h.slots, lun)
	h.mu.Unlock()
	s.close()
	d := s.device
	if d.open--; d.open == 0 {
		delete(h.devices, lun.reader())
		d.close()
	}
	return nil
}

func (h *Handler) slot(lun Lun) (*slot, error) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if s := h.slots[lun]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("Lun %X: %w", lun, ccid.ErrClosed) //nolint:staticcheck // Lun is pcscd's word
}
