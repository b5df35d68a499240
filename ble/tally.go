package ble

import (
	"errors"
	"time"

	"goifd/internal/base/logging"
	"goifd/internal/settings/blekey"
)

// soundAfter is the age at which a link has proved sound, however it ends.
const soundAfter = time.Hour

// tally puts one link's errors 08h on record. The reader may count them as it counts wrong keys.
type tally struct {
	address  Address
	log      logging.Logger
	began    time.Time
	rejected bool
}

// note takes the outcome of an encrypted command.
func (t *tally) note(err error) {
	if t == nil || !errors.Is(err, authFailed) {
		return
	}
	if time.Since(t.began) > soundAfter {
		t.update((*blekey.Record).ClearRejections)
	}
	t.rejected = true
	t.update((*blekey.Record).Reject)
}

// linkEnded is for a link that was handed to its user.
func (t *tally) linkEnded() {
	if t != nil && !t.rejected {
		t.update((*blekey.Record).ClearRejections)
	}
}

// update reads the record anew, since the user may have deleted it. A failure stops nothing here:
// a record that cannot be written bars the next dial.
func (t *tally) update(change func(*blekey.Record) error) {
	record, err := blekey.ReadRecord(t.address.String())
	if err == nil {
		err = change(record)
	}
	if err != nil {
		t.log.Errorf("updating the record of tries: %v", err)
	}
}
