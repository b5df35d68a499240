package ccid

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
	"goifd/internal/settings/config"
	"goifd/internal/wire/ccidmsg"
	"goifd/readers"
)

// scriptedSlot is a reader that knows nothing but a script, so these tests share no belief with
// the firmware. A line is "type, the header's last three bytes, data > bStatus, bError, the last
// byte, data". Status queries need no line.
type scriptedSlot struct {
	*Slot
	t       *testing.T
	log     testutil.Log
	lines   []string
	replies [][]byte
	silence time.Duration // what the driver last allowed
	delay   time.Duration // what each line takes
}

type scriptSetup struct {
	features Features
	id       readers.ID
	release  uint16
	slot     int
	opening  []string // the script of Open
	change   func(*Descriptor, *config.Settings)
}

// Common values of dwFeatures.
const (
	characterHostPPS   Features = 0x00000030
	tpduHostPPS        Features = 0x00010030
	tpduAutoPPS        Features = 0x000100BA
	tpduNegotiates     Features = 0x0001007A
	shortAutoPPS       Features = 0x000204BA
	extendedAutoPPS    Features = 0x000404BA
	extendedNegotiates Features = 0x0004047A
)

func plainDescriptor(features Features) Descriptor {
	return Descriptor{
		VoltageSupport: 7, Protocols: 3, DefaultClock: 4000, DataRate: 10752, MaxDataRate: 344086,
		MaxIFSD: 254, Features: features, MaxCCIDMessageLength: 271, PINSupport: 3,
	}
}

func openScripted(t *testing.T, setup scriptSetup) *scriptedSlot {
	t.Helper()
	s, settings := &scriptedSlot{t: t, lines: setup.opening}, config.Default()
	link := &Link{
		Transport: scriptTransport{s}, Descriptor: plainDescriptor(setup.features), Events: true,
		Model: readers.ByID(setup.id, ""), Position: readers.Position{BCDDevice: setup.release},
	}
	link.Descriptor.MaxSlotIndex = byte(setup.slot)
	if setup.change != nil {
		setup.change(&link.Descriptor, &settings)
	}
	r, err := Open(t.Context(), link, Options{Settings: settings, Log: s.log.Logger()})
	if err != nil || len(s.lines) > 0 {
		t.Fatalf("opening: %v, with %q to come", err, s.lines)
	}
	t.Cleanup(r.Close)
	s.Slot = r.Slots()[setup.slot]
	return s
}

type scriptTransport struct{ *scriptedSlot }

func (s scriptTransport) Send(m []byte) error {
	kind, answer := ccidmsg.Type(m[0]), "00 00 00"
	if kind != ccidmsg.GetSlotStatus {
		sent := append([]byte{m[0]}, m[7:]...)
		if len(s.lines) == 0 {
			s.t.Fatalf("the driver sent % X after the script's end", sent)
		}
		var want string
		if want, answer, _ = strings.Cut(s.lines[0], " > "); !bytes.Equal(sent, testutil.Hex(want)) {
			s.t.Fatalf("the driver sent % X, and the script has %q", sent, s.lines)
		}
		s.lines = s.lines[1:]
		time.Sleep(s.delay)
	}
	if answer != "lost" {
		b := testutil.Hex(answer)
		header := binary.LittleEndian.AppendUint32([]byte{byte(kind.AnsweredBy())}, uint32(len(b)-3))
		s.replies = append(s.replies, append(append(header, m[5], m[6]), b...))
	}
	return nil
}

func (s scriptTransport) Receive(deadline time.Time) ([]byte, error) {
	if len(s.replies) == 0 {
		return nil, ErrReplyLost
	}
	m := s.replies[0]
	if s.replies = s.replies[1:]; m[0] == byte(ccidmsg.DataBlock) {
		s.silence = time.Until(deadline).Round(100 * time.Millisecond)
	}
	return m, nil
}

func (scriptTransport) Wake()        {}
func (scriptTransport) Close() error { return nil }

// play runs one operation, which must use up the lines and end as wanted.
func (s *scriptedSlot) play(want error, lines []string, operation func() error) {
	s.t.Helper()
	s.lines = lines
	if err := operation(); !errors.Is(err, want) || len(s.lines) > 0 {
		s.t.Fatalf("got %v, want %v, with %q to come", err, want, s.lines)
	}
}

func (s *scriptedSlot) powerUp(want error, lines ...string) (atr string) {
	s.t.Helper()
	s.play(want, lines, func() error {
		b, err := s.PowerOn()
		atr = fmt.Sprintf("% X", b)
		return err
	})
	return atr
}

// insert powers on a card that answers at once.
func (s *scriptedSlot) insert(atr string) *scriptedSlot {
	s.t.Helper()
	s.powerUp(nil, s.powerOnLine(atr))
	return s
}

func (s *scriptedSlot) powerOnLine(atr string) string {
	if s.descriptor.Features.has(featureAutoVoltage | featureAutoActivation) {
		return "62 00 00 00 > 00 00 00 " + atr
	}
	return "62 01 00 00 > 00 00 00 " + atr
}

const powerOffLine = "63 00 00 00 > 01 00 00"

func (s *scriptedSlot) connect(p Protocol, want error, lines ...string) {
	s.t.Helper()
	s.play(want, lines, func() error { return s.SetProtocol(p) })
}

func (s *scriptedSlot) answers(want string, lines []string, command func(response []byte) (int, error)) {
	s.t.Helper()
	s.play(nil, lines, func() error {
		response := make([]byte, 600)
		n, err := command(response)
		if err == nil && !bytes.Equal(response[:n], testutil.Hex(want)) {
			s.t.Errorf("got % X, want %s", response[:n], want)
		}
		return err
	})
}

func (s *scriptedSlot) apdu(command, want string, lines ...string) {
	s.t.Helper()
	s.answers(want, lines, func(response []byte) (int, error) { return s.Transmit(Raw, testutil.Hex(command), response) })
}

func (s *scriptedSlot) apduFails(command string, want error, lines ...string) {
	s.t.Helper()
	s.play(want, lines, func() error {
		_, err := s.Transmit(Raw, testutil.Hex(command), make([]byte, 600))
		return err
	})
}

func (s *scriptedSlot) swapCard() {
	s.swap()
}
