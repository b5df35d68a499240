//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/testutil"
)

// CPUTime returns the scheduler's nanosecond count for all threads of a process, ended ones included.
func CPUTime(t testing.TB, pid int) time.Duration {
	const schedulerClock = 2 // as clock_getcpuclockid builds it
	var now unix.Timespec
	testutil.Must(t, unix.ClockGettime(int32(^pid<<3|schedulerClock), &now))
	return time.Duration(now.Nano())
}

// Thread is what the scheduler has counted for one thread.
type Thread struct {
	CPU     time.Duration
	WakeUps int // how often it has been put on a processor
}

// Threads returns the living threads of a process, by their folders in /proc.
func Threads(t testing.TB, pid int) map[string]Thread {
	folders, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	testutil.Must(t, err)
	threads := map[string]Thread{}
	for _, folder := range folders {
		text, err := os.ReadFile(folder + "/schedstat")
		if err != nil {
			continue // it has just ended
		}
		var thread Thread
		var waited int
		_, err = fmt.Sscan(string(text), &thread.CPU, &waited, &thread.WakeUps)
		testutil.Must(t, err)
		threads[folder] = thread
	}
	return threads
}

// WakeUps returns the sum over the threads of a process.
func WakeUps(t testing.TB, pid int) (sum int) {
	for _, thread := range Threads(t, pid) {
		sum += thread.WakeUps
	}
	return sum
}

// Resident returns the resident memory of a process in KB, counted page by page.
func Resident(t testing.TB, pid int) (kb float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
	testutil.Must(t, err)
	_, rest, _ := strings.Cut(string(text), "\nRss:")
	_, err = fmt.Sscan(rest, &kb)
	testutil.Must(t, err)
	return kb
}
