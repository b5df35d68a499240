package virtual

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"goifd/cards/chips"
	"goifd/ccid"
	"goifd/internal/base/atomicfile"
	"goifd/internal/base/logging"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/cardfolder"
	"goifd/internal/card/family"
)

// OpenFolder returns a link to a reader whose cards are the files of a folder: an ACR1281U-C1, unless
// the folder names another model. The link breaks if the folder is moved or removed.
func OpenFolder(path string, log logging.Logger) (*ccid.Link, error) {
	if path == "" {
		return nil, errors.New("a virtual reader needs a folder, as in virtual:/var/lib/goifd/virtual/desk")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	model, err := cardfolder.ReadModel(path)
	if err != nil {
		return nil, err
	}
	firmware := New(folderProfile(model, path))

	f := &folder{path: path, log: log, done: make(chan struct{})}
	for _, slot := range model.Slots(path) {
		f.slots = append(f.slots, &folderSlot{Slot: slot, folder: f, firmware: firmware})
	}
	if err := f.watch(); err != nil {
		return nil, fmt.Errorf("watching the card folder %s: %w", path, err)
	}
	for _, s := range f.slots {
		s.load()
	}
	link := Open(firmware.Interface(0))
	f.Transport = link.Transport
	link.Transport, link.Identity = f, "virtual:"+path
	go f.listen()
	return &link, nil
}

// folder is the firmware's transport, until the folder goes.
type folder struct {
	ccid.Transport
	path  string
	log   logging.Logger
	slots []*folderSlot

	notices      *os.File // inotify
	self, parent int      // watch descriptors
	done         chan struct{}
	broken       atomic.Pointer[error]
}

func (f *folder) Send(message []byte) error {
	if err := f.broken.Load(); err != nil {
		return *err
	}
	return f.Transport.Send(message)
}

// Receive hands over a reply that is due even after the folder has gone, since its command has run.
func (f *folder) Receive(deadline time.Time) ([]byte, error) {
	if f.broken.Load() != nil {
		deadline = time.Time{}
	}
	message, err := f.Transport.Receive(deadline)
	if broken := f.broken.Load(); err != nil && broken != nil {
		return nil, *broken
	}
	return message, err
}

func (f *folder) Close() error {
	err := f.notices.Close()
	<-f.done
	return errors.Join(err, f.Transport.Close())
}

// folderSlot ties one slot to its file.
type folderSlot struct {
	cardfolder.Slot
	folder   *folder
	firmware *Firmware

	// The goroutine that listens has these to itself.
	target  location // of the file behind a symbolic link
	writing bool     // somebody has the file half written

	// The firmware's lock guards these, as a save runs under it.
	version  fs.FileInfo     // of the file that the card came from; nil if the slot is empty or its card mute
	file     *cardfile.File  // what that version says
	ownMoves int             // saves whose notice is yet to come
	pull     cardfolder.Pull // with the commands that are left
}

// muteCard stands for a file that cannot be used.
type muteCard struct{}

func (muteCard) Reset(bool) []byte                  { return nil }
func (muteCard) Transmit(_, response []byte) []byte { return response }
func (muteCard) PowerOff()                          {}

func (s *folderSlot) remove() {
	s.firmware.Remove(s.Number)
	s.setFile(nil, nil)
}

func (s *folderSlot) setFile(file *cardfile.File, version fs.FileInfo) {
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	s.file, s.version, s.pull = file, version, cardfolder.Pull{}
}

// current reports whether the card in the slot is the one in the file.
func (s *folderSlot) current() bool {
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	info, err := os.Stat(s.Path)
	return err == nil && atomicfile.Same(info, s.version)
}

// sameContents reads the file again to compare it with a card that is current.
func (s *folderSlot) sameContents() bool {
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	file, err := cardfile.Read(s.Path)
	return err == nil && bytes.Equal(file.Text(), s.file.Text())
}

// load puts the file's card in. The old one leaves first, so that it cannot save in between.
func (s *folderSlot) load() {
	s.remove()
	s.writing = false
	info, err := os.Lstat(s.Path)
	s.follow(err == nil && info.Mode()&fs.ModeSymlink != 0)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	card, err := s.read()
	if err != nil {
		s.folder.log.Errorf("%v; the card stays mute, and the file untouched", err)
		card = muteCard{}
	}
	s.takeOrder() // first, so that it misses no command
	if err := s.firmware.Insert(s.Number, card); err != nil {
		s.folder.log.Criticalf("%v", err)
	}
}

func (s *folderSlot) read() (Card, error) {
	path := linkTarget(s.Path)
	if err := atomicfile.Recover(path); err != nil {
		s.folder.log.Errorf("finishing an interrupted save of %s: %v", s.Path, err)
	}
	version, statErr := os.Stat(s.Path) // first, so that it is never newer than what is read
	file, err := cardfile.ReadFor(s.Role, s.Path)
	if err = cmp.Or(err, statErr); err != nil {
		return nil, err
	}
	image := file.Image()
	s.setFile(file, version)
	return chips.New(image, func(image *family.Image) error {
		err := file.Update(image, func(text []byte) error { return s.replace(path, text) })
		if err != nil {
			s.folder.log.Errorf("cannot save %s, so the command fails with %v: %v", s.Path, family.MemoryFailure, err)
		}
		return err
	}), nil
}

func (s *folderSlot) replace(path string, text []byte) error {
	version, err := atomicfile.Replace(path, text, s.version)
	if version == nil {
		return err
	}
	if !os.SameFile(version, s.version) {
		s.ownMoves++
	}
	s.version = version
	if err != nil { // the new file is in place, so the card must keep the change
		s.folder.log.Errorf("%s is saved but may not survive a power cut: %v", s.Path, err)
	}
	return nil
}

// ownMove reports whether a file that was moved into place came from a save.
func (s *folderSlot) ownMove() bool {
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	if s.ownMoves == 0 {
		return false
	}
	s.ownMoves--
	return true
}
