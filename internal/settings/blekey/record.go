package blekey

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/base/atomicfile"
	"goifd/internal/base/text"
)

// Where the records are.
const (
	DefaultFolder  = "/var/lib/goifd"
	FolderVariable = "GOIFD_STATE"
)

const (
	// maxTries since the last success, with all keys together, leaves the last of the reader's six.
	maxTries = 5
	// maxUnanswered is for a key that has never worked: a reader may refuse by dropping the link.
	maxUnanswered = 2
	formatVersion = 1
)

// pauses holds the wait after so many unanswered tries of a key that has worked before. Such a key
// is most likely still right, so its tries are spread out to outlast a spell of bad reception.
var pauses = [maxTries]time.Duration{2: time.Minute, 3: 10 * time.Minute, 4: time.Hour}

// Record is what one reader has said to the keys tried on it. It lives in a file, so that it
// outlasts the process. Deleting the file forgets everything.
type Record struct {
	path  string
	state state
}

// state is the file's JSON. Keys appear as fingerprints.
type state struct {
	Version       int    `json:"version"`
	Salt          string `json:"salt"`
	Accepted      string `json:"accepted,omitempty"`
	Tries         []try  `json:"tries,omitempty"` // since the last success
	HostHalfFirst bool   `json:"host_half_first,omitempty"`
}

type try struct {
	Key     string    `json:"key"`
	Time    time.Time `json:"time"`
	Refused bool      `json:"refused"` // otherwise no answer came
}

// RecordPath returns the file for the reader at address, which is written as AA:BB:CC:DD:EE:FF.
func RecordPath(address string) string {
	name := "ble-" + strings.ToUpper(strings.ReplaceAll(address, ":", "")) + ".json"
	return filepath.Join(cmp.Or(os.Getenv(FolderVariable), DefaultFolder), name)
}

// ReadRecord returns the record of the reader at address, which is empty if there is no file.
func ReadRecord(address string) (*Record, error) {
	r := &Record{path: RecordPath(address)}
	content, err := text.ReadFile(r.path)
	if errors.Is(err, fs.ErrNotExist) {
		r.state = state{Version: formatVersion, Salt: rand.Text()}
		return r, nil
	}
	if err != nil {
		return nil, fmt.Errorf("no key is tried, because the record of tries cannot be read: %w", err)
	}
	if json.Unmarshal([]byte(content), &r.state) != nil || r.state.Version != formatVersion || r.state.Salt == "" {
		return nil, fmt.Errorf("no key is tried, because the record of tries is damaged; if the key is right, delete %s", r.path)
	}
	return r, nil
}

// fingerprint tells a few keys apart. At 32 bits, it fits 2^96 of them.
func (r *Record) fingerprint(key Key) string {
	sum := sha256.Sum256(append([]byte(r.state.Salt), key[:]...))
	return hex.EncodeToString(sum[:4])
}

// Worked reports whether key is the one that the reader last accepted.
func (r *Record) Worked(key Key) bool { return r.state.Accepted == r.fingerprint(key) }

// Check returns nil if key may be tried now, and otherwise why not and what to do.
func (r *Record) Check(key Key, now time.Time) error {
	mark := r.fingerprint(key)
	own := slices.DeleteFunc(slices.Clone(r.state.Tries), func(t try) bool { return t.Key != mark })
	switch {
	case slices.ContainsFunc(own, func(t try) bool { return t.Refused }):
		return r.barred("the reader refused the master key, or did not prove that it has it. This key is not tried again")
	case len(r.state.Tries) >= maxTries:
		return fmt.Errorf("%d tries of a master key have failed in a row, and the sixth may lock the reader for good. "+
			"No key is tried; once you are sure of the key, delete %s", len(r.state.Tries), r.path)
	case !r.Worked(key) && len(own) >= maxUnanswered:
		return r.barred("the link broke each time that the master key was sent, which may be a refusal. This key is not tried again")
	case len(own) == 0:
		return nil
	}
	// A clock that was set back ends the pause: the count bounds the tries anyway.
	if waited := now.Sub(own[len(own)-1].Time); waited >= 0 && waited < pauses[len(own)] {
		return fmt.Errorf("the link broke %d times while the master key was checked; the next try comes after %v, or when %s is deleted",
			len(own), pauses[len(own)], r.path)
	}
	return nil
}

func (r *Record) barred(why string) error {
	return fmt.Errorf("%s, since six wrong keys lock the reader for good. Set key_file to the right key; to try this one once more, delete %s", why, r.path)
}

// Writable returns the error that Begin would most likely meet. It makes the folder if need be.
func (r *Record) Writable() error {
	folder := filepath.Dir(r.path)
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return unwritable(err)
	}
	if err := unix.Access(folder, unix.W_OK); err != nil {
		return unwritable(&fs.PathError{Op: "write to", Path: folder, Err: err})
	}
	return nil
}

func unwritable(err error) error {
	return fmt.Errorf("no key is tried, because the try cannot be recorded: %w; let pcscd write there, or name another folder in %s", err, FolderVariable)
}

// Begin puts a try of key on the disk. Only if it returns nil may the key be sent. The try counts as
// unanswered until Accept or Refuse.
func (r *Record) Begin(key Key, now time.Time) error {
	if err := r.Check(key, now); err != nil {
		return err
	}
	r.state.Tries = append(r.state.Tries, try{Key: r.fingerprint(key), Time: now.UTC().Truncate(time.Second)})
	if err := r.save(); err != nil {
		return unwritable(err)
	}
	return nil
}

// Refuse ends the try that Begin recorded, and bars its key.
func (r *Record) Refuse() error {
	r.state.Tries[len(r.state.Tries)-1].Refused = true
	return r.save()
}

// Accept ends the try that Begin recorded, and clears all tries.
func (r *Record) Accept() error {
	r.state.Accepted, r.state.Tries = r.state.Tries[len(r.state.Tries)-1].Key, nil
	return r.save()
}

// HostHalfFirst returns the order of the session key's halves that is to be tried first.
func (r *Record) HostHalfFirst() bool { return r.state.HostHalfFirst }

// SetHostHalfFirst sets what HostHalfFirst returns.
func (r *Record) SetHostHalfFirst(first bool) error {
	if first == r.state.HostHalfFirst {
		return nil
	}
	r.state.HostHalfFirst = first
	return r.save()
}

func (r *Record) save() error {
	content, err := json.MarshalIndent(r.state, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(r.path, append(content, '\n'), 0o600)
}
