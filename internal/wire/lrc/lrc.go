// Package lrc is the check byte of ATRs, PPS, T=1 blocks, and ACS's serial and Bluetooth frames.
// The firmware and card models compute their own, so that they cannot share a mistake with the driver.
package lrc

// Sum returns the XOR of all bytes.
func Sum(b []byte) (sum byte) {
	for _, x := range b {
		sum ^= x
	}
	return sum
}
