//go:build vm

package vm

import (
	"fmt"
	"sync"
	"syscall"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/tool/pcsc"
	"goifd/readers"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// Each start resumes the readers, whose notices then meet pcscd's first power-on.
func TestTheFirstClientAfterEachOfFiftyStartsReadsTheCards(t *testing.T) {
	if (usbdev.Options{}).Timing.OrDefault() != *lifelike.Real() {
		t.Fatal("the readers here are not lifelike")
	}
	dual := virtual.ACR1281U("532.02")
	dual.SharedMode = true
	cards := map[*virtual.Firmware][]*isocard.Card{}
	for i, profile := range []virtual.Profile{dual, virtual.ACM1281U(), virtual.ACR3901U(), virtual.Jinmuyu("MR801"), virtual.MR800()} {
		profile.Serial = fmt.Sprint("unit", i)
		firmware := virtual.New(profile)
		for _, in := range profile.Interfaces {
			for _, slot := range in.Slots {
				if slot.Missing || slot.Role == readers.Controller {
					continue // they come last
				}
				card := isocard.New(nil)
				if slot.Role == readers.Contactless {
					card = isocard.NewContactless(testutil.Hex(suite.UID))
				}
				testutil.Must(t, firmware.Insert(len(cards[firmware]), card))
				cards[firmware] = append(cards[firmware], card)
			}
		}
		usbip.Plug(t, usbdev.Of(firmware, usbdev.Options{}))
	}

	d := pcscd.Prepare(t, pcscd.Options{})
	for start := 1; start <= 50 && !t.Failed(); start++ {
		d.Start(t)
		var clients []*firstClient
		for firmware, inSlots := range cards {
			names := suite.Find(t, firmware.Profile().Serial, firmware).Slots
			for slot, card := range inSlots {
				clients = append(clients, &firstClient{reader: names[slot], card: card})
			}
		}
		// Step by step, for the crash that pcsc.Context describes.
		for _, step := range []func(*firstClient){(*firstClient).connect, (*firstClient).charge} {
			var running sync.WaitGroup
			for _, c := range clients {
				running.Go(func() { step(c) })
			}
			running.Wait()
		}
		for _, c := range clients {
			if c.leave(); c.err != nil {
				t.Errorf("start %d, %s: %v", start, c.reader, c.err)
			}
		}
		signal := []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[start%2]
		if start%10 == 1 {
			signal = syscall.SIGINT // the slow way, which powers the cards off
		}
		d.Stop(t, signal)
	}
	if lines := d.LogLines("goifd"); len(lines) > 0 {
		t.Errorf("logged %q", lines)
	}
}

// firstClient neither waits for the card nor tries twice.
type firstClient struct {
	reader     string
	card       *isocard.Card
	ctx        *pcsc.Context
	connection *pcsc.Card
	err        error
}

func (c *firstClient) connect() {
	if c.ctx, c.err = pcsc.Establish(); c.err == nil {
		c.connection, c.err = c.ctx.Connect(c.reader, pcsc.Shared, pcsc.AnyProtocol)
	}
}

func (c *firstClient) charge() {
	if c.err == nil {
		c.err = charge(c.connection, c.card)
	}
}

func (c *firstClient) leave() {
	if c.connection != nil {
		_ = c.connection.Disconnect(pcsc.Leave) // or else pcscd resets the card
	}
	if c.ctx != nil {
		_ = c.ctx.Release()
	}
}
