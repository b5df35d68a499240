// Package buffer fills buffers that callers own.
package buffer

import (
	"fmt"
	"io"
)

// Deliver copies all of data or none of it.
func Deliver(to, data []byte) (int, error) {
	if len(data) > len(to) {
		return 0, fmt.Errorf("the reply has %d bytes and the buffer holds %d: %w", len(data), len(to), io.ErrShortBuffer)
	}
	return copy(to, data), nil
}
