package ble

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/settings/blekey"
)

// handshake is one mutual authentication (manual 6.1.6), and the proof of its session key.
type handshake struct {
	radio  *radio
	key    blekey.Key
	record *blekey.Record
	log    logging.Logger
	randoms
}

// ask sends a frame and returns the next, or an error frame's code. Card notifications are passed
// over, since presence is asked for afterwards.
func (r *radio) ask(f frame) (frame, error) {
	if err := r.send(f); err != nil {
		return frame{}, err
	}
	for deadline := time.Now().Add(r.patience); time.Now().Before(deadline); {
		a, err := r.receive(deadline)
		if code, failed := a.frame.failure(); failed {
			return frame{}, code
		}
		if err != nil || a.card == nil {
			return a.frame, err
		}
	}
	return frame{}, ccid.ErrTimeout
}

func (h *handshake) run() (*session, error) {
	challenge, err := h.radio.ask(frame{kind: requestAuth})
	if err == nil && (challenge.kind != readerChallenge || len(challenge.payload) != blockSize) {
		err = fmt.Errorf("%w: it is not a challenge", errMalformed)
	}
	if err != nil {
		return nil, fmt.Errorf("asking the reader to authenticate: %w", err)
	}
	h.reader = [blockSize]byte(challenge.payload)
	decryptCBC(h.key.Cipher(), h.reader[:])
	_, _ = rand.Read(h.host[:]) // it never fails
	if err := h.tryKey(); err != nil {
		return nil, err
	}
	return h.findSession()
}

// tryKey is the only step that can cost one of the reader's six tries.
func (h *handshake) tryKey() error {
	if err := h.record.Begin(h.key, time.Now()); err != nil {
		return err
	}
	master := h.key.Cipher()
	answer, err := h.radio.ask(frame{hostProof, h.proof(master)})
	switch {
	case err == nil && answer.kind == readerProof && h.provedBy(master, answer.payload):
		h.warn(h.record.Accept())
		return nil
	case err == nil && answer.kind == readerProof:
		h.log.Errorf("the device failed to prove that it has the master key")
	case errors.Is(err, lowBattery): // the key was not judged
		h.warn(h.record.Withdraw())
		return fmt.Errorf("trying the master key: %w; charge the reader", err)
	case h.isRefusal(err):
		h.log.Errorf("trying the master key: %v", err)
	case err == nil:
		return fmt.Errorf("trying the master key: %w: it is not a proof", errMalformed)
	default:
		return fmt.Errorf("trying the master key: %w", err)
	}
	h.warn(h.record.Refuse())
	return h.record.Check(h.key)
}

// isRefusal reports whether err is a verdict on the key, and not a fault of the link.
func (h *handshake) isRefusal(err error) bool {
	if code, ok := errors.AsType[errorCode](err); ok {
		return code != badChecksum && code != badLength
	}
	// The manual does not say how a wrong key is refused. Silence on a live link may be the way.
	return errors.Is(err, ccid.ErrTimeout) && !h.record.Worked(h.key)
}

// findSession tries both orders of the session key's halves with a presence query. The record says
// where to start, since a reader may end the link or the session at the first wrong frame.
func (h *handshake) findSession() (*session, error) {
	first := h.record.HostHalfFirst()
	var err error
	for _, hostHalfFirst := range []bool{first, !first} {
		s := h.session(hostHalfFirst)
		if _, err = h.radio.query(s, frame{kind: getPresence}, presenceReply); err == nil {
			h.log.Debugf("session key confirmed (host's half first: %t)", hostHalfFirst)
			return s, nil
		}
		if errors.Is(err, ccid.ErrWoken) || errors.Is(err, lowBattery) {
			return nil, fmt.Errorf("asking for the card's presence: %w", err)
		}
		h.log.Debugf("session key not confirmed (host's half first: %t): %v", hostHalfFirst, err)
		h.warn(h.record.SetHostHalfFirst(!first))
		if errors.Is(err, authFailed) {
			h.warn(h.record.Reject())
			if barred := h.record.Check(h.key); barred != nil {
				return nil, barred
			}
		}
	}
	return nil, fmt.Errorf("the reader accepted the master key, but neither form of the session key: %w", err)
}

// query returns the payload of an encrypted command's reply.
func (r *radio) query(s *session, command frame, want frameType) ([]byte, error) {
	answer, err := r.ask(s.seal(command))
	if err == nil {
		answer, err = s.open(answer)
	}
	if err != nil {
		return nil, err
	}
	if code, failed := answer.failure(); failed {
		return nil, code
	}
	if answer.kind != want {
		return nil, errStray
	}
	return answer.payload, nil
}

// warn does not stop for a failed update: the try that is on record errs on the safe side.
func (h *handshake) warn(err error) {
	if err != nil {
		h.log.Errorf("updating the record of tries: %v", err)
	}
}
