//go:build bench

package usb

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	"goifd/test/bench"
	"goifd/test/internal/suite"
)

// TestProfileOfAnAPDU shows where pcscd's time goes: on the client's own thread, or on the others,
// which for goifd are those of Go's runtime.
func TestProfileOfAnAPDU(t *testing.T) {
	for _, load := range paces {
		profileAPDU(t, realPace(), load, 16)
	}
	for _, size := range []int{16, 255} {
		profileAPDU(t, lifelike.Instant(), pace{name: "instant", count: 200}, size)
	}
}

func profileAPDU(t testing.TB, timing *lifelike.Timing, load pace, size int) {
	command, reply := suite.Echo(isocard.Pattern(size))
	figures := map[pcscd.Bundle]*[4]bench.Samples{pcscd.Goifd: {}, pcscd.Libccid: {}}
	bench.Scoped(t, func(t testing.TB) {
		plugTimed(t, profiles[0], timing, 0)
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
			for i, sum := range []float64{
				bench.Microseconds(client.CPU), float64(client.WakeUps),
				bench.Microseconds(all.CPU - client.CPU), float64(all.WakeUps - client.WakeUps),
			} {
				figures[driver][i] = append(figures[driver][i], sum/float64(load.count))
			}
		})
	})
	for _, driver := range drivers[:2] {
		f := figures[driver]
		fmt.Printf("%d bytes, %s, %-7s for an APDU: client's thread %4.0f µs, %.1f wake-ups; others %4.0f µs, %.1f wake-ups\n",
			size, load.name, driver, f[0].Median(), f[1].Median(), f[2].Median(), f[3].Median())
	}
}

// TestProfileOfALaunch parts pcscd's start at the reader's first command. Before it, pcscd loads the driver.
func TestProfileOfALaunch(t *testing.T) {
	faults := plugTimed(t, profiles[0], realPace(), 0).device.Faults(0)
	command, reply := suite.Echo(isocard.Pattern(16))
	loading, talking := map[pcscd.Bundle]bench.Samples{}, map[pcscd.Bundle]bench.Samples{}
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		d := pcscd.Prepare(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}})
		began, before, first := time.Now(), faults.Stats().Commands, make(chan time.Time, 1)
		go func() {
			for faults.Stats().Commands == before && t.Context().Err() == nil {
				time.Sleep(5 * time.Millisecond)
			}
			first <- time.Now()
		}()
		bench.Scoped(t, func(t testing.TB) {
			d.Start(t)
			pcscd.ExpectBytes(t, pcscd.Connect(t, pcscd.WaitReaders(t, "", slotCount(profiles[0]))[0]), command, reply)
			loaded := <-first
			loading[driver] = append(loading[driver], bench.Microseconds(loaded.Sub(began))/1000)
			talking[driver] = append(talking[driver], bench.Microseconds(time.Since(loaded))/1000)
		})
		d.Stop(t, syscall.SIGTERM)
	})
	for _, driver := range drivers {
		fmt.Printf("pcscd's start, %-7s %4.0f ms to the first command, %4.0f ms more to the first reply\n",
			driver, loading[driver].Median(), talking[driver].Median())
	}
}
