package ccid

// swap acts as if another card had taken the place of the slot's.
func (ch *channel) swap() {
	ch.reader.mu.Lock()
	defer ch.reader.mu.Unlock()
	ch.noteSwap()
}
