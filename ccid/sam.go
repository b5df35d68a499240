package ccid

import (
	"errors"

	"goifd/internal/wire/conversation"
	"goifd/internal/wire/presence"
	"goifd/readers"
)

// probeSAM finds out whether the SAM slot holds a card, by powering it on.
func (s *Slot) probeSAM() {
	if _, err := s.powerOn(); err != nil {
		s.reader.log.Infof("slot %d: no SAM answers: %v", s.index, err)
		s.talk.Note(presence.SAMEmpty)
	}
}

// noteMuteSAM takes a failed power-on as a sign that a SAM slot is empty.
func (ch *channel) noteMuteSAM(err error) error {
	if ch.traits.Role == readers.SAM && errors.Is(err, conversation.ErrMute) {
		ch.talk.Note(presence.SAMEmpty)
		return errors.Join(ErrNoCard, err)
	}
	return err
}

// ProbeSAM looks again into a SAM slot that shows empty. A SAM that shows is left alone.
func (s *Slot) ProbeSAM() error {
	return s.with(func() error {
		s.talk.Note(presence.SAMLookAgain)
		return s.talk.Refresh()
	})
}

// ReleaseSAM powers a SAM down and shows its slot empty, so that it can be taken out.
func (s *Slot) ReleaseSAM() error {
	defer s.talk.Note(presence.SAMEmpty)
	return s.PowerOff()
}
