package readerctl

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

// Jinmuyu's flash, in blocks.
const (
	BlockSize = 512

	firstUserBlock, blocks           = 1303, 8192
	firstUserBlockMR881, blocksMR881 = 10360, 16384

	flashPiece = 128 // the size of the manual's own writes
)

// Flash is a Jinmuyu reader's flash. The first blocks hold the display's fonts.
type Flash struct {
	reader    *Reader
	firstUser int
	blocks    int
}

// Flash returns the flash of an MR881, which is larger and has more fonts, or of any other model.
func (r *Reader) Flash(mr881 bool) Flash {
	if mr881 {
		return Flash{r, firstUserBlockMR881, blocksMR881}
	}
	return Flash{r, firstUserBlock, blocks}
}

// pieces calls do for each part of a range that one command can carry. None crosses a block's end.
func (f Flash) pieces(block, offset, length int, do func(address []byte, from, to int) error) error {
	if block < 0 || block >= f.blocks || offset < 0 || offset >= BlockSize || length < 0 || length > (f.blocks-block)*BlockSize-offset {
		return fmt.Errorf("that is outside the flash, which has blocks 0 to %d of %d bytes", f.blocks-1, BlockSize)
	}
	for done := 0; done < length; {
		b, o := block+(offset+done)/BlockSize, (offset+done)%BlockSize
		n := min(flashPiece, BlockSize-o, length-done)
		if err := do([]byte{byte(b >> 8), byte(b), byte(o >> 8), byte(o)}, done, done+n); err != nil {
			return fmt.Errorf("block %d, byte %d: %w", b, o, err)
		}
		done += n
	}
	return nil
}

// Read returns length bytes.
func (f Flash) Read(block, offset, length int) ([]byte, error) {
	var data []byte
	err := f.pieces(block, offset, length, func(address []byte, from, to int) error {
		piece, err := f.read(address, to-from)
		data = append(data, piece...)
		return err
	})
	return data, err
}

func (f Flash) read(address []byte, n int) ([]byte, error) {
	piece, err := f.reader.apdu("reading flash", n, 0xFD00, 0, append(address, byte(n>>8), byte(n))...)
	if err != nil {
		return nil, err
	}
	return piece[:n], nil
}

// Write stores data and reads it back. It never touches the fonts.
func (f Flash) Write(block, offset int, data []byte) error {
	if block < f.firstUser {
		return fmt.Errorf("the blocks below %d hold the reader's fonts; use %[1]d to %d", f.firstUser, f.blocks-1)
	}
	return f.pieces(block, offset, len(data), func(address []byte, from, to int) error {
		if err := f.reader.order("writing flash", 0xFD01, append(address, data[from:to]...)...); err != nil {
			return err
		}
		stored, err := f.read(address, to-from)
		if err == nil && !bytes.Equal(stored, data[from:to]) {
			return fmt.Errorf("the flash reads back as % X", stored)
		}
		return err
	})
}

// LoadData reads a file for Write. It stops a byte past the largest flash, so that Write refuses the rest.
func LoadData(path string) ([]byte, error) { return readAtMost(path, blocksMR881*BlockSize+1) }

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}
