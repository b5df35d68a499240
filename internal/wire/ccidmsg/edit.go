package ccidmsg

import "encoding/binary"

// SetLength changes dwLength.
func (m Message) SetLength(n uint32) { binary.LittleEndian.PutUint32(m[1:], n) }
