package recorder

import (
	"slices"
	"sync"
)

// shelved is how many recorders of readers that have gone are kept.
const shelved = 4

// Key names an interface of a reader across replugs.
type Key struct {
	Identity  string
	Interface int
}

// Shelf keeps the recorders of the readers that were closed last, since a user who meets a failure
// plugs the reader in again before thinking of a report.
type Shelf struct {
	mu    sync.Mutex
	items []item
}

type item struct {
	key      Key
	recorder *Recorder
}

// Take returns the reader's earlier Recorder, or a new one.
func (s *Shelf) Take(key Key) *Recorder {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.items, func(it item) bool { return it.key == key })
	if i < 0 {
		return New()
	}
	r := s.items[i].recorder
	s.items = slices.Delete(s.items, i, i+1)
	return r
}

// Put keeps a Recorder that is no longer in use.
func (s *Shelf) Put(key Key, r *Recorder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.items = append(s.items, item{key, r}); len(s.items) > shelved {
		s.items = slices.Delete(s.items, 0, 1)
	}
}
