//go:build bench

package usb

import (
	"fmt"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	wire "goifd/internal/wire/fwmsg"
	"goifd/test/bench"
	"goifd/test/internal/suite"
)

func TestInstantReader(t *testing.T) {
	for _, profile := range profiles {
		t.Run(profile.Model.Key, func(t *testing.T) {
			type load struct {
				bytes, batch int
				cpu, trip    *bench.Row
			}
			loads := []load{{bytes: 16, batch: 100}, {bytes: 255, batch: 50}}
			if slotCount(profile) > 1 {
				loads = append(loads, load{bytes: 32 << 10, batch: 1})
			}
			for i, l := range loads {
				what := fmt.Sprintf("%s, an APDU of %d bytes each way", profile.Model.Name, l.bytes)
				loads[i].cpu = bench.NewRow(what+": pcscd's CPU time, µs", drivers...)
				loads[i].trip = bench.NewRow(what+": round trip, µs", drivers...)
			}
			plug(t, profile, 0)
			bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
				d, slots := start(t, driver, slotCount(profile))
				card := pcscd.Connect(t, slots[0])
				for _, l := range loads {
					command, reply := suite.Echo(isocard.Pattern(l.bytes))
					bench.Exchange(t, card, command, reply, l.batch) // QEMU translates code when it first runs
					before := bench.CPUTime(t, d.PID())
					var trips bench.Samples
					for began := time.Now(); time.Since(began) < 600*time.Millisecond; {
						trips = append(trips, bench.Exchange(t, card, command, reply, l.batch)...)
					}
					l.cpu.Add(string(driver), bench.Microseconds(bench.CPUTime(t, d.PID())-before)/float64(len(trips)))
					l.trip.Add(string(driver), trips.Median())
				}
			})
			for _, l := range loads {
				l.cpu.RatioAtMost(0.8)
				l.trip.RatioAtMost(0.9)
			}
		})
	}
}

func TestArrival(t *testing.T) {
	t.Run("lifelike", func(t *testing.T) { arrival(t, "lifelike", realPace()) })
	t.Run("instant", func(t *testing.T) { arrival(t, "instant", lifelike.Instant()) })
}

func arrival(t *testing.T, kind string, timing *lifelike.Timing) {
	profile := profiles[0]
	what := profile.Model.Name + ", " + kind + ", from a card's arrival to the first reply"
	commands, times := bench.NewRow(what+": CCID commands", drivers...), bench.NewRow(what+": µs", drivers...)
	r := plugTimed(t, profile, timing)
	command, reply := suite.Echo(isocard.Pattern(16))
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		_, slots := start(t, driver, slotCount(profile))
		var counts, took bench.Samples
		var before int
		arriving := func() {
			// Midway between two polls. Else the last removal, which came at one, and the driver's own
			// speed since then would decide how long the notice waits.
			time.Sleep(timing.UntilNotice() + timing.Interval/2)
			before = r.device.Faults(0).Stats().Commands
		}
		answered := func() {
			// A peer's polling of the SAM slot is not for this card.
			all, count := r.device.Faults(0).Commands(), 0
			for _, m := range all[len(all)-(r.device.Faults(0).Stats().Commands-before):] {
				if wire.Message(m).Slot() == 0 {
					count++
				}
			}
			counts = append(counts, float64(count))
		}
		for range 8 {
			took = append(took, bench.Microseconds(bench.Arrival(t, r.Firmware, slots[0], isocard.New(nil), command, reply, arriving, answered)))
		}
		commands.Add(string(driver), counts[1:].Median()) // the first warms up
		times.Add(string(driver), took[1:].Median())
	})
	commands.AtMost(4)
	times.RatioAtMost(0.9)
}

func TestAllocations(t *testing.T) {
	r := plug(t, profiles[0], 0)
	bench.Allocations(t, "USB", "usb:072f/2224:libudev:0:"+r.port.Node)
}
