package serialframe

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/ccidmsg"
)

// debitOrRedial returns the reply's data, or nil after it has done what the driver does on an error.
func (h *host) debitOrRedial(more []byte) (got, want []byte) {
	h.Helper()
	h.number++
	data := append(binary.BigEndian.AppendUint32(nil, h.number), more...)
	reply, err := h.exchange(ccidmsg.XfrBlock, data, time.Minute)
	if err == nil {
		got, _ = reply.Data()
	} else if !errors.Is(err, ccid.ErrReplyLost) {
		testutil.Must(h, h.dial())
	}
	return got, answerTo(data)
}

// A UART's buffer of 16 bytes lets the frames through that a speed is checked with, and no APDU.
func TestAnyFrameLongerThanTheCheckMayStepTheLineDown(t *testing.T) {
	for _, damaged := range []string{"commands", "replies"} {
		t.Run(damaged, func(t *testing.T) {
			simulate(t, 0, func(h *host) {
				y := map[string]*way{"commands": &h.toReader, "replies": &h.back}[damaged]
				y.lose = func(b []byte) bool {
					if h.readerSpeed > 57600 && len(b) > 16 {
						b[len(b)-3] ^= 4
					}
					return false
				}
				testutil.Must(h, h.dial())
				for range 2 {
					h.debitOrRedial([]byte{0})
				}
				if h.mustDebit([]byte{0}); h.readerSpeed != 57600 {
					h.Errorf("the reader is at %d", h.readerSpeed)
				}
				h.noneRanTwice()
			})
		})
	}
}

func TestTheSpeedIsNotBlamedForFramesOfASizeThatHasPassed(t *testing.T) {
	simulate(t, 0, func(h *host) {
		testutil.Must(h, h.dial())
		h.mustDebit([]byte{0})
		h.back.lose = func(b []byte) bool {
			if len(b) > 16 {
				b[len(b)-3] ^= 4
			}
			return false
		}
		if err := h.debit(make([]byte, 200), time.Minute); !errors.Is(err, ccid.ErrReplyLost) {
			h.Error(err)
		}
	})
}

// Two flips of the same bit pass the checksum.
func TestALineThatHasShownDamageDeliversNoWrongReply(t *testing.T) {
	for _, overTCP := range []bool{false, true} {
		answered := 0
		for seed := range uint64(20) {
			simulate(t, seed, func(h *host) {
				if !overTCP {
					testutil.Must(h, h.dial())
				}
				shown, place := false, 0
				h.back.lose = func(b []byte) bool {
					if len(b) > 64 && (overTCP || h.readerSpeed == 230400) {
						flips := 1
						if shown {
							flips = pick(h.world, 0, 0, 1, 2)
						}
						for range flips {
							place++ // the same damage twice would pass
							b[11+place%(len(b)-13)] ^= 0x80
						}
						shown = true
					}
					return false
				}
				for range 50 {
					got, want := h.debitOrRedial(nil)
					if got != nil && !bytes.Equal(got, want) {
						h.Fatalf("debit %d gave %X", h.number, got)
					}
					answered += min(len(got), 1)
				}
				h.noneRanTwice()
			})
		}
		if answered < 900 {
			t.Errorf("only %d of 1000 were answered", answered)
		}
	}
}

func TestALineThatHasHealedIsTrustedAgain(t *testing.T) {
	simulate(t, 0, func(h *host) {
		copies := 0
		h.back.lose = func(b []byte) bool {
			if len(b) > 64 {
				if copies++; copies == 1 {
					b[20]++
				}
			}
			return false
		}
		for range 100 {
			h.mustDebit(nil)
		}
		if copies <= 101 || copies > 150 {
			h.Errorf("100 replies crossed the line %d times", copies)
		}
	})
}
