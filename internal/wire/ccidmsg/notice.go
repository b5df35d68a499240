package ccidmsg

// SlotChange is a NotifySlotChange's bmSlotICCState.
type SlotChange []byte

// ParseSlotChange reports whether b is a NotifySlotChange.
func ParseSlotChange(b []byte) (SlotChange, bool) {
	if len(b) == 0 || Type(b[0]) != NotifySlotChange {
		return nil, false
	}
	return b[1:], true
}

// Slot returns a slot's two bits. named is false if the notice is too short to have them.
func (n SlotChange) Slot(i int) (in, changed, named bool) {
	if i/4 >= len(n) {
		return false, false, false
	}
	bits := n[i/4] >> (i % 4 * 2)
	return bits&1 != 0, bits&2 != 0, true
}

// ParseHardwareError returns bSlot and bHardwareErrorCode if b is a HardwareError.
func ParseHardwareError(b []byte) (slot, code byte, ok bool) {
	if len(b) < 4 || Type(b[0]) != HardwareError {
		return 0, 0, false
	}
	return b[1], b[3], true
}
