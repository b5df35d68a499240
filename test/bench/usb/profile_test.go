//go:build bench

package usb

import (
	"fmt"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/test/bench"
	"goifd/test/internal/suite"
)

// TestProfile shows where pcscd's time goes: on the client's own thread, or on the others, which for
// goifd are those of Go's runtime.
func TestProfile(t *testing.T) {
	plugTimed(t, profiles[0], realPace(), 0)
	command, reply := suite.Echo(isocard.Pattern(16))
	for _, load := range paces {
		bench.TakeTurns(t, drivers[:2], func(t testing.TB, driver pcscd.Bundle) {
			d, slots := start(t, driver, slotCount(profiles[0]))
			idle := bench.Threads(t, d.PID())
			card := pcscd.Connect(t, slots[0])
			bench.Exchange(t, card, command, reply, 20)
			time.Sleep(200 * time.Millisecond)
			before := bench.Threads(t, d.PID())
			load.run(t, card, command, reply)
			var client, all bench.Thread
			for name, after := range bench.Threads(t, d.PID()) {
				used := bench.Thread{CPU: after.CPU - before[name].CPU, WakeUps: after.WakeUps - before[name].WakeUps}
				if _, old := idle[name]; !old && used.CPU > client.CPU {
					client = used
				}
				all.CPU, all.WakeUps = all.CPU+used.CPU, all.WakeUps+used.WakeUps
			}
			n := float64(load.count)
			fmt.Printf("%s, %-7s for an APDU: client's thread %4.0f µs, %.1f wake-ups; others %4.0f µs, %.1f wake-ups\n",
				load.name, driver, bench.Microseconds(client.CPU)/n, float64(client.WakeUps)/n,
				bench.Microseconds(all.CPU-client.CPU)/n, float64(all.WakeUps-client.WakeUps)/n)
		})
	}
}
