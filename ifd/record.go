package ifd

import (
	"goifd/ccid"
	"goifd/internal/wire/recorder"
)

// recording is a device's flight recorder, and its place on the Handler's shelf.
type recording struct {
	*recorder.Recorder
	key recorder.Key
}

// recorderFor returns the one recorder of all the device's links. Only the connecting goroutine calls it.
func (d *device) recorderFor(link *ccid.Link) *recorder.Recorder {
	if d.recording.Load() == nil {
		key := recorder.Key{Identity: d.source.identity, Interface: link.Position.Interface}
		d.recording.Store(&recording{d.handler.shelf.Take(key), key})
	}
	return d.recording.Load().Recorder
}

func (d *device) shelveRecorder() {
	if r := d.recording.Swap(nil); r != nil {
		d.handler.shelf.Put(r.key, r.Recorder)
	}
}

// readRecorder works while the reader is out of reach, which is when it is most wanted.
func (d *device) readRecorder(out []byte) int {
	if r := d.recording.Load(); r != nil {
		return copy(out, r.Text(len(out)))
	}
	return 0
}
