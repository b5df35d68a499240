// Package soak runs many clients through pcscd while readers fail, cards change and pcscd restarts.
package soak

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
)

// hangLimit is far above any bound of the driver's under the soak's settings.
const hangLimit = 90 * time.Second

// warmUpKB is what pcscd may gain with no leak: the driver's heap up to the 2 MB at which it is
// collected, and what the first collection sets up.
const warmUpKB = 2048 + 1024

// flawsLast lets a few commands cross a line that delays.
const flawsLast = 4 * time.Second

type run struct {
	t       *testing.T
	daemon  *pcscd.Daemon
	readers []*Reader
	clients []*client
	random  *rand.Rand

	answered, failed                atomic.Int64
	swaps, replugs, restarts, flaws int
}

// fromEnv reads GOIFD_SOAK, the number of APDUs, or GOIFD_SOAK_SEED.
func fromEnv(t *testing.T, name string, otherwise int) int {
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.Atoi(text)
	if err != nil || n <= 0 {
		t.Fatalf("%s=%s is not a positive number", name, text)
	}
	return n
}

// Run drives two clients on each reader until so many APDUs are answered. Restarts come in the first
// tenth, so that one process is measured from there to the end.
func Run(t *testing.T, apdus int, readers ...*Reader) {
	apdus = fromEnv(t, "GOIFD_SOAK", apdus)
	seed := uint64(fromEnv(t, "GOIFD_SOAK_SEED", 1))
	r := &run{t: t, readers: readers, random: rand.New(rand.NewPCG(seed, 0))}
	options := pcscd.Options{Settings: "timeout = \"2s\"\n"}
	for _, reader := range readers {
		if reader.entry.Device != "" {
			options.Readers = append(options.Readers, reader.entry)
		}
		for slot := range 2 {
			c := &client{run: r, reader: reader, slot: slot}
			r.clients = append(r.clients, c)
			c.swap()
		}
	}
	r.daemon = pcscd.Start(t, options)

	r.drive(apdus/20, seed, true)
	r.drive(apdus/10, seed+100, false)
	early := r.settle()
	r.drive(apdus, seed+200, false)
	late := r.settle()

	struck := 0
	for _, reader := range readers {
		struck += reader.faults.Stats().Struck
	}
	t.Logf("%d APDUs answered and %d failed, under %d faults, %d states of a line, %d swaps, %d replugs and %d restarts",
		r.answered.Load(), r.failed.Load(), struck, r.flaws, r.swaps, r.replugs, r.restarts)
	t.Logf("pcscd at a tenth: %v; at the end: %v", early, late)
	if late.files != early.files || late.threads > early.threads+4 || late.privateKB > early.privateKB+warmUpKB {
		t.Error("pcscd grew")
	}
	if lines := r.daemon.LogLines("internal error"); len(lines) > 0 {
		t.Error(lines)
	}
	if r.failed.Load() > r.answered.Load()/10 {
		t.Error("too many APDUs failed")
	}
}

// drive runs the clients, and disturbs them, until the count of answers reaches the target.
func (r *run) drive(target int, seed uint64, restarts bool) {
	for i, reader := range r.readers {
		reader.faults.Random(seed+uint64(i), faultRate, reader.mix...)
	}
	var quit atomic.Bool
	var clients sync.WaitGroup
	for _, c := range r.clients {
		c.progress()
		clients.Go(func() { c.work(&quit) })
	}
	defer clients.Wait()
	defer quit.Store(true)

	var flawedAt time.Time
	from := int(r.answered.Load())
	step := min(max((target-from)/12, 1), 250)
	for n, next := 0, from+step; int(r.answered.Load()) < target; time.Sleep(time.Millisecond) {
		for _, c := range r.clients {
			if c.silence() > hangLimit || r.t.Failed() || !r.daemon.Running() {
				r.daemon.Stop(r.t, syscall.SIGKILL) // frees the clients
				r.t.Fatalf("stopped; %s slot %d last had an answer %v ago", c.reader.name, c.slot, c.silence())
			}
		}
		if time.Since(flawedAt) > flawsLast { // by the clock, since a slow line answers little
			flawedAt = time.Now()
			r.spoilLines()
		}
		if int(r.answered.Load()) >= next {
			n, next = n+1, next+step
			r.disturb(n, restarts)
		}
	}
}

func (r *run) spoilLines() {
	for _, reader := range r.readers {
		if reader.line != nil {
			reader.line.SetFlaws(drawFlaws(r.random))
			r.flaws++
		}
	}
}

func (r *run) disturb(n int, restarts bool) {
	switch {
	case restarts && n%4 == 0:
		r.daemon.Stop(r.t, []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[r.restarts%2])
		r.daemon.Start(r.t)
		r.restarts++
	case n%5 == 0:
		r.readers[r.random.IntN(len(r.readers))].replug()
		r.replugs++
	default:
		r.clients[r.random.IntN(len(r.clients))].swap()
		r.swaps++
	}
}

// settle ends the faults, checks that every slot works, and measures pcscd at rest.
func (r *run) settle() usage {
	for _, reader := range r.readers {
		reader.faults.Clear()
		if reader.line != nil {
			reader.line.SetFlaws(serialport.Flaws{})
		}
	}
	for _, c := range r.clients {
		testutil.Eventually(r.t, fmt.Sprintf("%s slot %d works", c.reader.name, c.slot), c.debit)
		c.disconnect()
	}
	time.Sleep(500 * time.Millisecond) // for pcscd to end the clients' threads
	return measure(r.t, r.daemon.PID())
}
