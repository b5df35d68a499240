package ccid

import (
	"context"

	"goifd/internal/base/logging"
	"goifd/internal/settings/config"
	"goifd/internal/wire/conversation"
	"goifd/internal/wire/presence"
	"goifd/internal/wire/recorder"
)

// Change is what happened to a slot's card. A swap is a Removed and then an Inserted.
type Change uint8

// The changes.
const (
	Removed Change = iota
	Inserted
)

// Options configure a Reader.
type Options struct {
	Settings config.Settings
	Log      logging.Logger
	// Changed is told that a slot's card came or went. It must not block or call the Reader.
	Changed func(slot int, change Change)
	// Presence is for package ifd, whose slots outlast a link. Others leave it nil.
	Presence []*presence.Slot
	// Recorder is for package ifd too.
	Recorder *recorder.Recorder
}

// Reader is one reader over one Link. When the link breaks, every call fails from then on, and the
// owner closes the Reader and opens another.
type Reader struct {
	link     Link
	limits   limits
	log      logging.Logger
	recorder *recorder.Recorder
	talk     *conversation.Reader
	channels []*channel
	slots    []*Slot
}

// Open greets the reader and learns its slots. It closes the link's Transport if it fails.
// ctx bounds the opening alone.
func Open(ctx context.Context, link *Link, options Options) (_ *Reader, err error) {
	settings := options.Settings
	r := &Reader{link: *link, limits: limitsOf(settings), log: options.Log, recorder: options.Recorder}
	if settings.Model != nil {
		r.link.Model = settings.Model
	}
	r.link.Events = r.link.Events && settings.Events
	r.recorder.Connect(r.describe(), r.link.Model, int(link.Descriptor.MaxSlotIndex)+1)
	r.talk = r.newConversation(options.Changed, settings.Trace)
	for i := range int(link.Descriptor.MaxSlotIndex) + 1 {
		p := presence.NewSlot()
		if i < len(options.Presence) {
			p = options.Presence[i]
		}
		r.channels = append(r.channels, newChannel(r, i, p, settings.WatchRemoval))
	}

	stop := context.AfterFunc(ctx, r.talk.Stop)
	defer func() {
		if !stop() && err == nil {
			err = ErrClosed
		}
		if err != nil {
			r.Close()
		}
	}()
	if err := r.start(); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Reader) newConversation(changed func(int, Change), trace bool) *conversation.Reader {
	parallel := 1
	if r.link.Pipelined {
		parallel = max(1, int(r.link.Descriptor.MaxCCIDBusySlots))
	}
	return conversation.New(conversation.Options{
		Transport: r.link.Transport, Notices: r.link.Events, Pipelined: r.link.Pipelined,
		Heartbeat: r.link.Heartbeat, Parallel: parallel,
		Timeout: r.limits.timeout, MaxCommandTime: r.limits.maxCommandTime,
		Log: r.log, Recorder: r.recorder, Trace: trace,
		SecretEscape: func(command []byte) bool { return r.link.Model.CheckEscape(command) != nil },
		Changed: func(slot int, in bool) {
			if changed != nil && in {
				changed(slot, Inserted)
			} else if changed != nil {
				changed(slot, Removed)
			}
		},
		ProbeSAM: func(slot int) {
			if slot < len(r.slots) { // else the reader is still being opened
				r.slots[slot].probeSAM()
			}
		},
	})
}

// Link returns what is known of the reader.
func (r *Reader) Link() *Link { return &r.link }

// Slots returns the reader's slots, those that it declares but lacks included.
func (r *Reader) Slots() []*Slot { return r.slots }

// Err returns why the link broke, or nil.
func (r *Reader) Err() error { return r.talk.Err() }

// Watch hears notices and polls where it must, until ctx ends or the link breaks. It returns why.
func (r *Reader) Watch(ctx context.Context) error {
	defer context.AfterFunc(ctx, r.talk.Stop)()
	return r.talk.Watch()
}

// Close ends every running call and frees the link. It is called once.
func (r *Reader) Close() { r.talk.Close() }
