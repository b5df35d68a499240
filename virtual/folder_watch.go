package virtual

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"goifd/internal/card/cardfile"
)

const (
	goneEvents = unix.IN_DELETE | unix.IN_MOVED_FROM
	selfEvents = unix.IN_DELETE_SELF | unix.IN_MOVE_SELF | unix.IN_UNMOUNT | unix.IN_IGNORED
	fileEvents = goneEvents | unix.IN_CREATE | unix.IN_MODIFY | unix.IN_CLOSE_WRITE | unix.IN_MOVED_TO | unix.IN_ATTRIB
)

var errFolderGone = errors.New("the card folder was moved or removed")

// location is a name in a watched folder.
type location struct {
	watch int // 0 is none
	name  string
}

func (f *folder) watch() error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return fmt.Errorf("starting inotify (see fs.inotify.max_user_instances): %w", err)
	}
	f.notices = os.NewFile(uintptr(fd), "inotify")
	if f.self, err = f.addWatch(f.path, fileEvents|unix.IN_DELETE_SELF|unix.IN_MOVE_SELF); err != nil {
		return errors.Join(err, f.notices.Close())
	}
	// A folder that is some shell's working directory tells of its removal only when that leaves.
	f.parent, _ = f.addWatch(filepath.Dir(f.path), goneEvents|unix.IN_MOVED_TO)
	return nil
}

// control runs a call on the inotify descriptor, unless that is closed.
func (f *folder) control(call func(fd int)) error {
	raw, err := f.notices.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) { call(int(fd)) })
}

func (f *folder) addWatch(path string, events uint32) (watch int, err error) {
	closed := f.control(func(fd int) {
		watch, err = unix.InotifyAddWatch(fd, path, events|unix.IN_ONLYDIR|unix.IN_MASK_ADD|unix.IN_EXCL_UNLINK)
	})
	return max(watch, 0), errors.Join(err, closed)
}

// follow also watches the file behind a symbolic link, and no longer the one before.
func (s *folderSlot) follow(isLink bool) {
	f, old := s.folder, s.target
	s.target = location{}
	if isLink {
		target := linkTarget(s.Path)
		s.target.name = filepath.Base(target)
		s.target.watch, _ = f.addWatch(filepath.Dir(target), fileEvents) // reading the file reports what is wrong
	}
	if s.target != old {
		s.forgetMoves()
	}
	needed := old.watch == 0 || old.watch == f.self || old.watch == f.parent
	for _, other := range f.slots {
		needed = needed || other.target.watch == old.watch
	}
	if !needed {
		_ = f.control(func(fd int) { _, _ = unix.InotifyRmWatch(fd, uint32(old.watch)) }) // it may have gone with its folder
	}
}

// linkTarget returns where a link leads, even if nothing is there yet.
func linkTarget(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	target, _ := os.Readlink(path)
	if filepath.IsAbs(target) {
		return target
	}
	return filepath.Dir(path) + "/" + target
}

func (s *folderSlot) forgetMoves() {
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	s.ownMoves = 0
}

func (f *folder) listen() {
	var err error
	defer close(f.done)
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("watching the card folder: panic: %v", p)
			f.log.Criticalf("%v", err)
		}
		f.broken.Store(&err)
		f.Wake()
	}()
	buffer := make([]byte, 4096)
	for err == nil {
		var n int
		if n, err = f.notices.Read(buffer); err == nil {
			err = f.handleAll(buffer[:n])
		}
	}
}

func (f *folder) handleAll(events []byte) error {
	for len(events) >= unix.SizeofInotifyEvent {
		order := binary.NativeEndian
		end := min(len(events), unix.SizeofInotifyEvent+int(order.Uint32(events[12:])))
		at := location{int(int32(order.Uint32(events))), string(bytes.TrimRight(events[unix.SizeofInotifyEvent:end], "\x00"))}
		if err := f.handle(at, order.Uint32(events[4:])); err != nil {
			return err
		}
		events = events[end:]
	}
	return nil
}

func (f *folder) handle(at location, mask uint32) error {
	if at.watch == f.self && mask&selfEvents != 0 ||
		at == (location{f.parent, filepath.Base(f.path)}) && mask&(goneEvents|unix.IN_MOVED_TO) != 0 {
		return fmt.Errorf("%s: %w", f.path, errFolderGone)
	}
	for _, s := range f.slots {
		switch {
		case mask&unix.IN_Q_OVERFLOW != 0:
			if s.forgetMoves(); !s.current() {
				s.load()
			}
		case at == location{f.self, filepath.Base(s.Path)}, at == s.target:
			s.handle(mask)
		case at == location{f.self, filepath.Base(s.PullPath())} && mask&unix.IN_MOVED_TO != 0 && s.current():
			s.takeOrder()
		case at == location{f.self, ""} && !s.writing && !s.current(): // the folder may have become readable
			s.load()
		}
	}
	return nil
}

// handle takes a card out as soon as its file is touched, and puts it in once the file is whole.
func (s *folderSlot) handle(mask uint32) {
	switch {
	case mask&unix.IN_MOVED_TO != 0:
		if !s.ownMove() || !s.current() {
			s.load()
		}
	case mask&unix.IN_CLOSE_WRITE != 0:
		if !s.current() || !s.sameContents() { // a file's time is too coarse to show every change
			s.load()
		}
	case s.current(): // a save, a change of mode, or old news
	case mask&unix.IN_CREATE != 0 && !s.isBeingMade():
		s.load()
	case mask&unix.IN_ATTRIB != 0:
		if !s.writing {
			s.load()
		}
	default:
		s.writing = mask&goneEvents == 0
		s.remove()
	}
}

// isBeingMade tells a new file, whose writer will close it, from a link or anything else that has no writer.
func (s *folderSlot) isBeingMade() bool {
	path := s.Path
	if s.target.watch != 0 {
		path = linkTarget(path)
	}
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || !info.Mode().IsRegular() || stat.Nlink != 1 {
		return false
	}
	_, err = cardfile.Read(path) // a hard link whose first name is gone looks new, but is whole
	return err != nil
}
