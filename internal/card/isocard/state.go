package isocard

// Load gives the card what it keeps without power. It goes on to use file, of 64 KB, in place.
func (c *Card) Load(file, pin []byte, tries, debits int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.file, c.PIN = file, append(c.PIN[:0], pin...)
	c.misses, c.debits = maxTries-min(tries, maxTries), debits
}
