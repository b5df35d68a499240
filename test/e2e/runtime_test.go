package e2e

import (
	"fmt"
	"os"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
)

// Slack on any other thread would make the driver's timeouts late. The monitor is the one thread of Go's
// runtime that naps with nanosleep, so this also fails if a new Go makes its threads in another order.
func TestOnlyGosMonitorThreadHasTimerSlack(t *testing.T) {
	reader := newDoor(t)
	d := pcscd.Start(t, reader.options())
	card := reader.connect(t)
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", d.PID()))
	noError(t, err)
	var slack []string
	for _, thread := range threads {
		if ns, _ := os.ReadFile("/proc/" + thread.Name() + "/timerslack_ns"); string(ns) == "25000000\n" { // a client's thread may have ended
			slack = append(slack, thread.Name())
		}
	}
	if len(slack) != 1 {
		t.Fatalf("of %d threads, %q have the slack", len(threads), slack)
	}
	napping := regexp.MustCompile(fmt.Sprintf("^%d ", unix.SYS_NANOSLEEP))
	testutil.Eventually(t, "that thread naps after a call", func() bool {
		pcscd.Expect(t, card, "80 D2 00 00 01 55", "55 90 00")
		call, err := os.ReadFile("/proc/" + slack[0] + "/syscall")
		noError(t, err)
		return napping.Match(call)
	})
}
