package slot

import (
	"slices"
	"sync/atomic"
	"time"

	"goifd/internal/tool/pcsc"
)

// How long a visit may take. pcscd holds a connection back for as long as another program keeps a
// transaction open.
const (
	idleWait = 5 * time.Second
	busyWait = 1500 * time.Millisecond
)

// visit is a connection on a context of its own.
type visit struct {
	ctx  *pcsc.Context
	card *pcsc.Card
	done chan struct{}
	late atomic.Bool
}

// overdue are the visits that pcscd still held back when their time was up.
var overdue []*visit

// Visit connects to a slot, runs work and leaves the card as it is. It gives up with
// pcsc.ErrSharingViolation if another program keeps the slot. It is for one goroutine at a time, because
// libpcsclite 1.9 can crash when one thread disconnects during another's call.
func Visit[T any](s Slot, mode pcsc.ShareMode, work func(*pcsc.Card) (T, error)) (T, error) {
	var result, none T
	ctx, err := Establish()
	if err != nil {
		return none, err
	}
	v, protocols := &visit{ctx: ctx, done: make(chan struct{})}, pcsc.AnyProtocol
	if mode == pcsc.Direct {
		protocols = pcsc.NoProtocol
	}
	go func() {
		defer close(v.done)
		if v.card, err = ctx.Connect(s.Name, mode, protocols); err == nil && !v.late.Load() {
			result, err = work(v.card)
		}
	}()
	wait := idleWait
	if s.InUse() {
		wait = busyWait
	}
	select {
	case <-v.done:
		v.end()
		return result, err
	case <-time.After(wait):
		v.late.Store(true)
		overdue = append(overdue, v)
		return none, pcsc.ErrSharingViolation
	}
}

func (v *visit) end() {
	if v.card != nil {
		_ = v.card.Disconnect(pcsc.Leave) // the reader may have gone
	}
	_ = v.ctx.Release() // and so may pcscd
}

// EndOverdue ends the visits that pcscd has let through too late. A program that runs on must call it
// often, or they would keep others from an exclusive connection.
func EndOverdue() {
	overdue = slices.DeleteFunc(overdue, func(v *visit) bool {
		select {
		case <-v.done:
			v.end()
			return true
		default:
			return false
		}
	})
}
