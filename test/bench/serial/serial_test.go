//go:build bench

// Package serial measures goifd on a pseudo-terminal whose bytes take the time that they take on a
// wire. No other driver serves this reader.
package serial

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/test/bench"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

func TestMain(m *testing.M) {
	bench.Start()
	pcscd.Main(m)
}

const goifd = "goifd"

func newPort(t *testing.T, options serialport.Options) *serialport.Port {
	options.Timing = lifelike.Instant()
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty"), virtual.New(virtual.ACR1281S()).Interface(0), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(port.Close)
	return port
}

func start(t *testing.T, options serialport.Options) (*serialport.Port, suite.Reader) {
	port := newPort(t, options)
	pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Gate", Device: "serial:" + port.Path()}}})
	return port, suite.Find(t, "Gate", port.Faults().Firmware())
}

func TestThroughput(t *testing.T) {
	const (
		wire          = "the wire"
		framing, ack  = 13, 4 // STX, the CCID header, the checksum and ETX; the status frame
		bytesInSecond = 230400 / 10
		count         = 20
	)
	_, r := start(t, serialport.Options{Paced: true})
	r.Insert(t, 0)
	card := pcscd.Connect(t, r.Slots[0])
	command, reply := suite.Echo(isocard.Pattern(255))
	row := bench.NewRow("Serial at 230400 baud: APDUs of 255 bytes each way a second", goifd, wire)
	for range bench.Rounds(t) {
		began := time.Now()
		bench.Exchange(t, card, command, reply, count)
		row.Add(goifd, count/time.Since(began).Seconds())
		row.Add(wire, bytesInSecond/float64(framing+len(command)+ack+framing+len(reply)))
	}
	row.RatioAtLeast(0.85)
}

func TestArrival(t *testing.T) {
	_, r := start(t, serialport.Options{Paced: true})
	uid := testutil.Hex(suite.UID)
	row := bench.NewRow("Serial, from a card's arrival to its UID: ms", goifd)
	for range bench.Rounds(t) {
		var took bench.Samples
		for range 9 {
			d := bench.Arrival(t, r.Firmware, r.Slots[0], isocard.NewContactless(uid),
				testutil.Hex("FF CA 00 00 00"), testutil.Hex(suite.UID+"90 00"), func() {}, func() {})
			took = append(took, d.Seconds()*1000)
		}
		row.Add(goifd, took.Median())
	}
	row.AtMost(25)
}

// Each of five readers, all watched at once, counts as a round.
func TestIdle(t *testing.T) {
	const window = 12 * time.Second
	var ports []*serialport.Port
	var entries []pcscd.Entry
	for i := range 5 {
		ports = append(ports, newPort(t, serialport.Options{Paced: true}))
		entries = append(entries, pcscd.Entry{Name: fmt.Sprint("Gate", i), Device: "serial:" + ports[i].Path()})
	}
	pcscd.Start(t, pcscd.Options{Readers: entries})
	pcscd.WaitReaders(t, "Gate", 3*len(ports))
	time.Sleep(time.Second) // for the start's last work
	var before []int
	for _, port := range ports {
		before = append(before, port.Faults().Stats().Commands)
	}
	time.Sleep(window)
	row := bench.NewRow("Serial, idle: commands in 2 s", goifd)
	for i, port := range ports {
		row.Add(goifd, 2*float64(port.Faults().Stats().Commands-before[i])/window.Seconds())
	}
	row.AtMost(1)
}

func TestAllocations(t *testing.T) {
	port := newPort(t, serialport.Options{})
	if err := port.Faults().Firmware().Insert(0, isocard.NewContactless(testutil.Hex(suite.UID))); err != nil {
		t.Fatal(err)
	}
	bench.Allocations(t, "Serial", "serial:"+port.Path())
}
