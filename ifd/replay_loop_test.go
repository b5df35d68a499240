package ifd

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	wire "goifd/internal/wire/fwmsg"
	"goifd/internal/wire/trace"
	"goifd/readers"
	"goifd/virtual"
)

// tap logs the messages of a device.
type tap struct {
	virtual.Device
	began time.Time

	mu  sync.Mutex
	log trace.Trace
}

func (r *tap) note(direction trace.Direction, message []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if wire.IsEvent(message) {
		direction = trace.Notice
	}
	r.log.Messages = append(r.log.Messages, trace.Message{At: time.Since(r.began), Direction: direction, Bytes: bytes.Clone(message)})
}

func (r *tap) Command(message []byte) {
	r.note(trace.Command, message)
	r.Device.Command(message)
}

func (r *tap) Connect(host func([]byte)) {
	r.Device.Connect(func(message []byte) {
		if r.note(trace.Reply, message); host != nil {
			host(message)
		}
	})
}

// noisyReader garbles one T=1 block in twelve. The seed also picks its level.
func noisyReader(seed uint64) (virtual.Profile, *generic.Reader, *rand.Rand) {
	profile, random := profileAt(readers.LevelTPDU+readers.Level(seed%3)), rand.New(rand.NewPCG(seed, 7816))
	return profile, generic.New(profile, generic.Options{Tamper: func(_ bool, block []byte) []byte {
		if block[1]&0xC0 != 0xC0 && random.IntN(12) == 0 {
			block[len(block)-1]++
		}
		return block
	}}), random
}

func TestTheDriversOwnLogReplaysWithItsFailures(t *testing.T) {
	for seed := range uint64(12) {
		profile, reader, random := noisyReader(seed)
		failures := 0
		tape := &tap{log: trace.Trace{Name: "Generic", ID: profile.ID, Timed: true}}
		run(t, inProcess, profile, usbdev.Options{}, func(plain *rig) {
			r := strictRig{plain, reader}
			r.attach(reader)
			tape.Device, tape.began, r.firmware = r.faults, time.Now(), reader.Firmware()
			r.resolve = func(string) (*source, error) { return direct(tape), nil }
			for range 2 {
				r.use(0, atrT1, ccid.T1, generic.Card{WTX: []byte{2}})
				for range 12 {
					if odd := []fault.Kind{fault.Swallow, fault.WrongSeq, fault.Repeat, fault.Cut, fault.Empty, fault.Pad}; random.IntN(3) == 0 {
						r.faults.Script(onAPDU(fault.Fault{Kind: odd[random.IntN(len(odd))], N: 1}))
					}
					data := isocard.Pattern(1 + random.IntN(255))
					if _, err := r.send(0, append([]byte{0x80, 0xD2, 0, 0, byte(len(data))}, data...)); err != nil {
						failures++
					}
				}
				r.faults.Clear()
				r.firmware.Remove(0)
				time.Sleep(time.Second) // of the fake clock
				r.present(0)
			}
		})
		if differences := replayFile(t, []byte(tape.log.String())); len(differences) > 0 || failures == 0 {
			t.Errorf("seed %d, with %d failures: %.300q", seed, failures, differences)
		}
	}
}
