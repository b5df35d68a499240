package ifd

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/card/isocard"
	"goifd/internal/linux/bluez"
	"goifd/internal/settings/config"
	"goifd/virtual"
)

// slowSource is a reader with a card in slot 0 that answers after a delay.
func slowSource(t *testing.T, profile virtual.Profile, delay time.Duration, radio bool) *source {
	firmware := virtual.New(profile)
	if err := firmware.Insert(0, isocard.New(nil)); err != nil {
		t.Fatal(err)
	}
	src := direct(firmware.Interface(0))
	dial := src.dial
	src.hotplugged, src.background = false, radio
	src.dial = func(ctx context.Context, settings config.Settings, log logging.Logger) (*ccid.Link, error) {
		if radio && delay < time.Minute {
			defer time.AfterFunc(delay/4, func() { bluez.Heard(ctx) }).Stop()
		}
		select {
		case <-time.After(delay):
			return dial(ctx, settings, log)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return src
}

// startPcscd adds readers as pcscd does, with a lock for each slot, and returns which of them had a
// powered card in slot 0 when it would serve its first client.
func startPcscd(t *testing.T, sources []*source) (cards []bool) {
	h := New(logging.Logger{})
	h.loadSettings = func([]string) (config.Settings, error) { return config.Default(), nil }
	var started, threads sync.WaitGroup
	var luns []Lun
	var locks []chan struct{}
	for i, src := range sources {
		for j, lun := range luns {
			locks[j] <- struct{}{}
			_, _ = h.Attribute(lun, uint32(tagSimultaneousAccess), make([]byte, 1))
			<-locks[j]
		}
		h.resolve = func(string) (*source, error) { return src, nil }
		for slot := range src.model.Roles {
			lun, lock := Lun(i<<16|slot), make(chan struct{}, 1)
			if err := h.Open(lun, fmt.Sprint(i)); err != nil {
				t.Fatal(err)
			}
			luns, locks = append(luns, lun), append(locks, lock)
			_, _ = h.Present(lun)
			look := func() {
				lock <- struct{}{}
				defer func() { <-lock }()
				if present, _ := h.Present(lun); present {
					time.Sleep(80 * time.Millisecond)
					_, _ = h.PowerUp(lun, make([]byte, 33))
				}
			}
			started.Add(1)
			threads.Go(func() {
				look()
				started.Done()
				for h.Poll(lun, time.Hour) == nil {
					look()
				}
			})
		}
	}
	started.Wait()
	for i := range sources {
		n, _ := h.Attribute(Lun(i<<16), uint32(tagATR), make([]byte, 33))
		cards = append(cards, n > 0)
	}
	t.Cleanup(func() {
		for _, lun := range luns {
			_ = h.Close(lun)
		}
		threads.Wait()
	})
	return cards
}

func TestPcscdsStartWaitsForHealthyReadersAndLittleForSilentOnes(t *testing.T) {
	const never = time.Hour
	type reader struct {
		delay time.Duration
		radio bool
	}
	silent, healthy, slow, radio := reader{delay: never}, reader{delay: 50 * time.Millisecond}, reader{delay: 900 * time.Millisecond}, reader{1200 * time.Millisecond, true}
	many := func(before []reader, after ...reader) []reader {
		for range 40 {
			before = append(before, silent)
		}
		return append(before, after...)
	}
	for name, c := range map[string]struct {
		readers []reader
		within  time.Duration
	}{
		"healthy":               {[]reader{healthy}, 200 * time.Millisecond},
		"slow":                  {[]reader{slow}, 1200 * time.Millisecond},
		"slow, then silent":     {many([]reader{slow}), 1600 * time.Millisecond},
		"silent, then slow":     {many(nil, slow), 1600 * time.Millisecond},
		"Bluetooth":             {[]reader{radio}, 1300 * time.Millisecond},
		"silent, Bluetooth":     {many(nil, radio), 1900 * time.Millisecond},
		"Bluetooth in between":  {many([]reader{silent, radio}, healthy), 2 * time.Second},
		"Bluetooth, one absent": {[]reader{{never, true}, radio}, 2900 * time.Millisecond},
		"Bluetooth, slow":       {[]reader{{5 * time.Second, true}}, 5200 * time.Millisecond},
		"Bluetooth, asleep":     {[]reader{{never, true}}, 1600 * time.Millisecond},
		"Bluetooth, all asleep": {slices.Repeat([]reader{{never, true}}, 12), 3100 * time.Millisecond},
		"Bluetooth, all awake":  {slices.Repeat([]reader{radio}, 4), 5200 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var sources []*source
				for _, r := range c.readers {
					profile := virtual.ACR1281U("532.02")
					if r.radio {
						profile = virtual.ACR3901U()
					}
					sources = append(sources, slowSource(t, profile, r.delay, r.radio))
				}
				began := time.Now()
				for i, card := range startPcscd(t, sources) {
					if card != (c.readers[i].delay != never) {
						t.Errorf("reader %d shows a card: %v", i, card)
					}
				}
				if took := time.Since(began); took > c.within {
					t.Errorf("the start took %v", took)
				}
			})
		})
	}
}
