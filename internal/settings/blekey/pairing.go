package blekey

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"time"

	"goifd/internal/base/atomicfile"
)

// pairingPause spares the battery of a reader that wants pairing, and leaves it free to be paired.
const pairingPause = time.Minute

// markPath names an empty file beside the record. Unlike the record, anyone may see it.
func markPath(address string) string {
	return strings.TrimSuffix(RecordPath(address), ".json") + ".unpaired"
}

// SetWantsPairing notes whether the reader at address has just asked for pairing.
func SetWantsPairing(address string, wants bool) error {
	if wants {
		return atomicfile.Write(markPath(address), nil, 0o644)
	}
	if err := os.Remove(markPath(address)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// WantsPairing reports whether the reader asked for pairing when it was last reached.
func WantsPairing(address string) bool {
	_, err := os.Stat(markPath(address))
	return err == nil
}

// AwaitsPairing reports whether it asked so lately that it should be left alone.
func AwaitsPairing(address string, now time.Time) bool {
	info, err := os.Stat(markPath(address))
	return err == nil && now.Sub(info.ModTime()).Abs() < pairingPause
}
