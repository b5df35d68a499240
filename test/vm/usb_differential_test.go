//go:build vm

package vm

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbip"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/pcsc"
)

// A step that libccid does not finish in time is only not asked of goifd, so its limit is short.
var stepLimits = map[pcscd.Bundle]time.Duration{pcscd.Libccid: 6 * time.Second, pcscd.Goifd: 30 * time.Second}

var errNotReached = errors.New("the script did not get here")

// GOIFD_DRAWS is the number of readers, and lets them draw what takes minutes. GOIFD_DRAW_SEED is
// the first one's seed.
func TestWhereverLibccidIsRightGoifdIs(t *testing.T) {
	number := func(variable, otherwise string) int {
		n, err := strconv.Atoi(cmp.Or(os.Getenv(variable), otherwise))
		if err != nil || n <= 0 {
			t.Fatalf("%s is not a positive number", variable)
		}
		return n
	}
	first, long := number("GOIFD_DRAW_SEED", "1"), os.Getenv("GOIFD_DRAWS") != ""
	var seeds []int
	for i := range number("GOIFD_DRAWS", "16") {
		seeds = append(seeds, first+i)
	}
	steps, theyPassed, wePassed := 0, 0, 0
	for batch := range slices.Chunk(seeds, len(kinds)) {
		t.Run(fmt.Sprint("from seed ", batch[0]), func(t *testing.T) {
			var theirs [][]error
			t.Run("libccid", func(t *testing.T) { _, theirs = runScripts(t, pcscd.Libccid, batch, long) })
			t.Run("goifd", func(t *testing.T) {
				drawn, ours := runScripts(t, pcscd.Goifd, batch, long)
				for i, r := range drawn[:len(theirs)] {
					for n, s := range r.script {
						they, we := theirs[i][n], ours[i][n]
						steps++
						report := t.Logf
						if they == nil {
							theyPassed++
						}
						if we == nil {
							wePassed++
						} else if they == nil || errors.Is(we, errWrongReply) {
							report = t.Errorf
						}
						if we != nil || they != nil && !errors.Is(they, errNotReached) {
							report("seed %d, %s: libccid: %v; goifd: %v\n%v", batch[i], s.name, they, we, r)
						}
					}
				}
			})
		})
	}
	t.Logf("of %d steps, libccid got %d right and goifd %d", steps, theyPassed, wePassed)
	if theyPassed < steps/2 {
		t.Error("libccid fails too much to be a measure; the readers may be beyond belief")
	}
}

// runScripts plugs in a reader for each seed, starts pcscd, and returns the outcome of every step.
func runScripts(t *testing.T, driver pcscd.Bundle, seeds []int, long bool) (drawn []*drawnReader, outcomes [][]error) {
	options := pcscd.Options{Bundles: []pcscd.Bundle{driver}}
	for _, seed := range seeds {
		r := draw(seed, long)
		testutil.Must(t, r.insert())
		usbip.Plug(t, r.device)
		drawn = append(drawn, r)
		outcomes = append(outcomes, slices.Repeat([]error{errNotReached}, len(r.script)))
		options.USB = append(options.USB, bundle.Reader{ID: r.profile.ID, Name: "Drawn"})
		options.Settings += r.settings
	}
	pcscd.Start(t, options)
	names := pcscd.Readers(t, "")
	var clients sync.WaitGroup
	for i, r := range drawn {
		clients.Go(func() { r.runScript(names, stepLimits[driver], outcomes[i]) })
	}
	clients.Wait()
	return drawn, outcomes
}

// runScript gives up at a step that takes too long, and leaves it to end with pcscd.
func (r *drawnReader) runScript(names []string, limit time.Duration, outcomes []error) {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return !strings.Contains(name, r.profile.Serial) || !strings.Contains(name, r.profile.Interfaces[0].Name)
	})
	if len(names) <= r.slot {
		outcomes[0] = errors.New("pcscd does not list the reader")
		return
	}
	ctx, err := pcsc.Establish()
	if err != nil {
		outcomes[0] = err
		return
	}
	v := &visit{drawnReader: r, name: names[r.slot], ctx: ctx}
	for n, s := range r.script {
		ended := make(chan error, 1)
		go func() { ended <- s.run(v) }()
		select {
		case outcomes[n] = <-ended:
		case <-time.After(limit + s.takes):
			outcomes[n] = fmt.Errorf("it took over %v", limit+s.takes)
			go func() { _ = errors.Join(<-ended, ctx.Release()) }() // both fail once pcscd is gone
			return
		}
	}
	v.disconnect()
	_ = ctx.Release() // the outcomes do not depend on it
}
