package virtual

import "goifd/internal/card/cardfolder"

// takeOrder starts the count of a waiting order to pull the card.
func (s *folderSlot) takeOrder() {
	err := s.TakeOrder(func(p cardfolder.Pull) {
		s.firmware.mu.Lock()
		defer s.firmware.mu.Unlock()
		s.pull = p
	})
	if err != nil {
		s.folder.log.Errorf("%v", err)
	}
}

// CountCommand counts a program's command to a slot, and reports whether the card is due to be pulled
// before or after it. The firmware cannot count, as the driver adds commands of its own.
func (f *folder) CountCommand(slot int) (before, after bool) {
	if slot >= len(f.slots) {
		return false, false
	}
	s := f.slots[slot]
	s.firmware.mu.Lock()
	defer s.firmware.mu.Unlock()
	if s.pull.Command == 0 {
		return false, false
	}
	s.pull.Command--
	due := s.pull.Command == 0
	return due && !s.pull.After, due && s.pull.After
}

// Pull ejects the card of a slot that CountCommand has named.
func (f *folder) Pull(slot int) {
	s := f.slots[slot]
	if _, err := s.Eject(); err != nil {
		f.log.Errorf("the pulled card's file keeps its name: %v", err)
	}
	s.remove()
}
