package lrc

// CRC returns the other check that a T=1 block may end in. It has the polynomial of ISO/IEC 13239, not
// complemented, as libccid sends it and cards were seen to take it.
func CRC(b []byte) uint16 {
	sum := uint16(0xFFFF)
	for _, v := range b {
		sum ^= uint16(v)
		for range 8 {
			sum = sum>>1 ^ 0x8408*(sum&1)
		}
	}
	return sum
}
