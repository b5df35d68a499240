package fault

import (
	"bytes"
	"time"

	wire "goifd/internal/wire/fwmsg"
)

// job is a command that met a fault.
type job struct {
	Fault
	command    wire.Message
	reply      wire.Message
	timer      *time.Timer
	extensions int
}

// hopeless reports whether the reply will never come by itself.
func (j *job) hopeless() bool {
	return j.Kind == Hang || j.Kind == ExtendThenHang || j.Kind == ExtendForever
}

func interrupts(command wire.Message) bool {
	return command.Type() == wire.Abort || command.Type() == wire.PowerOn || command.Type() == wire.PowerOff
}

func (in *Injector) refuses(command wire.Message) bool {
	if in.outstanding[command.Slot()] != nil {
		return !interrupts(command)
	}
	return len(in.outstanding) >= in.maxBusy
}

// Ignores reports whether a reader that takes no frame while it is busy would miss this one. So
// that a test can go on, a command that will never be answered still yields to Abort and power.
func (in *Injector) Ignores(frame wire.Message) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if j := in.outstanding[frame.Slot()]; j != nil && j.hopeless() && interrupts(frame) {
		return false
	}
	return len(in.outstanding) > 0
}

// Apply runs a command under the fault that Pick chose.
func (in *Injector) Apply(message []byte, f Fault) {
	if f.Kind == Drop || len(message) < wire.HeaderLength {
		return
	}
	command := wire.Message(message)
	j := in.admit(command, f)
	if j != nil && j.Kind == Fail {
		// The failure must carry the card's true status.
		command = wire.Append(nil, wire.GetSlotStatus, command.Slot(), command.Seq(), [3]byte{}, nil)
	}
	in.Device.Command(command)
	if j == nil || j.Kind != RemoveCard && j.Kind != RemoveCardSilently {
		return
	}
	in.Firmware().Remove(in.Number() + int(command.Slot()))
	if j.Kind == RemoveCard {
		in.Inject(command.AppendReply(nil, wire.Failed|wire.Absent, wire.Mute, 0, nil))
	}
}

// admit settles what earlier commands left, and returns the job of this one, if it has a fault.
func (in *Injector) admit(command wire.Message, f Fault) *job {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, reply := range in.overtaken {
		in.send(reply)
	}
	in.overtaken = nil
	if in.refuses(command) {
		in.stats.Refused++
		f = Fault{Kind: Fail, Code: wire.SlotBusy}
	} else if old := in.outstanding[command.Slot()]; old != nil {
		in.end(old)
		if command.Type() == wire.Abort {
			in.send(old.failure(wire.Aborted))
		}
	}
	key := tag{command.Slot(), command.Seq()}
	if f.Kind == None {
		delete(in.awaited, key)
		return nil
	}
	j := &job{Fault: f, command: bytes.Clone(command)}
	in.awaited[key] = j
	return j
}

func (j *job) failure(code byte) []byte {
	return j.command.AppendReply(nil, wire.Failed|j.reply.Status()&wire.ICCMask, code, 0, nil)
}

func (in *Injector) fromFirmware(message []byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if wire.IsEvent(message) {
		in.event(message)
		return
	}
	if len(message) < wire.HeaderLength {
		in.send(message)
		return
	}
	reply := wire.Message(message)
	key := tag{reply.Slot(), reply.Seq()}
	j := in.awaited[key]
	if j == nil || reply.Status()&wire.TimeExtension != 0 {
		in.send(reply)
		return
	}
	delete(in.awaited, key)
	j.reply = bytes.Clone(reply)
	switch j.Kind {
	case Overtaken:
		in.overtaken = append(in.overtaken, j.reply)
	case Hang, Late, Extend, ExtendThenHang, ExtendForever:
		in.outstanding[key.slot] = j
		in.stats.MostBusy = max(in.stats.MostBusy, len(in.outstanding))
		in.advance(j)
	default:
		for _, m := range j.spoiled() {
			in.send(m)
		}
	}
}

func (in *Injector) event(message []byte) {
	for slot, j := range in.outstanding {
		if _, changed := wire.SlotBits(message, int(slot)); changed && j.hopeless() {
			in.end(j)
		}
	}
	if in.lostEvents == 0 {
		in.send(message)
	} else if in.lostEvents > 0 {
		in.lostEvents--
	}
}

// advance takes the next step of an outstanding command.
func (in *Injector) advance(j *job) {
	delay := j.Delay
	switch {
	case j.Kind == Late && j.timer == nil:
	case j.Kind == ExtendForever, j.extensions < j.N && (j.Kind == Extend || j.Kind == ExtendThenHang):
		j.extensions++
		in.send(j.command.AppendReply(nil, wire.TimeExtension|j.reply.Status()&wire.ICCMask, j.Code, 0, nil))
		delay = max(delay, time.Millisecond)
	case j.hopeless():
		return
	default:
		in.end(j)
		in.send(j.reply)
		return
	}
	j.timer = time.AfterFunc(delay, func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		if in.outstanding[j.command.Slot()] == j {
			in.advance(j)
		}
	})
}

func (in *Injector) end(j *job) {
	if j.timer != nil {
		j.timer.Stop()
	}
	delete(in.outstanding, j.command.Slot())
}

// spoiled returns the messages that the host gets for the reply.
func (j *job) spoiled() [][]byte {
	reply, wrong := j.reply, bytes.Clone(j.reply)
	switch j.Kind {
	case Swallow, RemoveCard, RemoveCardSilently:
		return nil
	case Fail:
		return [][]byte{j.failure(j.Code)}
	case Repeat:
		return [][]byte{reply, reply}
	case Pad:
		return [][]byte{append(wrong, make([]byte, j.N)...)}
	case ShortData:
		data := reply.Data()[:min(j.N, len(reply.Data()))]
		return [][]byte{j.command.AppendReply(nil, reply.Status(), reply.Code(), 0, data)}
	case Rewrite:
		return j.Rewrite(j.command, reply)
	case Empty:
		wrong = wrong[:0]
	case Cut:
		wrong = wrong[:max(0, len(wrong)-max(1, j.N))]
	case WrongType:
		wrong[0] ^= 1
	case WrongSlot:
		wrong[5]++
	case WrongSeq:
		if wrong[6] += byte(j.N); j.N == 0 {
			wrong[6]--
		}
	case Echo:
		wrong = j.command
	case Answer:
		wrong = j.Bytes
	default:
		return [][]byte{reply}
	}
	if j.ThenReply {
		return [][]byte{wrong, reply}
	}
	return [][]byte{wrong}
}
