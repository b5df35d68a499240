package virtual

import (
	"goifd/internal/card/family"
	"goifd/iso7816"
)

const insDirect = 0x00

// directTransmit runs Jinmuyu's two commands that put a frame on the air.
func (s *slot) directTransmit(m mifareReader, c iso7816.Command, out []byte) ([]byte, family.Status) {
	frame, tag := c.Data, m.tag
	switch {
	case c.P1 == 0xFF && c.P2 == 0xFF && len(frame) > 2:
		frame = frame[2:] // a mode and a time limit, which an emulated card never needs
	case c.P1 != 0 || c.P2 != 0 || len(frame) == 0:
		return nil, family.Failed
	}
	if tag == nil {
		answer := s.card.Transmit(frame, out)
		return answer, succeeded(len(answer) > len(out))
	}
	pending := s.pseudo.rawWrite
	s.pseudo.rawWrite = nil
	switch {
	case pending != nil && len(frame) == family.BlockSize:
		if m.ultralight {
			frame = frame[:family.PageSize]
		}
		return nil, succeeded(tag.Write(int(pending[0]), frame))
	case frame[0] == family.FrameRead && len(frame) == 2:
		out, ok := tag.Read(out, int(frame[1]))
		return out, succeeded(ok)
	case frame[0] == family.FrameWrite && len(frame) == 2+family.PageSize:
		return nil, succeeded(tag.Write(int(frame[1]), frame[2:]))
	case frame[0] == family.FrameWriteBlock && len(frame) == 2:
		s.pseudo.rawWrite = []byte{frame[1]}
		return nil, family.OK
	}
	out, ok := m.chip.Frame(out, frame)
	return out, succeeded(ok)
}
