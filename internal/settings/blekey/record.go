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
	// maxUnanswered holds even for a key that has worked: another host may have changed it, and a
	// reader may refuse by silence or by dropping the link.
	maxUnanswered = 2
	// maxRejections leaves room for one wrong guess at the session key, and one mishap.
	maxRejections = 3
	formatVersion = 1
)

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
	Rejections    int    `json:"rejections,omitempty"` // errors 08h since the last sound link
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
	if json.Unmarshal([]byte(content), &r.state) != nil || r.state.Version != formatVersion || r.state.Salt == "" || r.state.Rejections < 0 {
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

// Check returns nil if key may be tried, and otherwise why not and what to do. Time lifts no bar.
func (r *Record) Check(key Key) error {
	mark := r.fingerprint(key)
	own := slices.DeleteFunc(slices.Clone(r.state.Tries), func(t try) bool { return t.Key != mark })
	switch failures := len(r.state.Tries) + r.state.Rejections; {
	case slices.ContainsFunc(own, func(t try) bool { return t.Refused }):
		return r.barred("the reader refused the master key, or did not prove that it has it. This key is not tried again")
	case r.state.Rejections >= maxRejections:
		return fmt.Errorf("the reader answered %d encrypted commands with error 08h (authentication failed), which may count towards locking it for good. "+
			"It is not dialled again; to try once more, delete %s", r.state.Rejections, r.path)
	case failures >= maxTries:
		return fmt.Errorf("%d tries of a master key have failed in a row, and the sixth may lock the reader for good. "+
			"No key is tried; once you are sure of the key, delete %s", failures, r.path)
	case len(own) >= maxUnanswered:
		return r.barred("the master key drew no answer twice in a row, which may be a refusal. This key is not tried again")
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
// unanswered until Accept, Refuse or Withdraw.
func (r *Record) Begin(key Key, now time.Time) error {
	if err := r.Check(key); err != nil {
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

// Withdraw forgets the try that Begin recorded, for a reader that said that it did not judge the key.
func (r *Record) Withdraw() error {
	r.state.Tries = r.state.Tries[:len(r.state.Tries)-1]
	return r.save()
}

// Reject counts an error 08h to an encrypted command. Accept does not clear these, since each
// redial starts with a success.
func (r *Record) Reject() error {
	r.state.Rejections++
	return r.save()
}

// ClearRejections is for a link that has proved sound.
func (r *Record) ClearRejections() error {
	if r.state.Rejections == 0 {
		return nil
	}
	r.state.Rejections = 0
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
