package ccid

import "goifd/internal/wire/presence"

// swap acts as if another card had taken the place of the slot's.
func (ch *channel) swap() {
	ch.talk.Note(presence.StatusAbsent)
	ch.talk.Note(presence.StatusInactive)
}
