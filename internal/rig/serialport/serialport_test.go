package serialport

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/testutil"
	"goifd/virtual"
)

const (
	ack    = "02 00 00 03 "
	nak    = "02 00 00 00 00 00 00 00 00 00 00 00 03"
	status = "02 65 00 00 00 00 00 07 00 00 00 62 03"
	empty  = "02 81 00 00 00 00 00 07 02 81 00 05 03 "
	events = "02 6B 02 00 00 00 00 01 00 00 00 44 80 AC 03"
	faster = "02 6B 02 00 00 00 01 00 00 00 00 44 04 28 03"
)

type host struct {
	*testing.T
	*Port
	file *os.File
}

func newHost(t *testing.T, profile virtual.Profile, options Options) *host {
	p, err := New(filepath.Join(t.TempDir(), "tty"), virtual.New(profile).Interface(0), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	h := &host{T: t, Port: p}
	h.open()
	return h
}

func (h *host) must(err error) {
	h.Helper()
	testutil.Must(h, err)
}

func (h *host) open() {
	file, err := os.OpenFile(h.Path(), os.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	h.must(err)
	h.Cleanup(func() { file.Close() })
	h.must(file.SetDeadline(time.Now().Add(30 * time.Second)))
	h.file = file
}

func (h *host) setSpeed(speed uint32) {
	termios := unix.Termios{Cflag: unix.BOTHER | unix.CS8 | unix.CREAD, Ispeed: speed, Ospeed: speed}
	termios.Cc[unix.VMIN] = 1
	h.must(unix.IoctlSetTermios(h.line.medium.(*pty).slave, unix.TCSETS2, &termios))
}

func (h *host) exchange(frame, want string) {
	h.Helper()
	_, err := h.file.Write(testutil.Hex(frame))
	h.must(err)
	got := make([]byte, len(testutil.Hex(want)))
	if _, err := io.ReadFull(h.file, got); err != nil || !bytes.Equal(got, testutil.Hex(want)) {
		h.Fatalf("got % X, %v; want %s\n%s", got, err, want, h.Transcript())
	}
}

// heard sends a frame and waits until the reader has seen it.
func (h *host) heard(frame string) {
	before := strings.Count(h.Transcript(), ">")
	h.exchange(frame, "")
	testutil.Eventually(h, "the reader hears it", func() bool { return strings.Count(h.Transcript(), ">") > before })
}

func TestCapturedFramesOfTheACM1281S(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{})
	firmware := h.Faults().Firmware()
	h.exchange(events, ack+"02 83 02 00 00 00 00 01 02 81 00 90 80 13 03")
	h.exchange(status, ack+empty)
	h.must(firmware.Insert(0, isocard.NewContactless(testutil.Hex("A2 9F 47 15"))))
	h.exchange("", "02 50 03 53 03")
	h.exchange("02 6F 05 00 00 00 00 01 00 00 00 FF CA 00 00 00 5E 03", ack+"02 80 06 00 00 00 00 01 02 81 00 A2 9F 47 15 90 00 FB 03")
	firmware.Remove(0)
	h.exchange("", "02 50 02 52 03")
	h.exchange(nak, "02 50 02 52 03")
}

func TestPrintedFramesOfFirmware103(t *testing.T) {
	profile := virtual.ACR1281S()
	profile.Version = "ACR1281S V103"
	h := newHost(t, profile, Options{})
	h.exchange("02 6B 06 00 00 00 01 00 00 00 00 E0 00 00 28 01 05 A0 03", ack+"02 83 06 00 00 00 01 00 02 00 00 E1 00 00 00 01 05 63 03")
	const atr = "3B BE 11 00 00 41 01 38 00 00 01 00 00 00 00 00 01 90 00"
	h.must(h.Faults().Firmware().Insert(1, isocard.New(testutil.Hex(atr))))
	h.exchange("02 62 00 00 00 00 01 00 00 00 00 63 03", ack+"02 80 13 00 00 00 01 00 00 81 00"+atr+"6F 03")
	h.exchange("02 6B 05 00 00 00 01 00 00 00 00 E0 00 00 18 00 97 03",
		ack+"02 83 12 00 00 00 01 00 00 81 00 E0 00 00 00 00 41 43 52 31 32 38 31 53 20 56 31 30 33 BC 03")
	h.exchange(faster, ack+"02 83 02 00 00 00 01 00 00 81 00 90 04 95 03")
}

func TestBadFramesGetTheirStatusFrames(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{})
	h.exchange("02 65 00 00 00 00 00 07 00 00 00 63 03", "02 FF FF 03")
	h.exchange("02 6F 06 01 00 00 00 07 00 00 00", "02 FE FE 03")
	h.exchange("02 65 00 00 00 00 00 07 00 00 00 62 04", "02 FD FD 03")
	h.exchange("02 65 00 00 00 00 03 07 00 00 00 61 03", "02 FB FB 03")
	h.exchange("02 65 00", "02 99 99 03")
	h.exchange("55 03"+status, ack+empty)
}

func TestLineFaults(t *testing.T) {
	for kind, c := range map[fault.Kind]struct{ first, repeat string }{
		fault.CorruptCommand:   {"02 FF FF 03", ""},
		fault.LoseACK:          {empty, empty},
		fault.LoseReply:        {ack, empty},
		fault.LoseACKAndReply:  {"", empty},
		fault.CorruptReply:     {ack + "02 81 00 00 00 00 00 07 02 81 10 05 03", empty},
		fault.LoseReplyToEvent: {ack + "02 50 00 50 03", "02 50 00 50 03"},
		fault.Noise:            {"FF 00 03 55" + ack + "FF 00 03 55" + empty, "FF 00 03 55" + empty},
		fault.Split:            {ack + empty, empty},
		fault.EventBeforeReply: {ack + "02 50 00 50 03" + empty, empty},
	} {
		t.Run(kind.String(), func(t *testing.T) {
			h := newHost(t, virtual.ACR1281S(), Options{})
			h.Faults().Script(fault.Fault{Kind: kind})
			h.exchange(status, c.first)
			h.exchange(nak, c.repeat)
			h.exchange(status, ack+empty)
		})
	}
}

func TestBusyReaderTakesNoFrame(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{})
	h.Faults().Script(fault.Fault{Kind: fault.Hang})
	h.exchange(status, ack)
	h.heard(faster)
	h.heard(nak)
	h.Faults().Release()
	h.exchange("", empty)
	if n := h.Faults().Stats().Commands; n != 1 {
		t.Errorf("it took %d commands", n)
	}
}

func TestSpeedLastsUntilPowerIsLost(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{Speed: 57600})
	h.Send([]byte{1})
	h.exchange("", "F8")
	h.Unplug()
	if _, err := os.Stat(h.Path()); err == nil {
		t.Error("the path is still there")
	}
	h.must(h.Replug())
	h.open()
	h.setSpeed(57600)
	h.exchange(status, ack+empty)
	h.PowerOn()
	h.setSpeed(9600)
	h.exchange(status, ack+empty)
}

func TestSpeedLimits(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{AcceptsUpTo: 57600})
	h.exchange(faster, ack+"02 83 00 00 00 00 01 00 42 00 00 C0 03")
	h.exchange(status, ack+empty)

	h = newHost(t, virtual.ACR1281S(), Options{Speed: 115200, WorksUpTo: 57600})
	h.setSpeed(115200)
	h.exchange(status, strings.Repeat("F8", 17))
}

func TestPacedBytesAreNeverEarly(t *testing.T) {
	h := newHost(t, virtual.ACR1281S(), Options{Paced: true})
	start := time.Now()
	h.exchange(status, ack+empty)
	if took := time.Since(start); took < 30*10*time.Second/9600 {
		t.Errorf("30 bytes at 9600 bit/s took %v", took)
	}
}

func FuzzCutFrame(f *testing.F) {
	f.Add(testutil.Hex(status + nak + events))
	f.Fuzz(func(t *testing.T, b []byte) {
		for {
			frame, rest := cutFrame(b)
			if frame.raw == nil {
				return
			}
			if len(rest) >= len(b) || frame.message != nil && !bytes.Equal(wrap(frame.message...), frame.raw) {
				t.Fatalf("% X gave %+v", b, frame)
			}
			b = rest
		}
	})
}
