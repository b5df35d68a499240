package ifd

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fault"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	"goifd/internal/wire/codes"
	"goifd/internal/wire/trace"
	"goifd/readers"
)

func (r *rig) recording() []byte {
	r.Helper()
	out := make([]byte, ccid.MaxAPDU)
	n, err := r.Control(0, uint32(codes.Recording), nil, out)
	r.must(err)
	return out[:n]
}

// secretByte is in no header, status word or ATR of these tests. It looks like an SW1.
const secretByte = 0x9D

func (r *rig) keepsNoSecret() {
	r.Helper()
	traces, err := trace.Parse(r.recording())
	r.must(err)
	for _, m := range traces[len(traces)-1].Messages {
		if bytes.IndexByte(m.Bytes[min(len(m.Bytes), ccid.HeaderLength):], secretByte) >= 0 {
			r.Errorf("the recorder holds %s", &m)
		}
	}
}

func secretEcho(n int) []byte {
	command, _ := echoOf(n)
	return append(command[:len(command)-n], bytes.Repeat([]byte{secretByte}, n)...)
}

func TestTheRecorderKeepsHeadersAndStatusWordsAndNoDataAtEachLevel(t *testing.T) {
	atEachLevel(t, func(r strictRig, level readers.Level) {
		for atr, protocol := range map[string]ccid.Protocol{atrT0: ccid.T0, atrT1: ccid.T1, atrCRC: ccid.T1} {
			r.use(0, atr, protocol, generic.Card{})
			before := len(r.recording())
			for _, n := range []int{1, 2, 3, 4, 60, 253, 255, 600} {
				if n <= 255 || protocol == ccid.T1 && level != readers.LevelShortAPDU {
					got, err := r.send(0, secretEcho(n))
					if r.must(err); got[0] == 0x61 {
						_, err = r.send(0, []byte{0, 0xC0, 0, 0, got[1]})
						r.must(err)
					}
				}
			}
			_, err := r.control(0, uint32(codes.VerifyPIN), hex(strings.Replace(verifyStructure, "FFFFFFFF", "9D9D9D9D", 1)))
			r.must(err)
			r.keepsNoSecret()
			if text := string(r.recording()); !strings.Contains(text, atr) || !strings.Contains(text[before/2:], "80 D2 00 00 3C") || !strings.Contains(text[before/2:], "?? 90 00") && !strings.Contains(text[before/2:], "??*60 90 00") {
				r.Errorf("the ATR %s, a header or a status word is missing:\n%s", atr, text)
			}
			r.firmware.Remove(0)
		}
	})
}

func TestTheRecorderOutlastsAReconnectAndAReplug(t *testing.T) {
	on(t, func(r *rig) {
		r.start()
		r.expect(r.contact, hex("80 D2 07 07 01 2A"), hex("2A 90 00"))
		d := r.devices[0]
		first := d.connection.Load()
		stop, cancel := context.WithCancel(r.Context())
		cancel()
		_ = first.Watch(stop)
		for c := first; c == first || c == nil; c = d.connection.Load() {
			time.Sleep(time.Second) // of the fake clock
		}
		r.closeAll()
		r.open()
		traces, err := trace.Parse(r.recording())
		if r.must(err); len(traces) != 3 || !strings.Contains(traces[0].String(), "80 D2 07 07 01 ??") {
			r.Errorf("want three connections, the first with the command:\n%s", r.recording())
		}
	}, overUSB)
}

func TestTheRecordersTextReplaysWithItsFailures(t *testing.T) {
	for seed := range uint64(12) {
		profile, reader, random := noisyReader(seed)
		failures := 0
		var text []byte
		run(t, inProcess, profile, usbdev.Options{}, func(plain *rig) {
			r := strictRig{plain, reader}
			r.attach(reader)
			r.firmware, r.settings.Timeout = reader.Firmware(), 3*time.Second
			r.use(0, []string{atrT1, atrCRC}[seed%2], ccid.T1, generic.Card{WTX: []byte{2}})
			odd := []fault.Kind{fault.Swallow, fault.WrongSeq, fault.Repeat, fault.Cut, fault.Empty, fault.Pad, fault.Echo}
			for i := range 14 {
				if i%2 == 0 {
					r.faults.Script(onAPDU(fault.Fault{Kind: odd[i/2], N: 1}))
				}
				if _, err := r.send(0, secretEcho(1+random.IntN(255))); err != nil {
					failures++
				}
			}
			r.keepsNoSecret()
			text = r.recording()
		})
		if differences := replayFile(t, text); len(differences) > 0 || failures == 0 {
			t.Errorf("seed %d, with %d failures: %.300q", seed, failures, differences)
		}
	}
}
