//go:build bench

package bench

import (
	"fmt"
	"log"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"goifd/ccid"
	"goifd/ifd"
	"goifd/internal/base/logging"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
)

const deviceVariable = "GOIFD_BENCH_DEVICE"

// Allocations prints the row of heap allocations for a device whose slot 0 holds a test card.
// pcscd cannot tell the count, and this process has the firmware's, so the driver runs in a child.
func Allocations(t *testing.T, transport, device string) {
	self, err := os.Executable()
	testutil.Must(t, err)
	t.Setenv(deviceVariable, device)
	t.Setenv("GOIFD_CONFIG", os.DevNull)
	row := NewRow(transport+": heap allocations for an APDU", pcscd.Goifd)
	for range Rounds(t) {
		count, err := strconv.ParseFloat(strings.TrimSpace(pcscd.Run(t, self)), 64)
		testutil.Must(t, err)
		row.Add(string(pcscd.Goifd), count)
	}
	row.AtMost(0)
}

// Start must come first in TestMain. In the child of Allocations it does not return.
func Start() {
	device := os.Getenv(deviceVariable)
	if device == "" {
		// The firmware and the clients block in system calls; spare Ps keep them from queueing for one.
		runtime.GOMAXPROCS(32)
		return
	}
	check := func(_ int, err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	h := ifd.New(logging.Logger{})
	command, reply := []byte{0x80, 0xE0, 0, 0, 16}, make([]byte, ccid.MaxAPDU)
	check(0, h.Open(0, device))
	check(h.PowerUp(0, reply))
	check(0, h.SetProtocol(0, ccid.T1))
	const batch = 100
	allocations := testing.AllocsPerRun(1, func() { // it runs once more first, to warm up
		for range batch {
			check(h.Transmit(0, ccid.T1, command, reply))
		}
	})
	check(0, h.Close(0))
	fmt.Println(allocations / batch)
	os.Exit(0)
}
