package fault

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"

	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// maxRecorded bounds the record of commands, so that a long run needs no more memory than a short one.
const maxRecorded = 4096

// Remedy is what ends a reader's deafness.
type Remedy int

// The remedies. A reset also does what clearing a halt does.
const (
	ClearHalt Remedy = iota + 1
	Reset
	Nothing // only Clear
)

// Injector is a Device with faults. Until it is given some, it only records.
//
// While a command is outstanding, others to its slot, or beyond bMaxCCIDBusySlots, fail with
// CMD_SLOT_BUSY and the card's true status. An Abort or a power command to that slot ends it, and so
// do Reset and Release. One that would never be answered also ends, silently, when its card leaves.
type Injector struct {
	virtual.Device
	maxBusy int

	mu   sync.Mutex // never held during a call to the Device
	host func([]byte)

	script     []Fault
	random     *rand.Rand
	rate       float64
	palette    []Fault
	deafUntil  Remedy
	lostEvents int

	awaited     map[tag]*job // struck, and not yet answered by the firmware
	outstanding map[byte]*job
	overtaken   [][]byte
	stale       [][]byte

	commands [][]byte
	stats    Stats
}

type tag struct{ slot, seq byte }

// Stats counts what an Injector has seen.
type Stats struct {
	Commands   int
	ByType     [256]int
	Struck     int // commands that met a fault
	Refused    int // commands answered with CMD_SLOT_BUSY
	MostBusy   int // slots outstanding at once
	Aborts     int // ABORT requests
	ClearHalts int
	Resets     int
}

// New wraps a device and becomes its host.
func New(d virtual.Device) *Injector {
	busy := d.Firmware().Profile().Interfaces[d.Number()].Descriptor.MaxCCIDBusySlots
	in := &Injector{Device: d, maxBusy: max(1, int(busy)), awaited: map[tag]*job{}, outstanding: map[byte]*job{}}
	d.Connect(in.fromFirmware)
	return in
}

// Script adds faults. A command meets the first one that strikes it.
func (in *Injector) Script(faults ...Fault) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.script = append(in.script, faults...)
}

// Random draws one of faults for that share of the commands that the script leaves alone.
func (in *Injector) Random(seed uint64, rate float64, faults ...Fault) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.random, in.rate, in.palette = rand.New(rand.NewPCG(seed, 0)), rate, faults
}

// Deafen makes the reader ignore all commands until the host tries the remedy.
func (in *Injector) Deafen(until Remedy) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.deafUntil = until
}

// LoseEvents drops the next n NotifySlotChange messages, or with Always all of them.
func (in *Injector) LoseEvents(n int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.lostEvents = n
}

// Inject sends messages that nothing asked for. With no host, they wait for the next one.
func (in *Injector) Inject(messages ...[]byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, m := range messages {
		if in.host == nil {
			in.stale = append(in.stale, bytes.Clone(m))
		}
		in.send(m)
	}
}

// Release sends the reply of every outstanding command now.
func (in *Injector) Release() {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, j := range in.outstanding {
		in.end(j)
		in.send(j.reply)
	}
}

// Clear ends all faults, and outstanding commands without a reply. No timer runs after it.
func (in *Injector) Clear() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.script, in.palette, in.deafUntil, in.lostEvents = nil, nil, 0, 0
	in.forget()
}

func (in *Injector) forget() {
	for _, j := range in.outstanding {
		in.end(j)
	}
	in.overtaken = nil
}

// Scripted returns how many entries of the script are not used up.
func (in *Injector) Scripted() int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.script)
}

// Outstanding returns how many commands are outstanding.
func (in *Injector) Outstanding() int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.outstanding)
}

// Stats returns the counts so far.
func (in *Injector) Stats() Stats {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.stats
}

// Commands returns the last few thousand commands that arrived, oldest first.
func (in *Injector) Commands() [][]byte {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.commands)
}

// Connect implements virtual.Device.
func (in *Injector) Connect(host func([]byte)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.host = host; host != nil {
		for _, m := range in.stale {
			host(m)
		}
		in.stale = nil
	}
}

// Abort implements virtual.Device.
func (in *Injector) Abort(slot, seq byte) {
	in.mu.Lock()
	in.stats.Aborts++
	deaf := in.deafUntil != 0
	in.mu.Unlock()
	if !deaf {
		in.Device.Abort(slot, seq)
	}
}

// ClearHalt implements virtual.Device.
func (in *Injector) ClearHalt() {
	in.mu.Lock()
	in.stats.ClearHalts++
	if in.deafUntil == ClearHalt {
		in.deafUntil = 0
	}
	in.mu.Unlock()
	in.Device.ClearHalt()
}

// Reset implements virtual.Device.
func (in *Injector) Reset() {
	in.mu.Lock()
	in.stats.Resets++
	if in.deafUntil <= Reset {
		in.deafUntil = 0
	}
	in.forget()
	in.mu.Unlock()
	in.Device.Reset()
}

// Command implements virtual.Device.
func (in *Injector) Command(message []byte) { in.Apply(message, in.Pick(message)) }

// Pick records a command and chooses its fault. A front with faults of its own to enact calls Pick
// and Apply in place of Command.
func (in *Injector) Pick(command []byte) Fault {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.commands) == 2*maxRecorded {
		in.commands = slices.Delete(in.commands, 0, maxRecorded)
	}
	in.commands = append(in.commands, bytes.Clone(command))
	in.stats.Commands++
	if len(command) < wire.HeaderLength {
		return Fault{}
	}
	in.stats.ByType[command[0]]++
	f := in.choose(command)
	if f.Kind != None {
		in.stats.Struck++
	}
	return f
}

func (in *Injector) choose(command wire.Message) Fault {
	if in.deafUntil != 0 {
		return Fault{Kind: Drop}
	}
	if in.refuses(command) {
		return Fault{}
	}
	for i, f := range in.script {
		if !f.strikes(command) {
			continue
		}
		if f.Times > 1 {
			in.script[i].Times--
		} else if f.Times != Always {
			in.script = slices.Delete(in.script, i, i+1)
		}
		return f
	}
	if len(in.palette) > 0 && in.random.Float64() < in.rate {
		if f := in.palette[in.random.IntN(len(in.palette))]; f.strikes(command) {
			return f
		}
	}
	return Fault{}
}

func (in *Injector) send(message []byte) {
	if in.host != nil {
		in.host(message)
	}
}
