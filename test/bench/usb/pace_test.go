//go:build bench

package usb

import (
	"syscall"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	"goifd/internal/tool/pcsc"
	"goifd/test/bench"
	"goifd/test/internal/suite"
)

// realPace is the main case: a real card takes its time, in which a driver's threads go to sleep and must be woken.
func realPace() *lifelike.Timing {
	timing := lifelike.Real()
	timing.APDU = 15 * time.Millisecond
	// The same for every driver, so that luck is no part of a ratio.
	timing.PowerOn, timing.PowerOnSpread = timing.PowerOn+timing.PowerOnSpread/2, 0
	return timing
}

// pace is how a client sends its APDUs.
type pace struct {
	name     string
	count    int
	pause    time.Duration
	cpuLimit float64
}

var paces = []pace{{"in a run", 60, 0, 1}, {"100 ms apart", 20, 100 * time.Millisecond, 1.2}}

func (p pace) run(t testing.TB, card *pcsc.Card, command, reply []byte) (trips bench.Samples) {
	for range p.count {
		trips = append(trips, bench.Exchange(t, card, command, reply, 1)...)
		time.Sleep(p.pause)
	}
	return trips
}

func TestRealPace(t *testing.T) {
	profile := profiles[0]
	var cpu, trip []*bench.Row
	for _, p := range paces {
		what := profile.Model.Name + ", a card that takes 15 ms, APDUs " + p.name
		cpu = append(cpu, bench.NewRow(what+": pcscd's CPU time, µs", drivers...))
		trip = append(trip, bench.NewRow(what+": round trip, µs", drivers...))
	}
	plugTimed(t, profile, realPace(), 0)
	command, reply := suite.Echo(isocard.Pattern(16))
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		d, slots := start(t, driver, slotCount(profile))
		card := pcscd.Connect(t, slots[0])
		bench.Exchange(t, card, command, reply, 30) // QEMU translates code when it first runs
		for i, p := range paces {
			before := bench.CPUTime(t, d.PID())
			trip[i].Add(string(driver), p.run(t, card, command, reply).Median())
			cpu[i].Add(string(driver), bench.Microseconds(bench.CPUTime(t, d.PID())-before)/float64(p.count))
		}
	})
	for i, p := range paces {
		cpu[i].RatioAtMost(p.cpuLimit)
		trip[i].RatioAtMost(1)
	}
}

// pcscd ends when it is idle, so programs meet its start every day.
func TestStart(t *testing.T) {
	profile := profiles[0]
	row := bench.NewRow(profile.Model.Name+", lifelike, from pcscd's start to the first reply of a card that is in: µs", drivers...)
	plugTimed(t, profile, realPace(), 0)
	command, reply := suite.Echo(isocard.Pattern(16))
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		d := pcscd.Prepare(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}})
		var took bench.Samples
		for range 3 {
			bench.Scoped(t, func(t testing.TB) {
				began := time.Now()
				d.Start(t)
				pcscd.ExpectBytes(t, pcscd.Connect(t, pcscd.WaitReaders(t, "", slotCount(profile))[0]), command, reply)
				took = append(took, bench.Microseconds(time.Since(began)))
			})
			d.Stop(t, syscall.SIGTERM)
		}
		row.Add(string(driver), took.Median())
	})
	row.RatioAtMost(1)
}
