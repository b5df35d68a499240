package usb

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/linux/usbfs"
	"goifd/internal/rig/testutil"
)

// playedToken answers each IN request with the next of its input, a length and then that many
// bytes, and records all requests.
type playedToken struct {
	usbfs.Handle
	input    *bytes.Buffer
	requests []string
}

func (p *playedToken) Control(s usbfs.Setup, data []byte, _ time.Duration) (int, error) {
	if s.RequestType == classOut {
		p.requests = append(p.requests, fmt.Sprintf("out %02X %04X %X", s.Request, s.Value, data))
		return len(data), nil
	}
	p.requests = append(p.requests, fmt.Sprintf("in %02X %d", s.Request, len(data)))
	length, err := p.input.ReadByte()
	if err != nil {
		return 0, unix.EPIPE
	}
	return copy(data, p.input.Next(int(length))), nil
}

func (*playedToken) Reap(time.Time) (*usbfs.Transfer, error) { return nil, ccid.ErrTimeout }

// talkToToken sends a power-on and then each of the commands, and returns the final replies.
func talkToToken(t *testing.T, protocol byte, features ccid.Features, input []byte, commands ...string) (replies, requests []string) {
	token := &playedToken{input: bytes.NewBuffer(input)}
	link := &ccid.Link{Descriptor: ccid.Descriptor{Features: features, MaxCCIDMessageLength: 261}}
	openICCD(&claim{handle: token, layout: layout{protocol: protocol}}, link)
	for _, command := range slices.Insert(commands, 0, "62 00000000 00 07 010000") {
		if err := link.Transport.Send(testutil.Hex(command)); err != nil {
			t.Fatal(err)
		}
		for {
			m, err := link.Transport.Receive(time.Now().Add(time.Hour))
			if err != nil || len(m) != ccid.HeaderLength+int(m[1])+int(m[2])<<8 || m[6] != 7 {
				t.Fatalf("%s gave % X, %v", command, m, err)
			}
			if m[7]&0x80 == 0 {
				replies = append(replies, fmt.Sprintf("%X", m[7:]))
				break
			}
		}
	}
	return replies, token.requests
}

const (
	tokenWrite  = "6F 06000000 00 07 000000 00D6000001AA"
	tokenRead   = "6F 05000000 00 07 000000 00B0000001"
	tokenStatus = "65 00000000 00 07 000000"
)

func TestTheRequestsOfICCDVersionA(t *testing.T) {
	input := testutil.Hex("01 41 01 00 02 3B00  01 10 01 41 01 20 02 9000  01 10 01 AA 01 20 02 9000  01 00  01 80")
	replies, requests := talkToToken(t, protocolICCDA, 0x840, input, tokenWrite, tokenRead, tokenStatus, tokenRead, tokenRead)
	wantReplies := []string{"0000003B00", "0000009000", "000000AA9000", "000000", "41FE00", "41FE00"}
	wantRequests := []string{
		"out 63 0000 ", "in A0 1", "in A0 1", "in 62 33",
		"out 65 0000 00D6000001", "in A0 1", "out 65 0000 AA", "in A0 1", "in A0 1", "in 6F 2",
		"out 65 0000 00B0000001", "in A0 1", "in 6F 1", "in A0 1", "in 6F 2",
		"in A0 1",
		"out 65 0000 00B0000001", "in A0 1",
	}
	if !slices.Equal(replies, wantReplies) || !slices.Equal(requests, wantRequests) {
		t.Errorf("replies %q\nrequests %q", replies, requests)
	}
}

func TestTheRequestsOfICCDVersionB(t *testing.T) {
	input := testutil.Hex("03 400100 03 003B00  03 800100 02 0190  02 0200  03 400000")
	replies, requests := talkToToken(t, protocolICCDB, 0x20840, input, tokenRead, "6F 00000000 00 07 001000", tokenStatus, tokenWrite)
	wantReplies := []string{"0000003B00", "00000190", "00000200", "000000", "41FB00"}
	wantRequests := []string{
		"out 63 0000 ", "in 81 3", "out 62 0001 ", "in 6F 262",
		"out 65 0000 00B0000001", "in 6F 262", "in 6F 262",
		"out 65 1000 ", "in 6F 262",
		"in 81 3",
		"out 65 0000 00D6000001AA", "in 6F 262",
	}
	if !slices.Equal(replies, wantReplies) || !slices.Equal(requests, wantRequests) {
		t.Errorf("replies %q\nrequests %q", replies, requests)
	}
}

func TestATokenIsPoweredOffOnAndOffAtOpen(t *testing.T) {
	for _, c := range []struct {
		protocol byte
		input    string
		want     []string
	}{
		{protocolICCDA, "01 00  02 3B00  01 00", []string{"out 63 0000 ", "in A0 1", "in 62 33", "out 63 0000 ", "in A0 1"}},
		{protocolICCDB, "03 400100  03 003B00  03 400100", []string{"out 63 0000 ", "in 81 3", "out 62 0001 ", "in 6F 262", "out 63 0000 ", "in 81 3"}},
	} {
		token := &playedToken{input: bytes.NewBuffer(testutil.Hex(c.input))}
		openICCD(&claim{handle: token, layout: layout{protocol: c.protocol}}, &ccid.Link{}).cycle()
		if !slices.Equal(token.requests, c.want) {
			t.Errorf("protocol %d: requests %q", c.protocol, token.requests)
		}
	}
}

func FuzzToken(f *testing.F) {
	f.Add(false, false, testutil.Hex("01 00 02 3B00 01 10 01 20 02 9000"))
	f.Add(true, true, testutil.Hex("03 400100 03 003B00 03 800100 03 009000"))
	f.Fuzz(func(t *testing.T, versionB, apduLevel bool, input []byte) {
		protocol, features := byte(protocolICCDA), ccid.Features(0x840)
		if versionB {
			protocol = protocolICCDB
		}
		if apduLevel {
			features |= featureShortAPDU
		}
		talkToToken(t, protocol, features, input, tokenWrite, tokenStatus, tokenRead)
	})
}
