package ble

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/bluez"
	"goifd/internal/linux/fdwait"
)

// peripheral is the GATT client that a link runs on. bluez.Device documents the methods.
type peripheral interface {
	AcquireNotify(ctx context.Context, uuid string) (fd int, err error)
	AcquireWrite(ctx context.Context, uuid string) (fd int, err error)
	ReadValue(ctx context.Context, uuid string) ([]byte, error)
	Close()
}

// The characteristics, by the only part of their UUIDs that is known for sure.
const (
	repliesUUID  = bluez.ACR3901Replies
	commandsUUID = "ae448003"
	statusUUID   = "ae448004"
	batteryUUID  = "ae442a19"
	serialUUID   = "ae442a25"
)

const (
	pieceSize = 20
	// maxAttribute is the longest value that ATT carries.
	maxAttribute = 512
	// batteryUnknown is no byte.
	batteryUnknown = -1
)

// Card status notifications (manual 6.1.2). The first two are also valid NotifySlotChange messages.
const (
	cardOut = "\x50\x02"
	cardIn  = "\x50\x03"
	asleep  = "\x50\x04"
)

var (
	errLinkLost = errors.New("the Bluetooth link was lost")
	errAsleep   = bluez.Away("the reader went to sleep")
	errCut      = errors.New("the rest of the reader's frame never came")
)

// radio carries frames and notifications over one connection. It has no thread of its own.
type radio struct {
	peripheral peripheral
	commands   int
	sources    []int // the notification sockets, in the order in which they are read
	epoll      int
	battery    atomic.Int32

	wakeMu sync.Mutex // lets a cancelled context's wake run late
	closed bool
	waiter *fdwait.Waiter

	patience time.Duration // for what the reader sends without asking the card
	pieceDue time.Time
	assembler
	in  [maxAttribute]byte
	out []byte
}

// Indexes of radio.sources. Sockets lose the order between a reply and a card notification. Taking
// the reply first gives the last word to the notification, which is never out of date.
const (
	fromReplies = iota
	fromStatus
	fromBattery
)

// arrival is a frame or a card notification. It lasts until the radio's next call.
type arrival struct {
	frame frame
	card  []byte
}

// openRadio takes over p, even if it fails.
func openRadio(ctx context.Context, p peripheral, patience time.Duration) (*radio, error) {
	r := &radio{peripheral: p, epoll: -1, patience: patience}
	r.battery.Store(batteryUnknown)
	if err := r.subscribe(ctx); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *radio) subscribe(ctx context.Context) (err error) {
	if r.waiter, err = fdwait.New(); err != nil {
		return err
	}
	if r.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return fmt.Errorf("creating an epoll instance: %w", err)
	}
	for _, uuid := range []string{repliesUUID, statusUUID} {
		if err := r.listen(ctx, uuid); err != nil {
			return err
		}
	}
	if r.commands, err = r.peripheral.AcquireWrite(ctx, commandsUUID); err != nil {
		return err
	}
	// Cards work without a battery level.
	_ = r.listen(ctx, batteryUUID)
	if level, err := r.peripheral.ReadValue(ctx, batteryUUID); err == nil && len(level) == 1 {
		r.battery.Store(int32(level[0]))
	}
	return ctx.Err()
}

func (r *radio) listen(ctx context.Context, uuid string) error {
	fd, err := r.peripheral.AcquireNotify(ctx, uuid)
	if err != nil {
		return err
	}
	if err = unix.SetNonblock(fd, true); err == nil {
		err = unix.EpollCtl(r.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
	}
	if err != nil {
		return fmt.Errorf("listening to characteristic %s: %w", uuid, err)
	}
	r.sources = append(r.sources, fd)
	return nil
}

// send never waits: a socket holds many frames, and only one is ever on its way.
func (r *radio) send(f frame) error {
	r.out = f.appendTo(r.out[:0])
	for piece := range slices.Chunk(r.out, pieceSize) {
		if err := unix.Send(r.commands, piece, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL); err != nil {
			return errLinkLost
		}
	}
	return nil
}

// receive waits for the next arrival. Any error but ccid.ErrTimeout and ccid.ErrWoken is final.
func (r *radio) receive(deadline time.Time) (arrival, error) {
	for {
		limit, overdue := deadline, ccid.ErrTimeout
		if r.midFrame() && r.pieceDue.Before(deadline) {
			limit, overdue = r.pieceDue, errCut
		}
		if err := r.waiter.Wait(r.epoll, unix.POLLIN, limit); errors.Is(err, ccid.ErrTimeout) {
			return arrival{}, overdue
		} else if err != nil {
			return arrival{}, err
		}
		if a, ok, err := r.queued(r.sources); ok || err != nil {
			return a, err
		}
		if !time.Now().Before(deadline) {
			return arrival{}, ccid.ErrTimeout
		}
	}
}

// queuedFrame returns a frame that has already come, if there is one.
func (r *radio) queuedFrame() (frame, bool, error) {
	a, ok, err := r.queued(r.sources[:fromReplies+1])
	return a.frame, ok, err
}

// queued reads what waits in the sockets, up to the first arrival. It reports a lost link only when
// nothing is left, so that the reader's last words are heard.
func (r *radio) queued(sources []int) (a arrival, ok bool, err error) {
	for source, fd := range sources {
		for range maxFrame {
			value, waiting, lost := r.read(fd)
			if lost {
				err = errLinkLost
			}
			if !waiting {
				break
			}
			if a, ok, err := r.take(source, value); ok || err != nil {
				return a, ok, err
			}
		}
	}
	return arrival{}, false, err
}

func (r *radio) read(fd int) (value []byte, waiting, lost bool) {
	n, err := unix.Read(fd, r.in[:])
	switch {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return nil, false, false
	case err != nil, n == 0 && hungUp(fd):
		return nil, false, true
	}
	return r.in[:n], true, false
}

// hungUp tells the end of a socket from an empty notification.
func hungUp(fd int) bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
	return err == nil && n > 0
}

func (r *radio) take(source int, value []byte) (a arrival, ok bool, err error) {
	switch {
	case source == fromReplies && len(value) > 0:
		r.pieceDue = time.Now().Add(r.patience)
		a.frame, ok, err = r.add(value)
	case source == fromStatus && string(value) == asleep:
		err = errAsleep
	case source == fromStatus && len(value) > 0:
		a.card, ok = value, true
	case source == fromBattery && len(value) == 1:
		r.battery.Store(int32(value[0]))
	}
	return a, ok, err
}

func (r *radio) wake() {
	r.wakeMu.Lock()
	defer r.wakeMu.Unlock()
	if !r.closed {
		r.waiter.Wake()
	}
}

func (r *radio) close() {
	r.wakeMu.Lock()
	r.closed = true
	r.wakeMu.Unlock()
	if r.waiter != nil {
		r.waiter.Close()
	}
	if r.epoll >= 0 {
		unix.Close(r.epoll)
	}
	r.peripheral.Close()
}
