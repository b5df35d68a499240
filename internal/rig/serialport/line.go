package serialport

import (
	"bytes"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/fault"
)

const (
	frameTimeout = 200 // ms of silence inside a frame
	pacedChunk   = 16  // bytes that a UART hands over at once
)

// medium is what joins the reader to the host.
type medium interface {
	// read returns 0 after timeout milliseconds (-1 is never), and os.ErrClosed after interrupt.
	read(buffer []byte, timeout int) (int, error)
	write(b []byte)
	// hostSpeed returns the speed of the host's end.
	hostSpeed() int
	interrupt()
	close()
}

// line is the port while it is plugged in.
type line struct {
	medium
	out     chan burst
	stopped chan struct{}
}

// burst is bytes on their way to the host.
type burst struct {
	bytes []byte
	speed int
	due   time.Time
	piece int // bytes in one write; 0 is all
	gap   time.Duration
}

// send has the reader send a burst at its present speed. The caller holds p.mu.
func (p *Port) send(b burst) {
	if p.line == nil || p.dead {
		return
	}
	p.note(false, b.bytes)
	if limit := p.options.WorksUpTo; p.line.hostSpeed() != p.speed() || limit != 0 && p.speed() > limit {
		b.bytes = bytes.Repeat([]byte{0xF8}, len(b.bytes))
	} else if p.fault.Kind == fault.None {
		// Firmware that swallows a reply, with its ACK lost too, is like none that got the command.
		b.bytes = p.damage(b.bytes)
	}
	p.turnAround()
	p.carry(b)
}

// carry queues a burst for the host. The caller holds p.mu.
func (p *Port) carry(b burst) {
	if p.line == nil {
		return
	}
	b.speed, b.due = p.speed(), time.Now().Add(p.flaws.Delay+p.flaws.Latency)
	if p.flaws.Latency > 0 && b.piece == 0 {
		b.piece, b.gap = max(len(b.bytes)/2, 8), p.flaws.Latency
	}
	select {
	case p.line.out <- b:
	default:
	}
}

// wait reports false if the line stops first.
func (l *line) wait(d time.Duration) bool {
	if d <= 0 {
		return true
	}
	select {
	case <-time.After(d):
		return true
	case <-l.stopped:
		return false
	}
}

// wireTime is for 8N1: ten bits a byte.
func wireTime(n, speed int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(speed)
}

// sleepUntil goes to the kernel, since Go's timers may be a millisecond late.
func sleepUntil(t time.Time) {
	for wait := time.Until(t); wait > 0; wait = time.Until(t) {
		spec := unix.NsecToTimespec(int64(wait))
		if err := unix.Nanosleep(&spec, nil); err != nil && !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

func (p *Port) speak(l *line) {
	for {
		select {
		case b := <-l.out:
			p.play(l, b)
		case <-l.stopped:
			return
		}
	}
}

func (p *Port) play(l *line, b burst) {
	if !l.wait(time.Until(b.due)) {
		return
	}
	if b.piece == 0 {
		if b.piece = len(b.bytes); p.options.Paced {
			b.piece = pacedChunk
		}
	}
	due := time.Now()
	for rest := b.bytes; len(rest) > 0; {
		n := min(b.piece, len(rest))
		if p.options.Paced {
			due = due.Add(wireTime(n, b.speed))
			sleepUntil(due)
		}
		l.write(rest[:n])
		if rest = rest[n:]; len(rest) > 0 && !l.wait(b.gap) {
			return
		}
	}
}

func (p *Port) listen(l *line) {
	var (
		buffer  = make([]byte, 4096)
		pending []byte
		arrived time.Time // when the last byte read would have left the wire
	)
	for {
		timeout := -1
		if len(pending) > 0 {
			timeout = frameTimeout
		}
		n, err := l.read(buffer, timeout)
		if err != nil {
			return
		}
		p.mu.Lock()
		p.mode = p.nextMode // even if the reply that confirms it was never sent
		speed, dead := p.speed(), p.dead
		heard := p.fromHost(buffer[:n])
		p.mu.Unlock()
		switch {
		case dead, n > 0 && l.hostSpeed() != speed:
			pending = pending[:0]
		case n == 0:
			p.take(frame{raw: pending, status: statusTimeout})
			pending = pending[:0]
		default:
			if p.options.Paced {
				if now := time.Now(); now.After(arrived) {
					arrived = now
				}
				arrived = arrived.Add(wireTime(n, speed))
				sleepUntil(arrived)
			}
			pending = append(pending, heard...)
			for {
				var f frame
				if f, pending = cutFrame(pending); f.raw == nil {
					break
				}
				p.take(f)
			}
		}
	}
}
