package private

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

func (p *plan) logPath() string { return cmp.Or(p.Log, defaultLog) }

// openLog replaces nothing but an earlier log, since a slip of the hand may name a card.
func openLog(path string) (*os.File, error) {
	if info, err := os.Stat(path); err == nil {
		for _, stream := range []*os.File{os.Stderr, os.Stdout} {
			if own, err := stream.Stat(); err == nil && os.SameFile(info, own) { // opened anew, it would lose its place
				fd, err := unix.FcntlInt(stream.Fd(), unix.F_DUPFD_CLOEXEC, 0)
				return os.NewFile(uintptr(fd), path), err
			}
		}
		if info.Mode().IsRegular() && info.Size() > 0 && !isLog(path) {
			return nil, fmt.Errorf("--log would overwrite %s, which is no log of pcscd's; name another file", path)
		}
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
}

// isLog reports whether a file starts as pcscd's lines do, with the microseconds since the last.
func isLog(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, 16)) // what cannot be read does not match
	return regexp.MustCompile(`^\d{8} `).Match(start)
}

// withLog adds the end of pcscd's log to an error.
func (p *plan) withLog(err error) error {
	if info, statErr := os.Stat(p.logPath()); statErr != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return err
	}
	log, _ := os.ReadFile(p.logPath()) // the error is worth more than the log
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	return fmt.Errorf("%w; pcscd logged:\n%s", err, strings.Join(lines[max(0, len(lines)-20):], "\n"))
}
