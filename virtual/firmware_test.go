package virtual

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/card/isocard"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

func TestCardComesIsPoweredAndGoes(t *testing.T) {
	h := newTestHost(t, ACR3901U())
	h.message("65 00000000 00 01 000000", "81 00000000 00 01 02 00 00")
	h.message("62 00000000 00 02 000000", "80 00000000 00 02 42 FE 00")
	h.insert(0, isocard.New(testutil.Hex("3B 00")))
	h.told("50 03")
	h.message("6F 04000000 00 03 000000 80300000", "80 00000000 00 03 41 FE 00")
	h.message("62 00000000 00 04 000000", "80 02000000 00 04 00 00 00 3B00")
	h.message("6F 04000000 00 05 000000 80300000", "80 02000000 00 05 00 00 00 9000")
	h.insert(0, isocard.New(nil))
	h.told("50 03")
	h.message("65 00000000 00 06 000000", "81 00000000 00 06 01 00 00")
	h.Remove(0)
	h.told("50 02")
}

func TestMalformedCommandsNameTheField(t *testing.T) {
	h := newTestHost(t, ACR3901U())
	card := h.poweredCard(0)
	h.message("65 00000000 01 07 000000", "81 00000000 01 07 42 05 00")
	h.message("65 01000000 00 07 000000", "81 00000000 00 07 40 01 00")
	h.message("62 00000000 00 07 040000", "80 00000000 00 07 40 07 00")
	h.message("71 00000000 00 07 000000", "81 00000000 00 07 40 00 00")
	h.message("6F 04000000 00 07 000100 80300000", "80 00000000 00 07 40 08 00")
	h.message("6F 00000000 00 07 001000", "80 00000000 00 07 40 08 00")
	h.equal("too long", h.send(wire.XfrBlock, 0, 0, make([]byte, 262))[7:], "40 01 00")
	if card.Runs() != 0 {
		t.Error("a malformed command reached the card")
	}
}

func TestParametersAreCheckedAndKept(t *testing.T) {
	h := newTestHost(t, ACR3901U())
	h.insert(0, isocard.New([]byte(isocard.ATRT0)))
	h.power(0)
	h.message("61 07000000 00 01 010000 9610004500FE00", "82 07000000 00 01 00 00 01 9610004500FE00")
	h.message("61 07000000 00 02 010000 9600004500FE00", "82 07000000 00 02 40 0B 01 9610004500FE00")
	h.message("6C 00000000 00 03 000000", "82 07000000 00 03 00 00 01 9610004500FE00")
	h.message("6D 00000000 00 04 000000", "82 05000000 00 04 00 00 00 1100000A00")
}

func TestAbortRequestFailsCommandsUntilItsMessage(t *testing.T) {
	h := newTestHost(t, ACR3901U())
	h.device.Abort(0, 9)
	h.message("65 00000000 00 08 000000", "81 00000000 00 08 42 FF 00")
	h.message("72 00000000 00 09 000000", "81 00000000 00 09 02 00 00")
	h.message("65 00000000 00 0A 000000", "81 00000000 00 0A 02 00 00")
}

func TestEmptySAMSlotClaimsAMuteCard(t *testing.T) {
	h := newTestHost(t, ACR1281U("532.02"))
	h.message("65 00000000 02 00 000000", "81 00000000 02 00 01 00 00")
	h.message("62 00000000 02 00 000000", "80 00000000 02 00 41 FE 00")
	h.poweredCard(2)
	h.told("")
}

func TestSAMSlotWithASwitchAnnouncesItsCard(t *testing.T) {
	p := ACR1281U("532.02")
	p.Interfaces[0].Slots[2].Switch = true
	h := newTestHost(t, p)
	h.message("65 00000000 02 00 000000", "81 00000000 02 00 02 00 00")
	h.insert(2, isocard.New(nil))
	h.told("50 30")
}

func TestMR800RejectsItsSecondSlot(t *testing.T) {
	h := newTestHost(t, MR800())
	h.message("65 00 00 00 00 01 07 00 00 00", "81 00 00 00 00 01 07 42 05 00")
	if h.Insert(1, isocard.New(nil)) == nil {
		t.Error("the missing slot took a card")
	}
}

func TestSerialReaderAnswersAnUnpoweredTagAsCaptured(t *testing.T) {
	h := newTestHost(t, ACR1281S())
	h.insert(0, isocard.NewContactless(testutil.Hex("A2 9F 47 15")))
	h.told("50 03")
	h.message("6F 05 00 00 00 00 01 00 00 00 FF CA 00 00 00", "80 06 00 00 00 00 01 02 81 00 A2 9F 47 15 90 00")
}

func TestExtendedAPDUsChainBothWays(t *testing.T) {
	for _, size := range []int{254, 255, 256, 259, 260, 768, 65535} {
		h := newTestHost(t, ACR1281U("532.02"))
		card, data := h.poweredCard(1), isocard.Pattern(size)
		pieces := slices.Collect(slices.Chunk(append([]byte{0x80, 0xD2, 0, 0, 0, byte(size >> 8), byte(size)}, data...), 261))
		var r wire.Message
		for i, piece := range pieces {
			var level byte
			if i > 0 {
				level |= wire.Last
			}
			if i < len(pieces)-1 {
				level |= wire.First
			}
			if r = h.send(wire.XfrBlock, 1, level, piece); level&wire.First != 0 {
				h.equal("request for more", r[7:], "00 00 10")
			}
		}
		got := r.Data()
		for r[9] == wire.First || r[9] == wire.Middle {
			r = h.send(wire.XfrBlock, 1, wire.Continue, nil)
			got = append(got, r.Data()...)
		}
		if !bytes.Equal(got, append(data, 0x90, 0)) || card.Runs() != 1 {
			t.Errorf("%d bytes: %d came back from %d runs", size, len(got), card.Runs())
		}
	}
}

func TestContactSlotChainsFromFirmware526(t *testing.T) {
	for version, want := range map[string]string{"525.00": "40 08 00", "526.00": "00 00 10"} {
		h := newTestHost(t, ACR1281U(version))
		h.poweredCard(0)
		h.equal(version, h.send(wire.XfrBlock, 0, wire.First, []byte{0x80})[7:], want)
	}
}

func TestLongAnswerAtShortLevelOverrunsOrChains(t *testing.T) {
	for chains, want := range map[bool]string{false: "40 FC 00", true: "00 00 01"} {
		p := ACR3901U()
		p.Interfaces[0].Slots[0].ChainsReplies = chains
		h := newTestHost(t, p)
		h.poweredCard(0)
		h.equal("300 bytes", h.send(wire.XfrBlock, 0, 0, testutil.Hex("80 E0 01 2C"))[7:10], want)
	}
}

func TestLinkRunsAnAPDUWithoutAllocating(t *testing.T) {
	h := newTestHost(t, ACR1281U("532.02"))
	h.poweredCard(0)
	tr := Open(h.device).Transport
	command := testutil.Hex("6F 05000000 00 01 000000 0084000008")
	allocations := testing.AllocsPerRun(100, func() {
		_ = tr.Send(command)
		if reply, err := tr.Receive(time.Now()); err != nil || len(reply) != 20 {
			t.Fatalf("got % X, %v", reply, err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations an APDU", allocations)
	}
}

func TestLinkWaitEndsByEventWakeOrDeadline(t *testing.T) {
	f := New(ACR3901U())
	tr, later := Open(f.Interface(0)).Transport, time.Now().Add(time.Minute)
	go func() { _ = f.Insert(0, isocard.New(nil)) }()
	if event, err := tr.Receive(later); err != nil || !bytes.Equal(event, []byte{0x50, 3}) {
		t.Errorf("got % X, %v", event, err)
	}
	go tr.Wake()
	if _, err := tr.Receive(later); !errors.Is(err, ccid.ErrWoken) {
		t.Errorf("after Wake: %v", err)
	}
	if _, err := tr.Receive(time.Now().Add(time.Millisecond)); !errors.Is(err, ccid.ErrTimeout) {
		t.Errorf("with nothing to say: %v", err)
	}
}
