package ifd

import (
	"fmt"
	"slices"

	"goifd/ccid"
	"goifd/internal/base/buffer"
	"goifd/internal/wire/codes"
	"goifd/readers"
)

// Control runs a control code, in pcsc-lite's form or in Windows'. It needs no card.
func (h *Handler) Control(lun Lun, code uint32, in, out []byte) (int, error) {
	s, err := h.lock(lun)
	if err != nil {
		return 0, err
	}
	defer s.mu.Unlock()
	if codes.Control(code).Native() == codes.Recording {
		return s.device.readRecorder(out), nil
	}
	c, card, err := s.connected()
	if err != nil {
		return 0, s.report(err)
	}
	var n int
	handled := true
	switch native := codes.Control(code).Native(); native {
	case codes.Escape, codes.EscapeLibccid:
		n, err = escape(c, card, in, out)
	case codes.EscapePrefixed:
		n, err = escape(c, card, slices.Concat([]byte{0xE0, 0, 0}, in), out)
	case codes.SAMState:
		n, err = s.samState(card, in, out)
	default:
		n, handled, err = s.part10Control(native, in, out)
	}
	if !handled {
		// Clients try other drivers' codes as a matter of course.
		s.log.Debugf("unknown control code %08X", code)
		return 0, ccid.ErrNotSupported
	}
	return n, s.report(err)
}

func escape(c *connection, card *ccid.Slot, command, response []byte) (int, error) {
	if !c.settings.AllowEscape {
		if err := c.Link().Model.CheckEscape(command); err != nil {
			return 0, refusal{fmt.Errorf("%w; to send it anyway, set allow_escape = true", err)}
		}
	}
	return card.Escape(command, response)
}

// refusal reaches the client as an unsupported feature.
type refusal struct{ error }

func (refusal) Is(target error) bool { return target == ccid.ErrNotSupported }

// samState is ACS's code for a slot with no card switch: 00 releases the SAM, any other byte looks
// for one, and no input only asks. The answer is 01 if a SAM is there.
func (s *slot) samState(card *ccid.Slot, in, out []byte) (int, error) {
	var err error
	switch {
	case card.Role() != readers.SAM:
		return 0, refusal{fmt.Errorf("control code 2075 is for SAM slots, and this is a %v slot", card.Role())}
	case len(in) > 0 && in[0] == 0:
		s.endSession()
		err = card.ReleaseSAM()
	case len(in) > 0:
		err = card.ProbeSAM()
	}
	if err != nil {
		return 0, err
	}
	return buffer.Deliver(out, flag(card.Present(), 1))
}

func flag(set bool, value byte) []byte {
	if set {
		return []byte{value}
	}
	return []byte{0}
}
