//go:build bench

package usb

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	wire "goifd/internal/wire/fwmsg"
	"goifd/test/bench"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

func TestIdle(t *testing.T) {
	const window = 2 * time.Second
	profile := profiles[0]
	commands := bench.NewRow(profile.Model.Name+", idle: commands a second", drivers...)
	wakeUps := bench.NewRow(profile.Model.Name+", idle: pcscd's wake-ups a second", drivers...)
	faults := plug(t, profile).device.Faults(0)
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		d, _ := start(t, driver, slotCount(profile))
		time.Sleep(700 * time.Millisecond) // for the start's last work
		sent, woken := faults.Stats().Commands, bench.WakeUps(t, d.PID())
		time.Sleep(window)
		wakeUps.Add(string(driver), float64(bench.WakeUps(t, d.PID())-woken)/window.Seconds())
		commands.Add(string(driver), float64(faults.Stats().Commands-sent)/window.Seconds())
	})
	commands.AtMost(0)
	wakeUps.ExcessAtMost(1)
}

func TestMemory(t *testing.T) {
	const further = 6
	first := bench.NewRow("pcscd's resident memory with one reader, KB", drivers...)
	each := bench.NewRow("pcscd's resident memory for each further reader, KB", drivers...)
	plug(t, virtual.ACR3901U(), 0)
	for i := range further {
		profile := virtual.ACR3901U()
		profile.Serial = fmt.Sprint("further", i)
		plug(t, profile, 0)
	}
	command, reply := suite.Echo(isocard.Pattern(255))
	resident := func(t testing.TB, driver pcscd.Bundle, readers int, env ...string) (kb float64) {
		bench.Scoped(t, func(t testing.TB) {
			d, slots := start(t, driver, readers, env...)
			// One client at a time, since pcscd's own buffers for a client outweigh a reader.
			for _, slot := range slots {
				bench.Scoped(t, func(t testing.TB) { bench.Exchange(t, pcscd.Connect(t, slot), command, reply, 20) })
			}
			kb = bench.Resident(t, d.PID())
		})
		return kb
	}
	bench.TakeTurns(t, drivers, func(t testing.TB, driver pcscd.Bundle) {
		one := resident(t, driver, 1, "PCSCLITE_FILTER_IGNORE_READER_NAMES=further")
		first.Add(string(driver), one)
		each.Add(string(driver), (resident(t, driver, 1+further)-one)/further)
	})
	first.ExcessAtMost(6.5 * 1024)
	each.AtMost(256)
}

func TestSixteenSlots(t *testing.T) {
	const slots, count = 16, 960
	const alone, busy, stuck = "one slot", "16 slots busy", "15 others stuck"
	cpu := bench.NewRow("goifd: pcscd's CPU time for an APDU, µs", busy, alone)
	trip := bench.NewRow("goifd: round trip beside slow readers, µs", stuck, alone)

	// Two interfaces each, because the slots of one interface take turns in the reader itself.
	var faults []*fault.Injector
	for range slots / 2 {
		r := plug(t, virtual.ACM1281U(), 0, 1)
		faults = append(faults, r.device.Faults(0), r.device.Faults(1))
	}
	d, names := start(t, pcscd.Goifd, slots)
	command, reply := suite.Echo(isocard.Pattern(16))
	var cards []*pcsc.Card
	for _, name := range names {
		cards = append(cards, pcscd.Connect(t, name))
		bench.Exchange(t, cards[len(cards)-1], command, reply, 10)
	}
	slowCommand, slowReply := suite.Echo([]byte{1})
	for _, f := range faults {
		f.Script(fault.Fault{Kind: fault.Hang, On: wire.XfrBlock, Times: fault.Always, Match: func(m []byte) bool {
			return len(wire.Message(m).Data()) == len(slowCommand)
		}})
	}

	bench.TakeTurns(t, []string{alone, busy, stuck}, func(t testing.TB, turn string) {
		var clients sync.WaitGroup
		before := bench.CPUTime(t, d.PID())
		switch turn {
		case alone:
			trip.Add(turn, bench.Exchange(t, cards[0], command, reply, count).Median())
		case busy:
			for _, card := range cards {
				clients.Go(func() { bench.Exchange(t, card, command, reply, count/slots) })
			}
		case stuck:
			for _, card := range cards[1:] {
				clients.Go(func() { bench.Exchange(t, card, slowCommand, slowReply, 1) })
			}
			testutil.Eventually(t, "the others are stuck", func() bool {
				n := 0
				for _, f := range faults {
					n += f.Outstanding()
				}
				return n == slots-1
			})
			trip.Add(turn, bench.Exchange(t, cards[0], command, reply, count).Median())
			for _, f := range faults {
				f.Release()
			}
		}
		clients.Wait()
		cpu.Add(turn, bench.Microseconds(bench.CPUTime(t, d.PID())-before)/count)
	})
	cpu.RatioAtMost(1.2)
	trip.RatioAtMost(1.2) // no delay, within the machine's noise
}
